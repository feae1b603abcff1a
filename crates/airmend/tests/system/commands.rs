//! The commands that run and end, and the messages for wrong input.

use crate::harness::*;

#[test]
fn plan_gives_lins_table_iv() {
    let table = parse(&run("airmend plan --json"));
    let column = |key: &str| {
        table.as_array().unwrap().iter().map(|row| row[key].as_f64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(column("h"), [0.0, 1.0, 2.0, 3.0, 5.0, 7.0, 8.0]);
    let row = parse(&run("airmend plan --json --attempt-loss 60% --attempts 4"));
    assert_eq!(row, table[5]);
    let near = |key: &str, value: f64| (row[key].as_f64().unwrap() / value - 1.0).abs() < 1e-3;
    assert!(
        row["k"] == 8
            && near("packet_loss", 0.1296)
            && near("residual_loss", 1.183e-4)
            && near("decodable_frames", 0.99919)
    );
}

#[test]
fn the_demo_shows_a_difference() {
    let rows = parse(&run("airmend demo --json --seconds 3 --loss 5% --latency 1s"));
    assert_eq!(rows[0]["policy"], "none");
    assert_eq!(rows[0]["byte_overhead"], 0.0);
    assert_eq!(rows[1].get("psnr_db"), Some(&Value::Null));
    assert!(number(&rows[0]["decodable_frames"]) < 0.3, "{rows}");
    assert!(number(&rows[1]["decodable_frames"]) > 0.6, "{rows}");
    assert!(run("airmend demo --seconds 1").contains("frames on time"));
}

#[test]
fn every_command_takes_a_video_whatever_its_name() {
    if !have_ffmpeg(&["libx264"]) || !have(&["ffprobe"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    make_clip(
        folder.path(),
        "clip.mp4",
        60,
        "-c:v libx264 -b:v 1M -x264-params keyint=15:scenecut=0:bframes=0",
    );
    std::fs::rename(folder.path().join("clip.mp4"), folder.path().join("rtp:a,b.csv")).unwrap();
    let airmend = |line: &str| parse(&run_in(folder.path(), &format!("airmend --json {line} rtp:a,b.csv")));

    let frames = airmend("inspect");
    assert_eq!(
        [&frames["frames"], &frames["I"], &frames["P"], &frames["B"], &frames["gop"]],
        [60, 4, 56, 0, 15]
    );
    let bare = airmend("plan --attempt-loss 2% --video")["decodable_frames_without_repair"].as_f64().unwrap();
    assert!((0.35..0.6).contains(&bare), "{bare}");
    let rows = airmend("demo --loss 8% --latency 1s --video");
    assert!(rows[1]["psnr_db"].as_f64().unwrap() > rows[0]["psnr_db"].as_f64().unwrap() + 10.0, "{rows}");
    let shown = run_in(
        folder.path(),
        "ffprobe -v error -show_entries stream=width,nb_frames -of csv=p=0 airmend-demo.mp4",
    );
    assert_eq!(shown.trim(), "1280,60");
}

#[test]
fn wrong_input_gives_one_line_with_the_cause_and_the_cure() {
    let folder = TempDir::new().unwrap();
    let (_holder, taken) = socket("127.0.0.1");
    std::fs::write(folder.path().join("trace"), "type,size\nI,5\nQ,5\n").unwrap();
    std::fs::write(folder.path().join("movie"), [0, 0, 0, 1, 2, 3]).unwrap();
    let ends = "--listen 127.0.0.1:0 --to 127.0.0.1:9";
    let cases = [
        (format!("protect {ends} --latncy 5ms"), 2, "a similar argument exists: '--latency'"),
        (format!("protect {ends} --latency 50"), 2, "such as 50ms"),
        (format!("protect {ends} --latency 9s"), 2, "--latency must be from 1ms to 5s"),
        (format!("protect {ends} --policy best"), 2, "possible values: "),
        (format!("protect {ends} --encoder onvif"), 2, "must be rtcp, rtcp=ADDR, http=URL or exec=PROGRAM"),
        (format!("protect {ends} --encoder rtcp=:5005"), 2, "needs the camera's host and port"),
        (format!("protect {ends} --encoder http=https://127.0.0.1/"), 2, "no TLS"),
        (format!("protect {ends} --encoder exec=/bin/cat"), 2, "needs --max-bitrate"),
        (format!("protect {ends} --encoder exec=absent"), 2, "no such program"),
        (format!("protect {ends} --encoder exec=./trace"), 2, "chmod +x"),
        (format!("protect {ends} --encoder rtcp --format ulpfec"), 2, "native format"),
        (format!("protect {ends} --encoder rtcp --max-bitrate 50kbit"), 2, "which is 100kbit by default"),
        (format!("protect {ends} --max-bitrate 2Mbit"), 2, "--encoder"),
        (format!("protect --listen {taken} --to 127.0.0.1:9 --encoder rtcp={taken}"), 2, "that we listen on"),
        (format!("link {ends} --loss 5"), 2, "such as 5% or 0.05"),
        (format!("link {ends} --loss 90% --burst 2"), 2, "--burst is too short"),
        ("repair --listen 127.0.0.1:0".into(), 2, "--to <ADDR>"),
        ("repair --listen ::1:5000 --to 127.0.0.1:9".into(), 2, "[2001:db8::7]:5000"),
        (format!("repair --listen :{0} --to 127.0.0.1:{0}", taken.port()), 2, "would loop"),
        (format!("repair --listen {taken} --to 127.0.0.1:9"), 1, "another program has that port"),
        (
            "repair --listen 127.0.0.1:0 --to no..such..host:9".into(),
            1,
            "cannot find the host 'no..such..host'",
        ),
        ("inspect trace".into(), 1, "trace: line 3: the type 'Q' is not I, P or B"),
        ("inspect absent".into(), 1, "absent: No such file"),
        ("inspect movie".into(), 1, "apt install ffmpeg"),
    ];
    for (line, status, words) in cases {
        let output =
            command(&format!("airmend {line}")).current_dir(folder.path()).env("PATH", "").output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), message.lines().count(), output.stdout.len()),
            (Some(status), 1, 0),
            "{line}: {message}"
        );
        assert!(message.contains(words), "{line}: {message}");
    }
}

#[test]
fn the_help_of_repair_leaves_out_what_only_protect_uses() {
    let protect = run("airmend protect --help");
    let repair = run("airmend repair --help");
    for flag in ["--policy <", "--block <", "--codec <", "--write-sdp <"] {
        assert!(protect.contains(flag) && !repair.contains(flag), "{flag}");
    }
    for flag in ["--latency <", "--format <", "--parity-type <", "--key-file <", "--flow <"] {
        assert!(repair.contains(flag), "{flag}");
    }
}
