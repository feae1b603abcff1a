//! What an operator relies on: the configuration file, the status server, keys and floods.

use std::fs;
use std::net::{SocketAddr, TcpStream, UdpSocket};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

/// A camera, two agents and a player.
struct Chain {
    camera: UdpSocket,
    player: UdpSocket,
    agents: [Process; 2],
    addresses: [SocketAddr; 2],
    servers: [SocketAddr; 2],
    sent: u16,
}

impl Chain {
    fn new(flags: [&str; 2]) -> Self {
        let (player, to) = socket("127.0.0.1");
        let (repair, far) =
            relay("repair", "127.0.0.1", to, &format!("--status 0 --latency 2s {}", flags[1]));
        let (protect, near) =
            relay("protect", "127.0.0.1", far, &format!("--status 0 --latency 2s {}", flags[0]));
        let mut agents = [protect, repair];
        let servers = agents.each_mut().map(status_server);
        Self { camera: socket("127.0.0.1").0, player, agents, addresses: [near, far], servers, sent: 0 }
    }

    fn pass_one(&mut self) {
        self.camera.send_to(&rtp(self.sent, 1000), self.addresses[0]).unwrap();
        assert!(receive(&self.player).0 == rtp(self.sent, 1000), "at {}", self.sent);
        self.sent = self.sent.wrapping_add(1);
    }

    fn flow(&self, end: usize) -> Value {
        get_status(self.servers[end])["flows"][0].take()
    }

    fn meet(&mut self) {
        wait_until("the agents have met", || {
            self.pass_one();
            self.flow(0)["round_trip_ms"].is_number() && self.flow(1)["peers"] == 1
        });
    }
}

fn key_flags(folder: &TempDir, name: &str) -> String {
    fs::write(folder.path().join(name), run("airmend keygen")).unwrap();
    format!("--key-file {}", folder.path().join(name).display())
}

#[test]
fn check_names_the_line_and_the_cause() {
    let relay = "[[protect]]\r\nlisten = '127.0.0.1:5000'\r\nto = '127.0.0.1:5002'\r\n";
    let cases = [
        (format!("\u{feff}{relay}"), ""),
        (uncomment_settings(include_str!("../../../../packaging/airmend.toml")), ""),
        (format!("{relay}latncy = '1s'"), "line 4: there is no setting 'latncy'; did you mean 'latency'?"),
        (format!("{relay}latency = '9s'"), "line 4: latency must be from 1ms to 5s"),
        (format!("{relay}latency = 100"), "line 4: invalid value '100'"),
        (format!("{relay}key-file = 'none'"), "line 4: cannot read"),
        (format!("{relay}{relay}"), "line 4: the agent on line 1 has the same port"),
        (format!("{relay}[[protcet]]\niface = 'a'"), "line 4: there is no section 'protcet'"),
        (format!("{relay}status = 9460"), "line 4: 'status' belongs above the first section"),
        (format!("latency = '1s'\n{relay}"), "line 1: 'latency' belongs under"),
        (format!("\nstatus = 'a..b:80'\n{relay}"), "line 2: cannot find the host"),
        (format!("{relay}pace = True"), "lower case"),
        (format!("{relay}key-file = \"C:\\Users\""), "single quotes"),
        (format!("{relay}repair-port = 5000"), "line 3: to 127.0.0.1:5002 would loop"),
        (
            format!("{relay}[[repair]]\nlisten = ':4998'\nto = '127.0.0.1:1'\nformat = 'ulpfec'"),
            "line 4: the agent on line 1 has the same port",
        ),
        (
            "[[repair]]\nlisten = ':5004'\nto = '127.0.0.1:5008'\nformat = 'st2022-1'".into(),
            "line 3: to 127.0.0.1:5008 would loop",
        ),
        ("[[repair]]\niface = ''".into(), "line 2: "),
        ("[repair]\niface = 'a'".into(), "line 1: write [[repair]]"),
        ("\n[[repair]]\nlisten = ':1'".into(), "line 3: the following required"),
        ("\nstatsu = 1".into(), "line 2: there is no setting 'statsu'"),
    ];
    for (text, words) in cases {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("a.toml"), &text).unwrap();
        let output = command("airmend check a.toml").current_dir(folder.path()).output().unwrap();
        assert!(
            output.status.success() == words.is_empty()
                && String::from_utf8_lossy(&output.stderr).contains(words),
            "{text}: {output:?}"
        );
    }
}

