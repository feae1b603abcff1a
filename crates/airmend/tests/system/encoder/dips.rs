//! Links that carry less than the camera sends.

use std::collections::HashSet;
use std::net::SocketAddr;

use super::Camera;
use super::rtcp::remb_rate;
use crate::harness::*;

const RECIPE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../recipes/gstreamer_camera.py");

/// Seconds and Mbit/s. Unsteered, the stream would overflow the link's queue for most of the dip.
const DIP: &str = "0 10\n2 1\n6 10\n600 10\n";

const H264: &str = "video/x-h264,stream-format=byte-stream";

/// Starts a link of this capacity, and returns it with its address.
fn slow_link(folder: &TempDir, capacity: &str, to: SocketAddr) -> (Process, SocketAddr) {
    let file = folder.path().join("capacity.txt");
    std::fs::write(&file, capacity).unwrap();
    relay("link", "127.0.0.1", to, &format!("--capacity {} --queue 100", file.display()))
}

/// Runs `test` on a `protect` with these flags, whose link carries 100 kbit/s.
fn behind_a_slow_link(flags: &str, test: impl FnOnce(Process, Camera)) {
    let folder = TempDir::new().unwrap();
    let (_player, screen) = socket("127.0.0.1");
    let (_repair, exit) = relay("repair", "127.0.0.1", screen, "");
    let (_link, link) = slow_link(&folder, "0 0.1\n600 0.1\n", exit);
    let (protect, entrance) = relay("protect", "127.0.0.1", link, flags);
    test(protect, Camera::new(socket("127.0.0.1").0, entrance));
}

#[test]
fn without_the_flag_the_status_shows_what_would_fit_and_the_camera_hears_nothing() {
    behind_a_slow_link("--status 0", |mut protect, mut camera| {
        let server = status_server(&mut protect);
        wait_until("the rates are known", || {
            for _ in 0..3 {
                camera.send_frame();
            }
            let flow = &get_status(server)["flows"][0];
            flow["media_bps"].is_u64() && flow["fitting_bps"].as_u64().is_some_and(|rate| rate < 100_000)
        });
        assert!(get(server, "/metrics").contains("airmend_fitting_bits_per_second{"));
        assert!(get(server, "/").contains("kbit/s would fit"));
        assert!(parse(&protect.stop())["flows"][0]["target_bps"].is_null());
        assert_eq!(receive_pending(&camera.socket), []);
    });
}

#[test]
fn shedding_says_so_where_no_key_frames_let_it_help() {
    behind_a_slow_link("--shed", |mut protect, mut camera| {
        wait_until("it says that it cannot help", || {
            for _ in 0..3 {
                camera.send_frame();
            }
            protect.has_said("the link is too slow, and only disposable frames can be dropped")
        });
        assert!(!protect.has_said("being fitted"), "{:#?}", protect.log);
    });
}

#[test]
fn the_full_rate_comes_back_when_the_flow_is_switched_off_or_the_agent_stops() {
    let folder = TempDir::new().unwrap();
    let control = format!("--control {}", folder.path().join("control").display());
    let flags = format!("{control} --encoder rtcp --min-bitrate 200kbit --max-bitrate 1Mbit");
    behind_a_slow_link(&flags, |mut protect, mut camera| {
        let last_rate = |camera: &Camera| {
            receive_pending(&camera.socket).iter().rev().find_map(|(packet, _)| remb_rate(packet))
        };
        let overload = |camera: &mut Camera| {
            wait_until("the least is asked for", || {
                for _ in 0..3 {
                    camera.send_frame();
                }
                last_rate(camera) == Some(200_000)
            });
        };
        overload(&mut camera);
        run(&format!("airmend status {control} --off {}", camera.to));
        assert_eq!(last_rate(&camera), Some(1_000_000));
        run(&format!("airmend status {control} --on {}", camera.to));
        overload(&mut camera);
        protect.stop();
        assert_eq!(last_rate(&camera), Some(1_000_000));
    });
}

/// x264 is steered by the recipe that we ship.
#[test]
fn a_real_encoder_follows_a_dip_and_gets_its_rate_back() {
    let elements = ["videotestsrc", "x264enc", "rtph264pay", "rtph264depay", "udpsink", "udpsrc"];
    let recipe_runs = || {
        let line = format!("{RECIPE} videotestsrc num-buffers=1 ! x264enc name=encoder ! fakesink");
        command(&line).output().is_ok_and(|output| output.status.success())
    };
    if !have_ffmpeg(&["libx264"])
        || !have_gstreamer(&elements)
        || !can_run(recipe_runs(), "python3-gi and gir1.2-gstreamer-1.0")
    {
        return;
    }
    let folder = TempDir::new().unwrap();
    let start = |mut command: std::process::Command| {
        command.current_dir(folder.path());
        Process::start(command)
    };

    let entrance = free_ports(2);
    let screen = entrance + 1;
    let mut player = start(command(&format!(
        "gst-launch-1.0 -e udpsrc address=127.0.0.1 port={screen} buffer-size=2000000 \
         caps=application/x-rtp,clock-rate=90000,encoding-name=H264 ! rtph264depay ! {H264} ! filesink location=shown.264"
    )));
    player.wait_for_port(screen);
    let (_repair, exit) = relay("repair", "127.0.0.1", format!("127.0.0.1:{screen}"), "--latency 200ms");
    let (_link, link) = slow_link(&folder, DIP, exit);
    let mut line = command(&format!(
        "airmend protect --json --status 0 --listen 127.0.0.1:{entrance} --to {link} --latency 200ms --max-bitrate 3Mbit"
    ));
    line.arg(format!(
        "--encoder=exec='{RECIPE}' videotestsrc is-live=true horizontal-speed=2 \
         ! video/x-raw,format=I420,width=640,height=360,framerate=30/1 \
         ! x264enc name=encoder tune=zerolatency speed-preset=ultrafast bitrate=3000 key-int-max=60 vbv-buf-capacity=200 \
         ! {H264} ! tee name=copy ! queue ! filesink location=sent.264 \
         copy. ! queue ! rtph264pay ! udpsink host=127.0.0.1 port={entrance} sync=false"
    ));
    let mut protect = start(line);
    let server = status_server(&mut protect);

    let target = || get_status(server)["flows"][0]["target_bps"].as_u64();
    wait_until("the dip is noticed", || target().is_some_and(|rate| rate < 1_000_000));
    // A busy machine can look like a dip too, before the real one.
    wait_until("the dip is over", || number(&get_status(server)["uptime_seconds"]) > 6.0);
    wait_until("the encoder has its rate back", || target() == Some(3_000_000));
    let summary = parse(&protect.stop());
    player.signal(Signal::INT);
    player.finish();

    let decode = |file: &str| {
        frame_hashes(&run_in(
            folder.path(),
            &format!("ffmpeg -v quiet -i {file} -fps_mode passthrough -f framemd5 -"),
        ))
    };
    let sent = decode("sent.264");
    let shown: HashSet<_> = decode("shown.264").into_iter().collect();
    let intact = sent.iter().filter(|hash| shown.contains(*hash)).count();
    assert!(sent.len() > 100 && intact * 10 > sent.len() * 8, "{intact} of {}: {summary}", sent.len());
}
