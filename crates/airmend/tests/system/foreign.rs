//! A build for another system, under its emulator, beside the native one.
//!
//! `tools/test-systems.sh` runs these, with the emulator and the program in `AIRMEND_FOREIGN`.

use std::net::SocketAddr;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::*;

fn foreign(arguments: &str) -> Command {
    let line = std::env::var("AIRMEND_FOREIGN").expect("an emulator and a program");
    let (emulator, program) = line.split_once(' ').expect("a program behind the emulator");
    let mut command = Command::new(emulator);
    command.arg(program).args(arguments.split_whitespace());
    command
}

fn is_windows() -> bool {
    std::env::var("AIRMEND_FOREIGN").is_ok_and(|line| line.ends_with(".exe"))
}

fn output_of(arguments: &str) -> String {
    let output = foreign(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn relay_at(is_foreign: bool, role: &str, to: SocketAddr, flags: &str) -> (Process, SocketAddr) {
    if !is_foreign {
        return relay(role, "127.0.0.1", to, flags);
    }
    let mut process =
        Process::start(foreign(&format!("{role} --json --listen 127.0.0.1:0 --to {to} {flags}")));
    let address = process.relay_address();
    (process, address)
}

#[test]
#[ignore = "needs a cross build and its emulator"]
fn it_mends_a_stream_with_a_native_agent_in_either_role() {
    const PACKETS: u16 = 500;
    let folder = TempDir::new().unwrap();
    let encrypted = format!("{} --encrypt", key_flag(&folder, "key"));
    for (protect_is_foreign, flags) in [(true, ""), (false, ""), (true, &encrypted), (false, &encrypted)] {
        let flags = format!("--latency 4s {flags}");
        let (camera, _) = socket("127.0.0.1");
        let (player, screen) = socket("127.0.0.1");
        let (mut repair, exit) = relay_at(!protect_is_foreign, "repair", screen, &flags);
        let (mut link, lossy) = relay("link", "127.0.0.1", exit, "--loss 5%");
        let (_protect, entry) = relay_at(protect_is_foreign, "protect", lossy, &flags);
        for batch in (0..PACKETS).step_by(20).map(|first| first..first + 20) {
            for sequence in batch.clone() {
                camera.send_to(&rtp(sequence, 1200), entry).unwrap();
            }
            for sequence in batch {
                assert_eq!(receive(&player).0, rtp(sequence, 1200), "{flags}");
            }
        }
        // Wine turns it into Ctrl-C.
        repair.signal(Signal::INT);
        assert_eq!(count(&parse(&repair.finish()), "delivered"), u64::from(PACKETS));
        assert!(number(&parse(&link.stop())["links"][0]["forward"]["lost"]) > 5.0);
    }
}

#[test]
#[ignore = "needs a cross build and its emulator"]
fn a_relay_outlives_a_port_that_refuses_its_packets() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket_not_listening();
    let (_protect, entry) = relay_at(true, "protect", screen, "");
    for sequence in 0..50 {
        camera.send_to(&rtp(sequence, 200), entry).unwrap();
    }
    start_listening(&player);
    camera.send_to(&rtp(50, 200), entry).unwrap();
    while receive(&player).0 != rtp(50, 200) {}
}

#[test]
#[ignore = "needs a cross build and its emulator"]
fn its_timers_fire_when_they_are_due_and_not_all_the_time() {
    let (_player, screen) = socket("127.0.0.1");
    let (mut repair, _) = relay_at(true, "repair", screen, "");
    repair.wait_for("no media comes");
    let status = std::fs::read_to_string(format!("/proc/{}/status", repair.id())).unwrap();
    let sleeps = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")).unwrap();
    // Wine's own start takes some hundreds.
    assert!(sleeps.trim().parse::<u32>().unwrap() < 1000, "{sleeps}");
}

#[test]
#[ignore = "needs a cross build and its emulator"]
fn it_runs_a_file_reloads_it_and_shows_its_status() {
    let section = |role: &str| format!("[[{role}]]\nlisten = '127.0.0.1:0'\nto = '127.0.0.1:9'\n");
    let folder = folder(&[("airmend.toml", &section("protect"))]);
    let file = folder.path().join("airmend.toml");
    let mut daemon = Process::start(foreign(&format!("run {}", file.display())));
    let name = daemon.relay_address().to_string();
    assert!(output_of("status").contains(&name));

    // Windows sees a change only once it has looked at the file, so each try makes another.
    let mut text = section("repair");
    wait_until("it has reloaded", || {
        text.push('\n');
        std::fs::write(&file, &text).unwrap();
        if !is_windows() {
            daemon.signal(Signal::HUP);
        }
        (0..100).any(|_| output_of("status --json").contains("\"repair\""))
    });
}

#[test]
#[ignore = "needs a cross build and its emulator"]
fn a_desktop_has_the_commands_for_trying_things_out_and_no_interfaces() {
    if !is_windows() {
        return assert!(!foreign("sim").output().unwrap().status.success());
    }
    let simulation = "sim --json --loss 10% --seconds 2 --seeds 1 --policy sfec";
    let decodable = |output: &str| parse(output)[0]["decodable_frames"].clone();
    assert_eq!(decodable(&output_of(simulation)), decodable(&run(&format!("airmend {simulation}"))));
    assert_eq!(parse(&output_of("demo --json --seconds 2")).as_array().unwrap().len(), 2);

    let folder = TempDir::new().unwrap();
    let packets: Vec<_> = (0..50).map(|sequence| rtp(sequence, 500)).collect();
    write_capture(folder.path(), "video.pcap", &packets, 5004);
    let inspection = format!("inspect --json {}", folder.path().join("video.pcap").display());
    assert_eq!(parse(&output_of(&inspection)), parse(&run(&format!("airmend {inspection}"))));

    let refusal = foreign("protect --iface wlan0").output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("--iface needs Linux"));
}
