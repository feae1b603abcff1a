//! Every JSON key, metric and HTTP route of the release is still there.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;

use super::Release;
use crate::harness::*;
use crate::site::Layout::Routed;
use crate::site::Site;

/// What scripts can rely on in some output, one fact to a line.
#[derive(Default)]
struct Facts(BTreeSet<String>);

impl Facts {
    /// Adds the path of each key, and the type of each value that is not null.
    fn add_json(&mut self, path: &str, value: &Value) {
        self.0.insert(path.into());
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::String(_) => "a string",
            Value::Array(items) => {
                for item in items {
                    self.add_json(&format!("{path}[]"), item);
                }
                "an array"
            }
            Value::Object(fields) => {
                for (key, field) in fields {
                    self.add_json(&format!("{path}.{key}"), field);
                }
                "an object"
            }
        };
        self.0.insert(format!("{path} is {kind}"));
    }

    /// Adds each metric's type and labels.
    fn add_metrics(&mut self, origin: &str, text: &str) {
        for line in text.lines() {
            if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
                self.0.insert(format!("{origin} {name_and_type}"));
            } else if !line.starts_with('#')
                && let Some((name, labels)) = line.split_once('{')
            {
                for (label, _) in labels.split("\",").filter_map(|pair| pair.split_once('=')) {
                    self.0.insert(format!("{origin} {name} has the label {label}"));
                }
            }
        }
    }

    /// Adds each route's media type, and what its body holds.
    fn add_routes(&mut self, role: &str, routes: &[String], fetch: impl Fn(&str) -> String) {
        for route in routes {
            let response = fetch(route);
            let (head, body) = response.split_once("\r\n\r\n").unwrap();
            let status = head.split(' ').nth(1).unwrap();
            let media_type = head.lines().find_map(|line| line.strip_prefix("Content-Type: ")).unwrap();
            let origin = format!("{role} GET {route}");
            self.0.insert(format!("{origin} gives {status}, {media_type}"));
            if media_type.starts_with("application/json") {
                self.add_json(&origin, &parse(body));
            } else if media_type.starts_with("text/plain") {
                self.add_metrics(&origin, body);
            }
        }
    }
}

/// Gathers facts from the release and from today's binary. `known` are some that the gathering must find.
#[track_caller]
fn assert_nothing_is_gone(release: &Release, known: &[&str], gather: impl Fn(&str) -> Facts) {
    let released = gather(&release.program).0;
    for fact in known {
        assert!(released.contains(*fact), "'{fact}' is not among {released:#?}");
    }
    let today = gather(AIRMEND).0;
    let gone: Vec<_> = released.difference(&today).collect();
    assert!(gone.is_empty(), "no longer so: {gone:#?}");
}

/// The release lists its routes when it is asked for one that it lacks.
fn routes_of(release: &Release) -> Vec<String> {
    let (_player, player_address) = socket("127.0.0.1");
    let (mut agent, _) = relay_of(&release.program, "repair", "127.0.0.1", player_address, "--status 0");
    let listing = get(status_server(&mut agent), "/no-such-route");
    listing.split([' ', ',', '\n']).filter(|word| word.starts_with('/')).map(String::from).collect()
}

fn fetch(server: SocketAddr, route: &str) -> String {
    request(server, &format!("GET {route}")).unwrap()
}

/// A pcap file of raw IP: H.264 in RTP with some packets lost, and one datagram of another flow.
fn capture() -> Vec<u8> {
    const LINKTYPE_RAW: u32 = 101;
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, LINKTYPE_RAW].map(u32::to_le_bytes).concat();
    let mut append = |microseconds: u32, port: u16, payload: &[u8]| {
        let udp_len = 8 + payload.len() as u16;
        let ip_len = 20 + udp_len;
        let record = [microseconds / 1_000_000, microseconds % 1_000_000, ip_len.into(), ip_len.into()];
        file.extend(record.map(u32::to_le_bytes).concat());
        file.extend(
            [0x4500, ip_len, 0, 0, 0x4011, 0, 0xc000, 0x0201, 0xc000, 0x0202].map(u16::to_be_bytes).concat(),
        );
        file.extend([4000, port, udp_len, 0].map(u16::to_be_bytes).concat());
        file.extend(payload);
    };
    append(0, 53, b"not video");
    for frame in (0..120).filter(|frame| frame % 25 != 7) {
        let slice = if frame % 15 == 0 { H264_KEY_SLICE } else { H264_REFERENCE_SLICE };
        append(33_333 * u32::from(frame), 5004, &h264_frame(frame, slice));
    }
    file
}

