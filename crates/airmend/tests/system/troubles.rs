//! A recorded capacity, stalls, outages and downloads, in `sim`, `demo` and `link`.

use crate::harness::*;

/// Half a Mbit/s, as a spreadsheet saves it.
const SLOW: (&str, &str) = ("slow.csv", "Cellar\nNote;Rate;Time\n;kbit/s;ms\nfar;500;0\n;500;1000\n");

#[test]
fn each_trouble_harms_the_simulated_video_in_its_own_way() {
    let scenario = "policy = 'none'\nseconds = 12\n\
        [[case]]\n\
        [[case]]\nstall = '500ms/2s'\n\
        [[case]]\nstall = '500ms/2s'\nplayout = '2s'\n\
        [[case]]\noutage = '500ms/2s'\nplayout = '2s'\n\
        [[case]]\ncapacity = 'slow.csv'\n\
        [[case]]\ntcp = 1\nrate = '12Mbit'\nattempts = 7\n";
    let files = folder(&[SLOW, ("s.toml", scenario)]);
    let rows = parse(&run(&format!("airmend sim --json --scenario {}/s.toml", files.path().display())));
    let [clean, stall, patient_stall, patient_outage, slow, download] = &rows.as_array().unwrap()[..] else {
        panic!("{rows}");
    };
    let frames = |row: &Value| number(&row["decodable_frames"]);

    assert_eq!([frames(clean), frames(patient_stall)], [1.0; 2], "{rows}");
    assert!(number(&patient_stall["longest_frame_delay_ms"]) > 450.0, "{patient_stall}");
    assert!(frames(stall) < 0.75 && number(&stall["on_time_frames"]) > 0.8, "{stall}");
    // A quarter of the last ten seconds, with more or fewer key frames in it.
    assert!((0.15..0.3).contains(&number(&patient_outage["residual_loss"])), "{patient_outage}");
    assert_eq!(patient_outage["on_time_frames"], patient_outage["decodable_frames"]);
    assert!(frames(slow) < 0.1, "{slow}");
    assert!(frames(download) < 0.9 && number(&download["mean_queue"]) > 20.0, "{download}");
}

#[test]
fn the_demo_takes_each_trouble() {
    let files = folder(&[SLOW]);
    let start = |flags: &str| {
        let mut demo = command(&format!("airmend demo --json --loss 0 {flags}"));
        demo.current_dir(files.path());
        Process::start(demo)
    };
    let demos = [
        "--seconds 3 --stall 900ms/1s",
        "--seconds 3 --outage 900ms/1s",
        "--seconds 1 --capacity slow.csv",
        "--seconds 1 --rate 10Mbit --tcp 1",
    ];
    let [stall, outage, slow, download] = demos.map(start).map(|mut demo| parse(&demo.finish()));
    for rows in [&stall, &outage, &slow] {
        assert!(number(&rows[0]["residual_loss"]) > 0.15, "{rows}");
        assert_eq!(rows[0].get("download_mbps"), Some(&Value::Null));
    }
    assert!(number(&slow[0]["mean_queue"]) > 10.0, "{slow}");
    for row in download.as_array().unwrap() {
        assert!((1.0..11.0).contains(&number(&row["download_mbps"])), "{row}");
    }
}

/// Sends packets through `link`, one at a time, until `is_enough` accepts the wait for one of them.
/// That is `None` for a packet that has not come within `patience`. Returns the link's counts.
fn probe(flags: &str, patience: Duration, is_enough: impl Fn(Option<Duration>) -> bool) -> Value {
    let (player, player_address) = socket("127.0.0.1");
    player.set_read_timeout(Some(patience)).unwrap();
    let (mut link, link_address) = relay("link", "127.0.0.1", player_address, flags);
    let (camera, _) = socket("127.0.0.1");
    wait_until(&format!("{flags} shows"), || {
        let sent = Instant::now();
        camera.send_to(&[0; 1200], link_address).unwrap();
        is_enough(player.recv(&mut [0; 1200]).ok().map(|_| sent.elapsed()))
    });
    parse(&link.stop())["links"][0]["forward"].take()
}

#[test]
fn a_stall_of_link_holds_packets_and_an_outage_loses_them() {
    let ms = Duration::from_millis;
    let stalled = probe("--stall 900ms/1s", PATIENCE, |wait| wait.unwrap() > ms(500));
    assert_eq!([&stalled["lost"], &stalled["overflowed"]], [0, 0]);
    let cut = probe("--outage 900ms/1s", ms(1500), |wait| wait.is_none());
    assert_eq!(cut["lost"], 1);
}

#[test]
fn link_replays_a_capacity_and_shares_it_with_a_download() {
    let files = folder(&[SLOW]);
    let flags = format!("--capacity {}/slow.csv --tcp 1", files.path().display());
    // One packet takes 20 ms, so only the download's segments can hold it for this long.
    let counts = probe(&flags, PATIENCE, |wait| wait.unwrap() > Duration::from_millis(300));
    assert!(number(&counts["download_bytes"]) > 0.0 && number(&counts["mean_queue"]) > 1.0, "{counts}");
}

#[test]
fn an_impossible_trouble_is_refused_with_its_cause() {
    let files = folder(&[("failed.csv", "time,rate\n0,8\n1,#DIV/0!\n")]);
    let refusal = |line: &str| {
        let output = command(&format!("airmend {line}")).current_dir(files.path()).output().unwrap();
        assert!(!output.status.success(), "{line}");
        String::from_utf8(output.stderr).unwrap()
    };
    let (_player, address) = socket("127.0.0.1");
    let link = format!("link --listen 127.0.0.1:0 --to {address}");
    for name in [&link, "demo", "sim"] {
        for (flags, cause) in [
            ("--stall 250ms", "such as 250ms/2s"),
            ("--outage 5s/400ms", "--outage must last from 1ms to 90% of its period"),
            ("--rate 6Mbit --tcp 201", "200"),
            ("--capacity failed.csv", "failed.csv: line 3: the rate is '#DIV/0!'"),
        ] {
            let said = refusal(&format!("{name} {flags}"));
            assert!(said.contains(cause), "{name} {flags}: {said}");
        }
    }
    assert!(refusal(&format!("{link} --tcp 1")).contains("--tcp needs a rate or a capacity"));
}