#[test]
fn a_reload_leaves_an_unchanged_flow_alone_and_a_bad_file_changes_nothing() {
    let (folder, port) = (TempDir::new().unwrap(), free_ports(2));
    let ([(steady, steady_to), (old, old_to), (new, new_to)], (camera, taken)) =
        ([(); 3].map(|()| socket("127.0.0.1")), socket("127.0.0.1"));
    let agent =
        |port: u16, to: SocketAddr| format!("[[protect]]\nlisten = '127.0.0.1:{port}'\nto = '{to}'\n");
    let file = folder.path().join("a.toml");
    fs::write(&file, agent(port, steady_to) + &agent(port + 1, old_to)).unwrap();
    let mut daemon = Process::start(command(&format!("airmend run --json {}", file.display())));
    daemon.wait_for(&old_to.to_string());
    let mut sent = 0;
    let steps = [
        ("oops".into(), "line 4: ", &old),
        (agent(port + 1, new_to) + &agent(taken.port(), new_to), "line 7: ", &old),
        (agent(port + 1, new_to), "reloaded", &new),
    ];
    for (second, words, player) in steps {
        fs::write(&file, agent(port, steady_to) + &second).unwrap();
        daemon.signal(Signal::HUP);
        wait_until(words, || {
            for _ in 0..50 {
                camera.send_to(&rtp(sent, 100), ("127.0.0.1", port)).unwrap();
                assert_eq!(receive(&steady).0, rtp(sent, 100));
                sent += 1;
            }
            daemon.has_said(words)
        });
        camera.send_to(b"second", ("127.0.0.1", port + 1)).unwrap();
        assert_eq!(receive(player).0, b"second");
    }
    assert_eq!(parse(&daemon.stop())["flows"][0]["counts"]["sources"], sent);
}

#[test]
fn the_status_server_only_reads_and_stalled_clients_delay_no_packet() {
    let mut chain = Chain::new([""; 2]);
    assert!(chain.servers[0].ip().is_loopback());
    let _stalled = [(); 8].map(|()| TcpStream::connect(chain.servers[0]).unwrap());
    chain.meet();
    for (line, status) in
        [("POST /", "405"), ("GET /../etc/passwd", "404"), ("GET", "400"), ("HEAD /metrics", "200")]
    {
        assert_eq!(&request(chain.servers[0], line).unwrap()[9..12], status);
    }
}

