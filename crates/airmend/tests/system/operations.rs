//! What an operator relies on: the configuration file, the status server, keys and floods.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};

use crate::harness::*;

/// A relay with its status server.
struct Agent {
    process: Process,
    address: SocketAddr,
    server: SocketAddr,
}

impl Agent {
    fn start(role: &str, to: SocketAddr, flags: &str) -> Self {
        let (mut process, address) =
            relay(role, "127.0.0.1", to, &format!("--status 0 --latency 2s {flags}"));
        let server = status_server(&mut process);
        Self { process, address, server }
    }

    fn status(&self) -> Value {
        get_status(self.server)
    }

    fn count(&self, key: &str) -> u64 {
        count(&self.status(), key)
    }
}

/// A camera, two agents and a player.
struct Chain {
    camera: UdpSocket,
    protect: Agent,
    repair: Agent,
    player: UdpSocket,
    sent: u16,
}

impl Chain {
    fn new(protect_flags: &str, repair_flags: &str) -> Self {
        let (camera, _) = socket("127.0.0.1");
        let (player, screen) = socket("127.0.0.1");
        let repair = Agent::start("repair", screen, repair_flags);
        let protect = Agent::start("protect", repair.address, protect_flags);
        Self { camera, protect, repair, player, sent: 0 }
    }

    fn pass_one(&mut self) {
        self.camera.send_to(&rtp(self.sent, 1000), self.protect.address).unwrap();
        assert!(receive(&self.player).0 == rtp(self.sent, 1000), "at {}", self.sent);
        self.sent = self.sent.wrapping_add(1);
    }

