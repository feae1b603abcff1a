//! ffmpeg sends H.264 through the agents and a lossy link to a second ffmpeg.

use crate::harness::*;

const FRAMES: usize = 120;

/// The hashes of the frames that the sender's clip decodes to, and of those that the player decoded.
struct Playback {
    sent: Vec<String>,
    shown: Vec<String>,
}

fn watch(format: &str, policy: &str) -> Playback {
    let folder = TempDir::new().unwrap();
    // Some frames more than are compared, which flush the player's own buffers.
    make_clip(folder.path(), "clip.ts", FRAMES + 30, "-c:v libx264 -preset veryfast -g 30 -bf 2 -b:v 1M");
    let hashes = format!("-frames:v {FRAMES} -fps_mode passthrough -f framemd5 -");
    let sent = frame_hashes(&run_in(folder.path(), &format!("ffmpeg -v error -i clip.ts {hashes}")));

    let port = free_ports(2);
    let description = format!("v=0\nc=IN IP4 127.0.0.1\nm=video {port} RTP/AVP 96\na=rtpmap:96 H264/90000\n");
    std::fs::write(folder.path().join("clip.sdp"), description).unwrap();
    let input = match format {
        "rtp" => "-protocol_whitelist file,udp,rtp -listen_timeout 8 -localaddr 127.0.0.1 -i clip.sdp".into(),
        _ => format!("-f mpegts -i udp://127.0.0.1:{port}?timeout=8000000&localaddr=127.0.0.1"),
    };
    let (_repair, repair) = relay("repair", "127.0.0.1", format!("127.0.0.1:{port}"), "--latency 1s");
    let (_link, link) = relay("link", "127.0.0.1", repair, "--loss 5%");
    let (mut protect, entrance) = relay("protect", "127.0.0.1", link, &format!("--latency 1s {policy}"));
    let mut player = command(&format!("ffmpeg -v quiet -analyzeduration 500k {input} {hashes}"));
    player.current_dir(folder.path());
    let mut player = Process::start(player);
    player.wait_for_port(port);

    if format == "mpegts" {
        send_filler_until_met(
            &mut protect,
            entrance,
            &[&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat(),
        );
    }
    let output = if format == "rtp" {
        format!("-rtpflags skip_rtcp rtp://{entrance}")
    } else {
        format!("udp://{entrance}")
    };
    run_in(folder.path(), &format!("ffmpeg -v error -re -i clip.ts -c copy -f {format} {output}"));
    Playback { sent, shown: frame_hashes(&player.finish()) }
}

fn check(format: &str) {
    if !have_ffmpeg(&["libx264"]) {
        return;
    }
    let policies = ["--policy sfec --repair 16 --max-overhead 300%", "", "--policy none"];
    let [fixed, default, none] = std::thread::scope(|scope| {
        policies.map(|policy| scope.spawn(move || watch(format, policy))).map(|run| run.join().unwrap())
    });
    assert_eq!(fixed.sent.len(), FRAMES);
    assert_eq!(fixed.shown, fixed.sent);
    assert_eq!(default.shown, default.sent);
    let intact = none.shown.iter().filter(|hash| none.sent.contains(hash)).count();
    assert!(none.shown.len() > FRAMES / 4 && intact < FRAMES / 2, "{intact} of {}", none.shown.len());
}

#[test]
fn h264_in_rtp_decodes_exactly_with_repair_and_not_without() {
    check("rtp");
}

#[test]
fn h264_in_mpeg_ts_decodes_exactly_with_repair_and_not_without() {
    check("mpegts");
}

#[test]
fn padded_mpeg_ts_arrives_byte_for_byte_through_bursts() {
    if !have_ffmpeg(&["libx264"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    make_clip(folder.path(), "clip.ts", 150, "-c:v libx264 -preset veryfast -g 30 -b:v 500k");
    let sent = record(
        folder.path(),
        "ffmpeg -v error -readrate 4 -i clip.ts -c copy -muxrate 4M -f mpegts udp://127.0.0.1:PORT?pkt_size=1316",
    );
    assert!(
        sent.iter().collect::<std::collections::HashSet<_>>().len() < sent.len() / 2,
        "most should be padding"
    );

    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (mut repair, exit) = relay("repair", "127.0.0.1", screen, "--latency 1s");
    let (_link, link) = relay("link", "127.0.0.1", exit, "--loss 15% --burst 4 --delay 2ms");
    let (mut protect, entrance) = relay("protect", "127.0.0.1", link, "--latency 1s");
    send_filler_until_met(&mut protect, entrance, b"filler");
    let total = sent.len();
    let watcher = std::thread::spawn(move || {
        std::iter::repeat_with(|| receive(&player).0)
            .filter(|bytes| bytes != b"filler")
            .take(total)
            .collect::<Vec<_>>()
    });
    for frame in sent.chunks(13) {
        for datagram in frame {
            camera.send_to(datagram, entrance).unwrap();
        }
        // The stream's own pace, not a wait for anything.
        std::thread::sleep(Duration::from_millis(33));
    }
    assert!(watcher.join().unwrap() == sent);
    let summary = parse(&repair.stop());
    assert!(count(&summary, "mended") > 50, "{summary}");
}

/// Datagrams without numbers are protected from when the agents have met, so send filler until then.
fn send_filler_until_met(protect: &mut Process, entrance: std::net::SocketAddr, filler: &[u8]) {
    let camera = socket("127.0.0.1").0;
    let mut more = 0..30;
    wait_until("the agents meet", || {
        camera.send_to(filler, entrance).unwrap();
        protect.has_said("answered") && more.next().is_none()
    });
}
