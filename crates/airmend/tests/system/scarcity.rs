//! A host that is short of descriptors, or of entropy.

use crate::harness::*;

/// `getrandom` as on a board that has just booted: only the calls that may not block return.
const NO_ENTROPY: &str = "
#include <sys/random.h>
#include <sys/syscall.h>
#include <unistd.h>
ssize_t getrandom(void *bytes, size_t len, unsigned flags) {
    while (!(flags & (GRND_NONBLOCK | GRND_INSECURE))) pause();
    return syscall(SYS_getrandom, bytes, len, flags);
}";

#[test]
fn without_entropy_a_relay_forwards_or_says_why_it_waits() {
    if !have(&["cc"]) {
        return;
    }
    let folder = folder(&[("boot.c", NO_ENTROPY), ("key", &run("airmend keygen"))]);
    run_in(folder.path(), "cc -shared -fPIC boot.c -o boot.so");

    let place = folder.path().display();
    let airmend = format!("env LD_PRELOAD={place}/boot.so airmend");

    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (_repair, link) = relay_of(&airmend, "repair", "127.0.0.1", screen, "");
    let (_protect, input) = relay_of(&airmend, "protect", "127.0.0.1", link, "");
    camera.send_to(&rtp(0, 1000), input).unwrap();
    assert!(receive(&player).0 == rtp(0, 1000));

    for role in ["protect", "repair"] {
        let line = format!("{airmend} {role} --listen 127.0.0.1:0 --to {screen} --key-file {place}/key");
        Process::start(command(&line)).wait_for("waiting for the system's random numbers");
    }
}

/// Whether all its threads are asleep. One that spins is always ready to run, however busy the host is.
fn is_asleep(process: &Process) -> bool {
    std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten().all(|thread| {
        std::fs::read_to_string(thread.path().join("status"))
            .is_ok_and(|status| status.contains("(sleeping)"))
    })
}

#[test]
fn short_of_descriptors_a_relay_idles_or_exits_with_the_cause() {
    if !have(&["prlimit"]) {
        return;
    }
    let (_player, screen) = socket("127.0.0.1");
    let start = |limit| {
        let line = format!("prlimit --nofile={limit} airmend protect --listen 127.0.0.1:0 --to {screen}");
        let mut relay = Process::start(command(&line));
        wait_until("it starts or ends", || relay.has_said(" -> ") || relay.has_ended());
        relay
    };
    let mut relays: Vec<_> = (5..20).map(start).collect();

    let mut have_ended = 0;
    for relay in &mut relays {
        wait_until("it idles or ends", || relay.has_ended() || is_asleep(relay));
        if relay.has_ended() {
            relay.finish();
            assert!(relay.has_said("Too many open files"), "{:#?}", relay.log);
            have_ended += 1;
        }
    }
    assert!((1..relays.len()).contains(&have_ended), "{have_ended} ended");
}