    fn meet(&mut self) {
        wait_until("the agents have met", || {
            self.pass_one();
            have_met(&self.protect.status(), &self.repair.status())
        });
    }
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
    let folder = TempDir::new().unwrap();
    let port = free_ports(2);
    let (steady, steady_to) = socket("127.0.0.1");
    let (old, old_to) = socket("127.0.0.1");
    let (new, new_to) = socket("127.0.0.1");
    let (camera, taken) = socket("127.0.0.1");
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
fn stalled_clients_of_the_status_server_delay_no_packet_and_no_other_client() {
    let mut chain = Chain::new("", "");
    // The server drops a client after some seconds. So if all are still there at the end, nothing waited for them.
    // A busy machine may lose them too, which costs only another try.
    wait_until("a packet and a request have overtaken the stalled clients", || {
        let stall = |()| {
            let mut client = TcpStream::connect(chain.protect.server).unwrap();
            client.set_read_timeout(Some(PATIENCE)).unwrap();
            _ = client.write_all(b"GET /metrics HTTP/1.0\r\n");
            client
        };
        let stalled = [(); 4].map(stall);
        let is_answered = !get(chain.protect.server, "/metrics").is_empty();
        chain.pass_one();
        let is_still_served = |mut client: TcpStream| {
            let mut response = String::new();
            _ = client.write_all(b"\r\n");
            _ = client.read_to_string(&mut response);
            response.starts_with("HTTP/1.1 200")
        };
        is_answered && stalled.into_iter().all(is_still_served)
    });
}

#[test]
fn the_status_server_is_on_loopback_and_only_reads() {
    let chain = Chain::new("", "");
    assert!(chain.protect.server.ip().is_loopback());
    for (line, status) in
        [("POST /", "405"), ("GET /../etc/passwd", "404"), ("GET", "400"), ("HEAD /metrics", "200")]
    {
        assert_eq!(&request(chain.protect.server, line).unwrap()[9..12], status);
    }
}

#[test]
fn prometheus_scrapes_two_agents_and_accepts_the_metrics_and_the_rules() {
    if !have(&["prometheus", "promtool"]) {
        return;
    }
    let mut chain = Chain::new("", "");
    let folder = TempDir::new().unwrap();
    chain.meet();
    let fleet = concat!(env!("CARGO_MANIFEST_DIR"), "/../../fleet");
    run_in(fleet.as_ref(), "promtool test rules alerts-test.yml");
    for server in [chain.protect.server, chain.repair.server] {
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
        format!("- targets: ['{}', '{}']", chain.protect.server, chain.repair.server),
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
    let mut chain = Chain::new("", "");
    let folder = TempDir::new().unwrap();
    chain.meet();
    wait_until("there are figures", || {
        chain.pass_one();
        get(chain.repair.server, "/").contains("stayed lost</figcaption>")
    });
    let flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --user-data-dir=profile --dump-dom";
    let page = run_in(folder.path(), &format!("chromium {flags} http://{}/", chain.repair.server));
    assert!(
        page.contains(&chain.repair.address.to_string()) && page.contains("<b>0%</b> stayed lost"),
        "{page}"
    );
    assert!(page.matches("<polyline").count() == 4, "{page}");
    let parts = ["class=\"verdict", "The picture", "The link", "Flows, paths and viewers", "Counters"];
    assert!(parts.map(|part| page.find(part).unwrap()).is_sorted());
    assert!(!page.contains("src=") && !page.contains("href="), "the page must load nothing else");
}

#[test]
fn a_key_mismatch_is_named_at_both_ends_while_media_flows() {
    let folder = TempDir::new().unwrap();
    let one = key_flag(&folder, "one");
    let other = key_flag(&folder, "other");
    for (protect_key, repair_key) in [(&one[..], &other[..]), (&one, ""), ("", &one)] {
        let mut chain = Chain::new(protect_key, repair_key);
        wait_until("both name it", || {
            chain.pass_one();
            [&mut chain.protect, &mut chain.repair]
                .iter_mut()
                .all(|agent| agent.process.has_said("keys do not match"))
        });
        for agent in [&chain.protect, &chain.repair] {
            let status = agent.status();
            assert!(status["flows"][0]["reason"].as_str().unwrap().contains("another key"), "{status}");
        }
    }
}

#[test]
fn a_keyed_relay_refuses_strangers_and_follows_its_agent_through_a_restart_or_a_change_of_key() {
    let folder = TempDir::new().unwrap();
    let one = key_flag(&folder, "one");
    let other = key_flag(&folder, "other");
    let beside = format!("--repair-port {}", free_ports(1));
    for (later_key, port) in [(&one[..], ""), (&other, ""), ("", ""), (&one, &beside), (&other, &beside)] {
        let flags = format!("{one} {port}");
        let mut chain = Chain::new(&flags, &flags);
        chain.meet();
        wait_until("a stranger is refused", || {
            chain.camera.send_to(&rtp(chain.sent, 100), chain.protect.address).unwrap();
            chain.camera.send_to(b"stranger", chain.repair.address).unwrap();
            chain.sent += 1;
            chain.repair.count("strays") > 0
        });
        chain.protect.process.stop();
        let (near, far) = (chain.protect.address, chain.repair.address);
        let _successor = Process::start(command(&format!(
            "airmend protect --listen {near} --to {far} {later_key} {port}"
        )));

        let mut sent = 0;
        wait_until(&format!("small packets flow again, with '{later_key} {port}'"), || {
            sent += 1;
            chain.camera.send_to(format!("again {sent}").as_bytes(), near).unwrap();
            receive_pending(&chain.player).iter().any(|(bytes, _)| bytes.starts_with(b"again"))
        });
    }
}

#[test]
fn a_burst_that_overruns_the_socket_is_counted_apart_and_named() {
    let mut chain = Chain::new("", "");
    chain.meet();
    chain.protect.process.signal(Signal::STOP);
    for _ in 0..1000 {
        chain.camera.send_to(&[0; 60_000], chain.protect.address).unwrap();
    }
    chain.protect.process.signal(Signal::CONT);
    wait_until("it is named", || {
        chain.camera.send_to(b"more", chain.protect.address).unwrap();
        chain.protect.process.has_said("overran our socket buffer")
    });
    wait_until("it is counted", || chain.protect.count("overruns") > 100);
}

#[test]
fn a_step_of_the_wall_clock_changes_nothing() {
    if !have(&["faketime"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    let (player, to) = socket("127.0.0.1");
    let camera = socket("127.0.0.1").0;
    let clock = folder.path().join("clock");
    fs::write(&clock, "+0").unwrap();
    let library = run("faketime -f +0 printenv LD_PRELOAD");
    let mut line = command(&format!("airmend repair --json --listen 127.0.0.1:0 --to {to} --latency 300ms"));
    line.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", &clock);
    line.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    let mut agent = Process::start(line);
    let address = agent.relay_address();
    // Each run ends behind a gap, and comes out only if the deadline still holds.
    for (step, first) in [("-1y", 0), ("+1y", 20)] {
        let sequences = || (first..first + 20).filter(|sequence| sequence % 20 != 15);
        for sequence in sequences() {
            camera.send_to(&rtp(sequence, 100), address).unwrap();
        }
        fs::write(&clock, step).unwrap();
        for sequence in sequences() {
            assert_eq!(receive(&player).0, rtp(sequence, 100));
        }
    }
    assert!(number(&parse(&agent.stop())["uptime_seconds"]) < 1000.0);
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
    let key = key_flag(&folder, "key");
    let other = key_flag(&folder, "other");
    // The forgeries are real FEC packets and reports, from agents with no key or another one.
    let (stranger, stranger_address) = socket("127.0.0.1");
    let mut flood = vec![b"junk".to_vec(), rtp(9, 1000), vec![0x80; 1400]];
    for (role, flags) in [
        ("protect --assume-loss 30%", ""),
        ("protect --assume-loss 30%", &other[..]),
        ("repair", ""),
        ("repair", &other),
    ] {
        let (_agent, address) = relay(role, "127.0.0.1", stranger_address, flags);
        for sequence in 0..20 {
            stranger.send_to(&rtp(sequence, 1000), address).unwrap();
        }
        flood.extend(
            std::iter::repeat_with(|| receive(&stranger).0)
                .filter(|bytes| airmend_core::is_own_packet(bytes))
                .take(1),
        );
    }
    let mut chain = Chain::new(&key, &key);
    chain.meet();
    let reports_port = udp_ports(&chain.protect.process)
        .into_iter()
        .find(|&port| port != chain.protect.address.port())
        .unwrap();
    let before = [&chain.protect, &chain.repair].map(|agent| resident_kib(&agent.process));
    let mut forgeries = flood.iter().cycle();
    for _ in 0..5000 {
        for forgery in forgeries.by_ref().take(10) {
            for port in [chain.repair.address.port(), reports_port] {
                stranger.send_to(forgery, ("127.0.0.1", port)).unwrap();
            }
        }
        chain.pass_one();
    }
    for (agent, before) in [&chain.protect, &chain.repair].into_iter().zip(before) {
        wait_until("the forgeries are counted", || agent.count("wrong_key") > 5000);
        // The history of a stream this fast is the most of it. The flood itself is 25 MB.
        let after = resident_kib(&agent.process);
        assert!(after < before + 16_000, "from {before} to {after} KiB");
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
