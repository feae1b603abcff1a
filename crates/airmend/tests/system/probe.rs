//! `probe` through a real `link`, and its record in the commands that play it back.

use std::net::SocketAddr;

use crate::harness::*;

fn listener(flags: &str) -> (Process, SocketAddr) {
    let mut process = Process::start(command(&format!("airmend probe --listen 127.0.0.1:0 {flags}")));
    let address =
        process.wait_for("answering").split_whitespace().find_map(|word| word.parse().ok()).unwrap();
    (process, address)
}

#[test]
fn a_lossy_link_is_measured_recorded_drawn_and_played_back() {
    let folder = folder(&[]);
    let (_listener, address) = listener("");
    let (_link, entrance) = relay("link", "127.0.0.1", address, "--loss 5% --delay 20ms");
    // A busy machine can hold up either end for a second.
    let line = format!(
        "airmend probe --to {entrance} --seconds 8 --latency 3s --record link.txt --report link.html --json"
    );
    let result = parse(&run_in(folder.path(), &line));
    assert!(
        number(&result["bare"]["on_time_frames"]) < 0.2 && result["airmend"]["on_time_frames"] == 1.0,
        "{result}"
    );
    assert!((0.04..0.06).contains(&number(&result["link"]["loss"])), "{result}");
    assert!(
        number(&result["link"]["round_trip_ms"]) >= 39.0 && result["link"]["longest_silence_ms"].is_number(),
        "{result}"
    );
    assert!(result["verdict"].as_str().unwrap().starts_with("airmend helps"), "{result}");
    assert_eq!(
        result["commands"][0],
        format!("airmend protect --listen :5000 --to {entrance} --latency 3s --max-wait 3s")
    );

    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(
        read("link.txt").starts_with("airmend link record 1\n") && !read("link.txt").contains("127.0.0.1")
    );
    assert_eq!(read("link.html").matches("<svg").count(), 4);
    let rows = parse(&run_in(folder.path(), "airmend sim --replay link.txt --latency 3s --json"));
    assert!(number(&rows[0]["on_time_frames"]) < 0.2 && rows[1]["on_time_frames"] == 1.0, "{rows}");
    let demo =
        parse(&run_in(folder.path(), "airmend demo --replay link.txt --seconds 3 --latency 3s --json"));
    assert!(number(&demo[0]["residual_loss"]) > 0.02 && demo[1]["on_time_frames"] == 1.0, "{demo}");
}

#[test]
fn a_clean_link_needs_no_airmend_and_another_key_is_named() {
    let folder = folder(&[]);
    let [key, other] = ["key", "other"].map(|name| key_flag(&folder, name));
    let (mut listener, address) = listener(&key);
    let refused = command(&format!("airmend probe --to {address} {other}")).output().unwrap();
    assert!(
        refused.status.code() == Some(1) && String::from_utf8_lossy(&refused.stderr).contains("another key")
    );
    for _ in 0..2 {
        let text = run(&format!("airmend probe --to {address} --seconds 1 --latency 3s {key}"));
        assert!(text.starts_with("You do not need airmend"), "{text}");
        assert!(
            text.ends_with(&format!(
                "airmend repair --listen :{} --to 127.0.0.1:5004 {key}\n",
                address.port()
            )),
            "{text}"
        );
    }
    listener.wait_for("has its result");
}

#[test]
fn a_probe_that_cannot_work_is_refused_before_it_sends() {
    for (flags, named) in [
        ("", "--listen"),
        ("--listen :0 --seconds 5", "--seconds"),
        ("--to 127.0.0.1:9 --bitrate 1Gbit", "from 10kbit to 100Mbit"),
        ("--to 127.0.0.1:9 --bitrate 100Mbit --seconds 600", "fewer --seconds"),
        ("--to 127.0.0.1:9 --report clip.mp4", ".html"),
        ("--to 127.0.0.1:9 --record /nowhere/link.txt", "cannot write"),
    ] {
        let output = command(&format!("airmend probe {flags}")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(named), "{flags}: {said}");
    }
}

/// Key frames overflow this queue. Agents through `airmend link` had 83% of the frames on time.
#[test]
fn sim_plays_a_record_as_the_link_that_it_is_and_blames_what_is_in_it() {
    let record = |lines: &str| format!("airmend link record 1\nseconds 10\nvideo_mbit 4\n{lines}\nend\n");
    let (slow, cut) =
        (record("queue 53\nrate_mbit 0 5.86"), record("outage 2 0.9\noutage 5 0.9\noutage 8 0.9"));
    let folder = folder(&[("slow", &slow), ("cut", &cut)]);
    let rows = parse(&run_in(folder.path(), "airmend sim --json --replay slow --policy auto"));
    assert!((0.78..0.88).contains(&number(&rows[0]["on_time_frames"])), "{rows}");
    let text = |name| run_in(folder.path(), &format!("airmend sim --replay {name}")).replace('\n', " ");
    assert!(text("slow").contains("too slow") && text("cut").contains("--path"), "{}", text("cut"));
}