#[test]
fn the_commands_that_run_and_end_keep_their_json_keys() {
    let Some(release) = Release::find() else { return };
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("site.toml"), "").unwrap();
    fs::write(folder.path().join("air.pcap"), capture()).unwrap();
    fs::write(folder.path().join("trace.csv"), format!("type,size\n{}", "I,9000\nB,500\nP,2000\n".repeat(9)))
        .unwrap();
    let lines = [
        "bench",
        "check site.toml",
        "demo --seconds 1 --latency 1s",
        "doctor",
        "inspect air.pcap",
        "inspect trace.csv",
        "keygen",
        "plan",
        "plan --attempt-loss 5% --video trace.csv",
        "plan --policy pfr --loss 10%",
        "sim --seconds 1 --seeds 2 --policy sfec --tcp 1 --sweep loss=5%,10%",
        "sim --seconds 1 --seeds 1 --policy loss-pattern --experiment nafaa",
    ];
    let known = ["inspect air.pcap.flows[].loss.mean_burst is a number", "doctor[].check is a string"];
    assert_nothing_is_gone(&release, &known, |program| {
        let mut facts = Facts::default();
        for line in lines {
            facts.add_json(line, &parse(&run_in(folder.path(), &format!("{program} --json {line}"))));
        }
        facts
    });
}

#[test]
fn relays_keep_their_json_keys_metrics_and_routes() {
    let Some(release) = Release::find() else { return };
    let routes = routes_of(&release);
    let known = [
        "protect GET / gives 200, text/html; charset=utf-8",
        "protect GET /metrics airmend_round_trip_seconds gauge",
        "repair GET /metrics airmend_mended_total has the label flow",
        "repair status.flows[].counts.mended is a number",
        "link summary.links[].forward.lost is a number",
    ];
    assert_nothing_is_gone(&release, &known, |program| {
        let folder = TempDir::new().unwrap();
        let control = |role: &str| format!("--control {}/{role}.sock", folder.path().display());
        let status = |role: &str| parse(&run(&format!("{program} status --json {}", control(role))));
        let start = |role: &str, to: SocketAddr| {
            relay_of(program, role, "127.0.0.1", to, &format!("--status 0 {}", control(role)))
        };
        let (camera, _) = socket("127.0.0.1");
        let (_player, player_address) = socket("127.0.0.1");
        let (repair, repair_address) = start("repair", player_address);
        let (mut link, link_address) = relay_of(program, "link", "127.0.0.1", repair_address, "");
        let (protect, protect_address) = start("protect", link_address);
        let mut sent = 0;
        let mut stream_until_met = || {
            wait_until("the agents have met", || {
                camera.send_to(&rtp(sent, 500), protect_address).unwrap();
                sent += 1;
                have_met(&status("protect"), &status("repair"))
            });
        };

        let mut facts = Facts::default();
        let mut agents = [("protect", protect), ("repair", repair)];
        for (role, agent) in &mut agents {
            let server = status_server(agent);
            stream_until_met();
            facts.add_routes(role, &routes, |route| fetch(server, route));
            facts.add_json(&format!("{role} status"), &status(role));
        }
        stream_until_met();
        for (role, agent) in &mut agents {
            facts.add_json(&format!("{role} summary"), &parse(&agent.stop()));
        }
        facts.add_json("link summary", &parse(&link.stop()));
        facts
    });
}

#[test]
fn agents_on_interfaces_keep_their_json_keys_and_metrics() {
    let Some(release) = Release::find() else { return };
    let Some(site) = Site::build(Routed) else { return };
    let routes = routes_of(&release);
    let known = [
        "ap GET /metrics airmend_interface_flows has the label interface",
        "sta1 summary.interfaces[].injection_errors is a number",
    ];
    assert_nothing_is_gone(&release, &known, |program| {
        let camera = site.socket("cam", "10.0.2.2:0");
        let _player = site.socket("sta1", "10.0.1.11:5004");
        let mut agents = [
            ("ap", site.agent_of(program, "ap", "protect --iface wlan0 --flow :5004 --status 0")),
            ("sta1", site.agent_of(program, "sta1", "repair --iface wlan1 --status 0")),
        ];
        let mut sent = 0;
        let mut stream_until_met = || {
            wait_until("the agents have met", || {
                for _ in 0..10 {
                    camera.send_to(&rtp(sent, 500), "10.0.1.11:5004").unwrap();
                    sent += 1;
                }
                // Today's `status` asks, so this also shows that it can read a released agent.
                have_met(&site.status("ap", ""), &site.status("sta1", ""))
            });
        };

        let mut facts = Facts::default();
        for (host, agent) in &mut agents {
            let server = status_server(agent);
            stream_until_met();
            facts.add_routes(host, &routes, |route| site.within(host, || fetch(server, route)));
        }
        stream_until_met();
        for (host, agent) in &mut agents {
            facts.add_json(&format!("{host} summary"), &parse(&agent.stop()));
        }
        facts
    });
}