#[test]
fn prometheus_scrapes_two_agents_and_accepts_the_metrics_and_the_rules() {
    if !have(&["prometheus", "promtool"]) {
        return;
    }
    let (mut chain, folder) = (Chain::new([""; 2]), TempDir::new().unwrap());
    chain.meet();
    let fleet = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fleet");
    run_in(fleet.as_ref(), "promtool test rules alerts-test.yml");
    for server in chain.servers {
        fs::write(folder.path().join("metrics"), get(server, "/metrics")).unwrap();
        let output = command("promtool check metrics")
            .stdin(fs::File::open(folder.path().join("metrics")).unwrap())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    for name in ["prometheus.yml", "alerts.yml"] {
        fs::write(
            folder.path().join(name),
            fs::read_to_string(format!("{fleet}/{name}")).unwrap().replace("15s", "1s"),
        )
        .unwrap();
    }
    fs::write(
        folder.path().join("agents.yml"),
        format!("- targets: ['{}', '{}']", chain.servers[0], chain.servers[1]),
    )
    .unwrap();
    let mut line = command(
        "prometheus --config.file prometheus.yml --storage.tsdb.path data --web.listen-address 127.0.0.1:0",
    );
    line.current_dir(folder.path());
    let mut prometheus = Process::start(line);
    let server =
        prometheus.wait_for("Listening on").rsplit("address=").next().unwrap().trim().parse().unwrap();
    for series in ["airmend_sources_total", "airmend_delivered_total"] {
        wait_until(series, || {
            get(server, &format!("/api/v1/query?query={series}")).contains(&format!(",\"{}\"]", chain.sent))
        });
    }
}

#[test]
fn the_live_page_shows_the_flow_in_chromium() {
    if !have(&["chromium"]) {
        return;
    }
    let (mut chain, folder) = (Chain::new([""; 2]), TempDir::new().unwrap());
    chain.meet();
    let flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --user-data-dir=profile --dump-dom";
    let page = run_in(folder.path(), &format!("chromium {flags} http://{}/", chain.servers[1]));
    assert!(
        page.contains(&chain.addresses[1].to_string()) && page.contains("<b>0%</b> stayed lost"),
        "{page}"
    );
    assert!(page.matches("<polyline").count() == 4 && !page.contains("src=") && !page.contains("href="));
}

#[test]
fn a_key_mismatch_is_named_at_both_ends_while_sources_flow() {
    let folder = TempDir::new().unwrap();
    let (one, other) = (key_flags(&folder, "one"), key_flags(&folder, "other"));
    for flags in [[&one[..], &other], [&one, ""], ["", &one]] {
        let mut chain = Chain::new(flags);
        wait_until("both name it", || {
            chain.pass_one();
            chain.agents.iter_mut().all(|agent| agent.has_said("keys do not match"))
        });
        assert!(
            [0, 1].iter().all(|&end| chain.flow(end)["reason"].as_str().unwrap().contains("another key"))
        );
    }
}

#[test]
fn a_keyed_relay_refuses_strangers_and_follows_its_agent_through_a_restart_or_a_change_of_key() {
    let folder = TempDir::new().unwrap();
    let (one, other) = (key_flags(&folder, "one"), key_flags(&folder, "other"));
    let beside = format!("--repair-port {}", free_ports(1));
    for (later_key, port) in [(&one[..], ""), (&other, ""), ("", ""), (&one, &beside), (&other, &beside)] {
        let mut chain = Chain::new([&format!("{one} {port}")[..]; 2]);
        chain.meet();
        chain.player.set_nonblocking(true).unwrap();
        let (player, mut buffer) = (chain.player.try_clone().unwrap(), [0; 2000]);
        let mut has_played = |wanted: &[u8]| {
            std::iter::from_fn(|| player.recv(&mut buffer).ok().map(|len| buffer[..len].starts_with(wanted)))
                .any(|is_it| is_it)
        };
        wait_until("a stranger is refused", || {
            chain.camera.send_to(&rtp(chain.sent, 100), chain.addresses[0]).unwrap();
            chain.camera.send_to(b"stranger", chain.addresses[1]).unwrap();
            chain.sent += 1;
            chain.flow(1)["counts"]["strays"] != 0
        });
        chain.agents[0].stop();
        let (_successor, near) =
            relay("protect", "127.0.0.1", chain.addresses[1], &format!("{later_key} {port}"));
        let mut counts = 0..;
        wait_until(&format!("small sources flow again, with '{later_key} {port}'"), || {
            chain.camera.send_to(format!("again {}", counts.next().unwrap()).as_bytes(), near).unwrap();
            has_played(b"again")
        });
    }
}

#[test]
fn a_burst_that_overruns_the_socket_is_counted_apart_and_named() {
    let mut chain = Chain::new([""; 2]);
    chain.meet();
    chain.agents[0].signal(Signal::STOP);
    (0..1000).for_each(|_| _ = chain.camera.send_to(&[0; 60_000], chain.addresses[0]).unwrap());
    chain.agents[0].signal(Signal::CONT);
    wait_until("it is named", || {
        chain.camera.send_to(b"more", chain.addresses[0]).unwrap();
        chain.agents[0].has_said("overran our socket buffer")
    });
    wait_until("it is counted", || chain.flow(0)["counts"]["overruns"].as_u64() > Some(100));
}

#[test]
fn a_step_of_the_wall_clock_changes_nothing() {
    if !have(&["faketime"]) {
        return;
    }
    let (folder, (player, to), camera) =
        (TempDir::new().unwrap(), socket("127.0.0.1"), socket("127.0.0.1").0);
    let clock = folder.path().join("clock");
    fs::write(&clock, "+0").unwrap();
    let library = run("faketime -f +0 printenv LD_PRELOAD");
    let mut line = command(&format!("airmend repair --json --listen 127.0.0.1:0 --to {to} --latency 300ms"));
    line.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", &clock);
    line.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    let mut agent = Process::start(line);
    let address: SocketAddr =
        agent.wait_for(" -> ").split_whitespace().find_map(|word| word.parse().ok()).unwrap();
    // Each run ends behind a gap, and comes out only if the deadline still holds.
    for (step, first) in [("-1y", 0), ("+1y", 20)] {
        let sequences = || (first..first + 20).filter(|sequence| sequence % 20 != 15);
        sequences().for_each(|sequence| _ = camera.send_to(&rtp(sequence, 100), address).unwrap());
        fs::write(&clock, step).unwrap();
        sequences().for_each(|sequence| assert_eq!(receive(&player).0, rtp(sequence, 100)));
    }
    assert!(parse(&agent.stop())["uptime_seconds"].as_f64() < Some(1000.0));
}

fn resident_kib(agent: &Process) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", agent.id())).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap()
        .trim_end_matches("kB")
        .trim()
        .parse()
        .unwrap()
}

