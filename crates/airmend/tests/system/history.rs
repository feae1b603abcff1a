//! What real agents remember and say, and what `sim` says of a link that it was not told of.

use crate::harness::*;

#[test]
fn a_stall_that_nobody_watched_is_in_the_history_the_log_and_the_metrics() {
    let (folder, (player, screen)) = (folder(&[]), socket("127.0.0.1"));
    let control = |role: &str| format!("--control {}/{role}", folder.path().display());
    let (mut repair, exit) =
        relay("repair", "127.0.0.1", screen, &format!("{} --status 0", control("repair")));
    let server = status_server(&mut repair);
    let (_link, air) = relay("link", "127.0.0.1", exit, "--stall 1500ms/4s");
    let (mut protect, entrance) = relay("protect", "127.0.0.1", air, &control("protect"));
    let (camera, mut sequence) = (socket("127.0.0.1").0, 0);
    wait_until("both have logged the freeze, and its second is over", || {
        let slice = if sequence % 100 == 0 { H264_KEY_SLICE } else { H264_REFERENCE_SLICE };
        camera.send_to(&h264_frame(sequence, slice), entrance).unwrap();
        sequence += 1;
        receive_pending(&player);
        [&mut protect, &mut repair]
            .iter_mut()
            .all(|agent| agent.has_said("silence of 1") && agent.has_said("freeze of 1"))
            && get(server, "/").contains("<rect class=\"late\"")
    });
    for role in ["protect", "repair"] {
        let history = parse(&run(&format!("airmend status --history --json {}", control(role))));
        let is_long_stall =
            |event: &&Value| event["cause"] == "stall" && number(&event["duration_ms"]) >= 1000.0;
        let stalls: Vec<_> = history["events"].as_array().unwrap().iter().filter(is_long_stall).collect();
        assert_eq!([&stalls[0]["kind"], &stalls[1]["kind"]], ["silence", "freeze"], "{history}");
        assert!(
            humantime::parse_rfc3339(stalls[0]["time"].as_str().unwrap()).is_ok()
                && stalls[0]["flow"].is_string()
        );
        assert!(run(&format!("airmend status --history {}", control(role))).contains("the link stalled"));
    }
    assert!(
        repair.log.iter().all(|line| humantime::parse_rfc3339(line.split(' ').next().unwrap()).is_ok()),
        "{:?}",
        repair.log
    );
    let metrics = get(server, "/metrics");
    let value = |name: &str| {
        metrics
            .lines()
            .find(|line| line.starts_with(name))
            .unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
    };
    assert!(
        value("airmend_frozen_seconds_total") >= 1.0 && value("airmend_frames_late_total") > 10.0,
        "{metrics}"
    );
    assert!(
        value("airmend_frames_on_time_total") > 0.0 && value("airmend_frames_broken_total") == 0.0,
        "{metrics}"
    );
    let page = get(server, "/");
    let places = ["class=\"verdict", "<rect class=\"late\"", "silence of", "lost on the air", "Counters"]
        .map(|part| page.find(part).unwrap());
    assert!(places.is_sorted(), "{page}");
}

#[test]
fn a_latency_that_one_end_is_given_holds_for_both() {
    for (near, far, agreed) in [
        ("--latency 500ms", "", 500.0),
        ("", "--latency 500ms", 500.0),
        ("--latency 500ms", "--latency 100ms --max-wait 2s", 100.0),
        ("--latency 500ms", "--max-wait 200ms", 200.0),
    ] {
        let (_player, screen) = socket("127.0.0.1");
        let (mut repair, exit) = relay("repair", "127.0.0.1", screen, &format!("--status 0 {far}"));
        let (mut protect, entrance) = relay("protect", "127.0.0.1", exit, &format!("--status 0 {near}"));
        let servers = [&mut protect, &mut repair].map(status_server);
        let (camera, mut sequence) = (socket("127.0.0.1").0, 0);
        wait_until(&format!("'{near}' and '{far}' agree"), || {
            camera.send_to(&rtp(sequence, 100), entrance).unwrap();
            sequence += 1;
            let statuses = servers.map(get_status);
            have_met(&statuses[0], &statuses[1])
                && statuses.iter().all(|status| status["flows"][0]["latency_ms"] == agreed)
        });
    }
}

#[test]
fn an_srt_caller_and_a_viewer_that_cannot_be_reached_get_their_own_cures() {
    let (_silent, nowhere) = socket("127.0.0.1");
    let handshake = [&[0x80][..], &[0; 18], &[4], &[0; 44]].concat();
    for (role, datagram, cure) in [("repair", handshake, "recipe 'SRT'"), ("protect", rtp(1, 100), "--serve")]
    {
        let (mut agent, address) = relay(role, "127.0.0.1", nowhere, "--status 0");
        let (server, caller) = (status_server(&mut agent), socket("127.0.0.1").0);
        wait_until(cure, || {
            caller.send_to(&datagram, address).unwrap();
            let diagnosis = get_status(server)["diagnoses"][0].to_string();
            assert!(!diagnosis.contains("swapped"));
            diagnosis.contains(cure)
        });
    }
}

#[test]
fn sim_asks_for_a_link_and_reads_one_from_ping() {
    assert!(run("airmend sim --seconds 2").contains("airmend probe"));
    let lines = (1..=400)
        .filter(|number| number % 22 != 0)
        .map(|number| format!("64 bytes from a: icmp_seq={number} ttl=64 time=2 ms\n"));
    let folder = folder(&[("ping.txt", &lines.collect::<String>())]);
    let text = run_in(folder.path(), "airmend sim --replay ping.txt --seconds 10");
    assert!(text.starts_with("airmend helps") && !text.contains("ered"), "{text}");
}

#[test]
fn sim_shows_a_stall_as_a_freeze_and_not_as_damage() {
    if !have_ffmpeg(&["libx264"]) {
        return;
    }
    let folder = folder(&[]);
    make_clip(folder.path(), "clip.mp4", 240, "-c:v libx264 -g 240 -bf 0");
    let rows =
        parse(&run_in(folder.path(), "airmend sim --video clip.mp4 --stall 400ms/5s --policy none --json"));
    // The frames that are on time are exact, which counts as 50 dB, and the others are older ones.
    let (on_time, psnr) = (number(&rows[0]["on_time_frames"]), number(&rows[0]["psnr_db"]));
    assert!((0.9..0.99).contains(&on_time) && (50.0 * on_time..49.8).contains(&psnr), "{rows}");
}
