//! Interfaces, addresses and names that come and go, and flows that start beside others.

use std::fs;

use super::*;
use crate::site::Layout::Routed;

const GROUP: &str = "239.0.0.1:5004";

/// It fails only where the player is still a member.
fn join(stream: &Stream) {
    _ = stream.player.join_multicast_v4(&[239, 0, 0, 1].into(), &[0; 4].into());
}

/// As when a USB adapter is pulled and put back.
fn replug(site: &Site, host: &str) {
    let (device, number) = if host == "ap" { ("wlan0", 1) } else { ("wlan1", 11) };
    site.ip(host, &format!("link delete {device}"));
    site.cable((host, device), ("air", host));
    site.ip("air", &format!("link set dev {host} master br0"));
    site.address(host, device, 1, number, host != "ap");
    site.ip("ap", "route replace 239.0.0.0/8 dev wlan0");
}

#[test]
fn a_multicast_stream_is_whole_again_after_either_interface_is_made_anew() {
    for_each(["ap", "sta1"], |host| {
        let Some(site) = Site::build(Routed) else { return };
        site.ip("ap", "route add 239.0.0.0/8 dev wlan0");
        let mut stream = Stream::new(&site, "ap", "sta1", GROUP);
        join(&stream);
        let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        replug(&site, host);
        join(&stream);
        stream.run_until_whole_again();
    });
}

#[test]
fn relays_of_a_group_follow_an_interface_that_is_made_anew() {
    for_each(["ap", "sta1"], |host| {
        let Some(site) = Site::build(Routed) else { return };
        let mut stream = Stream::new(&site, "cam", "sta1", "10.0.2.1:5000");
        let mut agents = [
            site.agent(
                "ap",
                "protect --listen :5000 --to 239.0.0.1:5002 --multicast-iface wlan0 --latency 4s",
            ),
            site.agent("sta1", "repair --listen 239.0.0.1:5002 --to 127.0.0.1:5004 --latency 4s"),
        ];
        stream.run_until_met(&mut agents);
        site.lose("udp dport 5002 numgen inc mod 10 == 0");
        replug(&site, host);
        stream.run_until_whole_again();
    });
}

#[test]
fn flows_that_start_beside_a_repaired_one_cost_it_nothing() {
    let Some(site) = Site::build(Routed) else { return };
    let mut stream = Stream::new(&site, "cam", "sta1", STATION[0]);
    let mut agents = [site.agent("ap", &format!("{PROTECT} --flow :6000-6100")), site.agent("sta1", REPAIR)];
    stream.run_until_met(&mut agents);
    site.lose_media(10);
    let other = site.socket("cam", "0.0.0.0:0");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut sent = 0;
            wait_until("twenty flows have started", || {
                other.send_to(&rtp(sent, 100), ("10.0.1.11", 6000 + sent / 3)).unwrap();
                sent += 1;
                sent == 60
            });
        });
        stream.assert_whole();
    });
}

#[test]
fn relays_that_start_before_the_network_say_so_and_then_work() {
    let late = [
        (
            "--listen 10.0.1.77:5000 --to 127.0.0.1:5004",
            "address add 10.0.1.77/24 dev wlan1",
            "10.0.1.77:5000",
        ),
        (
            "--listen [fd00:1::77]:5000 --to 127.0.0.1:5004",
            "address add fd00:1::77/64 dev wlan1",
            "[fd00:1::77]:5000",
        ),
        ("--listen 239.0.0.1:5000 --to 127.0.0.1:5004", "route add default via 10.0.1.1", "239.0.0.1:5000"),
    ];
    for_each(late, |(ends, change, to)| {
        let Some(site) = Site::build(Routed) else { return };
        site.ip("sta1", "route delete default");
        site.ip("ap", "route add 239.0.0.0/8 dev wlan0");
        let mut repair =
            Process::start(site.command("sta1", &format!("airmend repair {ends} --control sta1.sock")));
        repair.wait_for("waiting for the network");
        site.ip("sta1", change);
        repair.wait_for(", within ");
        Stream::new(&site, "ap", "sta1", to).assert_whole();
    });
}

#[test]
fn a_name_is_waited_for_and_then_followed() {
    let Some(site) = Site::build(Routed).filter(|_| have(&["mount"])) else { return };
    let write = |name: &str, text: &str| fs::write(site.folder.path().join(name), text).unwrap();
    write("hosts", "");
    write("nsswitch.conf", "hosts: files\n");
    write("a.toml", "control = 'ap.sock'\n[[protect]]\nlisten = ':5000'\nto = 'player.test:5004'\n");
    // `ip netns exec` gives its command mounts of its own.
    let mounts = "mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf";
    write("airmend.sh", &format!("{mounts} && exec {AIRMEND} \"$@\"\n"));
    assert_eq!(site.command("ap", "sh airmend.sh check a.toml").output().unwrap().status.code(), Some(1));

    let mut protect = Process::start(site.command("ap", "sh airmend.sh run a.toml"));
    protect.wait_for("cannot find the host 'player.test'");
    for (station, address) in [("sta1", "10.0.1.11"), ("sta2", "10.0.1.12")] {
        write("hosts", &format!("{address} player.test\n"));
        protect.wait_for(&format!("{address}:5004 with"));
        Stream::new(&site, "cam", station, "10.0.2.1:5000").assert_whole();
    }
}

#[test]
fn reloading_an_empty_file_stops_no_agent() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let folder = folder(&[("a.toml", &format!("[[protect]]\nlisten = '127.0.0.1:0'\nto = '{screen}'\n"))]);
    let file = folder.path().join("a.toml");
    let mut daemon = Process::start(command(&format!("airmend run {}", file.display())));
    let relay = daemon.relay_address();
    fs::write(&file, "").unwrap();
    daemon.signal(Signal::HUP);
    daemon.wait_for("the old settings stay");
    camera.send_to(b"still here", relay).unwrap();
    assert_eq!(receive(&player).0, b"still here");
}