#[test]
fn a_flood_of_junk_and_forgeries_leaves_a_keyed_stream_whole() {
    let folder = TempDir::new().unwrap();
    let (key, other) = (key_flags(&folder, "key"), key_flags(&folder, "other"));
    // The forgeries are real repair and reports, from agents with no key or another one.
    let (stranger, stranger_address) = socket("127.0.0.1");
    let mut flood = vec![b"junk".to_vec(), rtp(9, 1000), vec![0x80; 1400]];
    for (role, flags) in [
        ("protect --assume-loss 30%", ""),
        ("protect --assume-loss 30%", &other[..]),
        ("repair", ""),
        ("repair", &other),
    ] {
        let (_agent, address) = relay(role, "127.0.0.1", stranger_address, flags);
        (0..20).for_each(|sequence| _ = stranger.send_to(&rtp(sequence, 1000), address).unwrap());
        flood.extend(
            std::iter::repeat_with(|| receive(&stranger).0)
                .filter(|bytes| airmend_core::is_own_packet(bytes))
                .take(1),
        );
    }
    let mut chain = Chain::new([&key; 2]);
    chain.meet();
    let reports_port =
        udp_ports(&chain.agents[0]).into_iter().find(|&port| port != chain.addresses[0].port()).unwrap();
    let before = chain.agents.each_ref().map(resident_kib);
    let mut forgeries = flood.iter().cycle();
    for _ in 0..5000 {
        for forgery in forgeries.by_ref().take(10) {
            [chain.addresses[1].port(), reports_port]
                .into_iter()
                .for_each(|port| _ = stranger.send_to(forgery, ("127.0.0.1", port)).unwrap());
        }
        chain.pass_one();
    }
    for (end, before) in before.into_iter().enumerate() {
        wait_until("the forgeries are counted", || {
            chain.flow(end)["counts"]["wrong_key"].as_u64() > Some(5000)
        });
        // The history of a stream this fast is the most of it. The flood itself is 25 MB.
        assert!(
            resident_kib(&chain.agents[end]) < before + 16_000,
            "from {before} to {} KiB",
            resident_kib(&chain.agents[end])
        );
    }
}

/// The IPv4 UDP ports that a process has bound.
fn udp_ports(process: &Process) -> Vec<u16> {
    let sockets: Vec<_> = fs::read_dir(format!("/proc/{}/fd", process.id()))
        .unwrap()
        .flatten()
        .flat_map(|entry| fs::read_link(entry.path()))
        .collect();
    let port = |line: &str| {
        let cells: Vec<_> = line.split_whitespace().collect();
        let is_its = sockets.contains(&format!("socket:[{}]", cells[9]).into());
        u16::from_str_radix(cells[1].rsplit(':').next()?, 16).ok().filter(|_| is_its)
    };
    fs::read_to_string("/proc/net/udp").unwrap().lines().skip(1).filter_map(port).collect()
}
