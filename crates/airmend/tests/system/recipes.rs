//! The recipes of `docs/recipes.md`, with the programs that they name.

use std::fs;
use std::path::Path;

use crate::harness::*;
use crate::site::Layout::Routed;
use crate::site::Site;
use crate::site::video::{GOP, LiveVideo};

const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../recipes");

/// Debian's own, which has its packages' modules.
const PYTHON: &str = "/usr/bin/python3";

/// For a test that allows no loss. A busy machine can hold up an agent for a second.
const PATIENT: &str = "--latency 4s";

const CAMERA: &str = "rtsp://10.0.2.2:8554/camera";
const PLAYER: &str = "ffmpeg -v error -y -threads 1 -analyzeduration 200k";
const PRINT_HASHES: &str = "-fps_mode passthrough -flush_packets 1 -f framemd5";

/// The frames of picture, and of sound, that must arrive while the air loses packets.
const JUDGED_FRAMES: usize = 2 * GOP;

fn have_python(code: &str, package: &str) -> bool {
    can_run(command(PYTHON).args(["-c", code]).output().is_ok_and(|output| output.status.success()), package)
}

fn start_agents(site: &Site, protect_flags: &str, repair_flags: &str) -> [Process; 2] {
    [
        site.agent("ap", &format!("protect --iface wlan0 {protect_flags}")),
        site.agent("sta1", &format!("repair --iface wlan1 {repair_flags}")),
    ]
}

/// The hashes in a `framemd5` file that may still be growing.
fn hashes(site: &Site, file: &str) -> Vec<String> {
    let text = fs::read_to_string(site.folder.path().join(file)).unwrap_or_default();
    frame_hashes(text.rsplit_once('\n').unwrap_or_default().0)
}

/// The packets that `repair` has recovered, over all its flows.
fn recovered(site: &Site) -> f64 {
    let status = site.status("sta1", "");
    status["flows"].as_array().unwrap().iter().map(|flow| number(&flow["counts"]["mended"])).sum()
}

/// An RTSP server on a site's camera, and the hashes of what it sends.
struct RtspCamera {
    picture: Vec<String>,
    sound: Vec<String>,
    _server: Process,
    site: Site,
}

impl RtspCamera {
    fn start() -> Option<Self> {
        if !have_python("import gi; gi.require_version('GstRtspServer', '1.0')", "gir1.2-gst-rtsp-server-1.0")
            || !have_gstreamer(&[
                "qtdemux",
                "h264parse",
                "rtph264pay",
                "aacparse",
                "rtpmp4gpay",
                "rtpbin",
                "udpsink",
                "udpsrc",
                "appsink",
                "appsrc",
            ])
            || !have_ffmpeg(&["libx264", "aac"])
            || !have(&["ffprobe"])
        {
            return None;
        }
        let site = Site::build(Routed)?;
        let folder = site.folder.path();
        // Noise that stands still makes the key frames large, and leaves the others small.
        let encoder = format!(
            "-vf noise=alls=30 -c:v libx264 -preset veryfast -qp 24 -x264-params keyint={GOP}:scenecut=0:bframes=0"
        );
        make_clip(folder, "picture.mp4", JUDGED_FRAMES, &encoder);
        let sizes = run_in(folder, "ffprobe -v error -show_entries packet=size -of csv=p=0 picture.mp4");
        let key_frame: usize = sizes.lines().next().unwrap().parse().unwrap();
        assert!(key_frame > 30 * 1400, "the key frame has only {key_frame} bytes");
        run_in(
            folder,
            "ffmpeg -v error -stream_loop -1 -i picture.mp4 -f lavfi -i anoisesrc -t 20 -c:v copy -aac_coder fast clip.mp4",
        );

        let sent =
            |input| frame_hashes(&run_in(folder, &format!("ffmpeg -v error {input} {PRINT_HASHES} -")));
        let (picture, sound) = (sent("-i picture.mp4"), sent("-i clip.mp4 -vn -c copy"));
        let mut server =
            Process::start(site.command("cam", &format!("{PYTHON} {RECIPES}/rtsp_camera.py clip.mp4")));
        server.wait_for("serving");
        Some(Self { picture, sound, _server: server, site })
    }

    /// Asserts that a player's picture and sound are the camera's, from the first frame on.
    fn assert_exact(&self, player: &mut Process, agents: &mut [Process]) {
        let site = &self.site;
        wait_until("the player has enough", || {
            assert!(!player.has_ended(), "{:?}", (player.finish(), &player.log));
            ["picture.md5", "sound.md5"].iter().all(|file| hashes(site, file).len() >= JUDGED_FRAMES)
        });
        assert!(recovered(site) > 0.0);
        let (picture, sound) = (hashes(site, "picture.md5"), hashes(site, "sound.md5"));
        let statuses: Vec<_> = agents.iter_mut().map(Process::stop).collect();
        assert_eq!(picture[..JUDGED_FRAMES], self.picture, "{statuses:#?}");
        // The server or ffmpeg may leave out what lies before the first picture.
        let is_sound_whole = self.sound.windows(JUDGED_FRAMES).any(|sent| sent == &sound[..JUDGED_FRAMES]);
        assert!(is_sound_whole, "{statuses:#?}");
    }

    fn play(&self, input: &str) -> Process {
        let picture = format!("-an {PRINT_HASHES} picture.md5");
        let sound = "-vn -c copy -bsf:a aac_adtstoasc -flush_packets 1 -f framemd5 sound.md5";
        Process::start(self.site.command("sta1", &format!("{PLAYER} {input} {picture} {sound}")))
    }

    /// Whether a new viewer's first picture is the camera's first, undamaged.
    fn is_first_key_frame_whole(&self) -> bool {
        let line =
            format!("timeout 10 {PLAYER} -rtsp_transport udp -i {CAMERA} -an -frames:v 1 {PRINT_HASHES} -");
        let output = self.site.command("sta1", &line).output().unwrap();
        frame_hashes(&String::from_utf8_lossy(&output.stdout)).first() == self.picture.first()
    }
}

#[test]
fn rtsp_camera_with_root() {
    let Some(camera) = RtspCamera::start() else { return };
    let mut agents = start_agents(&camera.site, PATIENT, PATIENT);
    // The player takes the first pair of ports for the picture and the next for the sound.
    camera.site.lose("oifname sta1 udp dport 5004 numgen inc mod 10 == 5");
    camera.site.lose("oifname sta1 udp dport 5006 numgen inc mod 10 == 5");
    let mut player = camera.play(&format!("-rtsp_transport udp -min_port 5004 -max_port 5010 -i {CAMERA}"));
    camera.assert_exact(&mut player, &mut agents);
}

#[test]
fn rtsp_camera_without_root() {
    let Some(camera) = RtspCamera::start().filter(|_| have(&["setpriv", "ss"])) else { return };
    let site = &camera.site;
    let unprivileged = format!("setpriv --bounding-set=-all --inh-caps=-all {AIRMEND}");
    let mut agents = [
        site.agent_of(&unprivileged, "sta1", &format!("repair --listen :5002 --to 127.0.0.1:5004 {PATIENT}")),
        site.agent_of(&unprivileged, "ap", &format!("protect --listen :5000 --to 10.0.1.11:5002 {PATIENT}")),
    ];
    // Only the media, which starts with the sync byte of MPEG-TS.
    site.lose("oifname sta1 udp dport 5002 @th,64,8 0x47 numgen inc mod 10 == 5");
    let mut player = camera.play("-f mpegts -i udp://127.0.0.1:5004");
    wait_until("the player listens", || site.run("sta1", "ss -Huln sport = 5004").contains(":5004"));
    let pull = format!(
        "ffmpeg -v error -analyzeduration 200k -rtsp_transport tcp -i {CAMERA} -c copy -f mpegts udp://127.0.0.1:5000?pkt_size=1316"
    );
    let _puller = Process::start(site.command("ap", &pull));
    camera.assert_exact(&mut player, &mut agents);
}

#[test]
#[ignore = "a measurement: its losses are drawn, so it can fail by chance"]
fn first_key_frames_at_random_loss() {
    let Some(camera) = RtspCamera::start() else { return };
    camera.site.lose("numgen random mod 100 < 5");
    let whole_of_20 = || (0..20).filter(|_| camera.is_first_key_frame_whole()).count();
    let without = whole_of_20();
    let _agents = start_agents(&camera.site, "", "");
    let with = whole_of_20();
    println!("whole first key frames in 20 viewings: {with} with agents, {without} without");
    assert!(with >= 19);
}

/// One end of a tunnel, at 10.0.9.`number`.
struct WireGuard {
    device: String,
    _daemon: Process,
}

impl WireGuard {
    /// Returns it with its public key.
    fn start(site: &Site, host: &str, number: u8) -> (Self, String) {
        // All namespaces share the folder of control sockets, which are named after the devices.
        let device = format!("wg{}-{number}", std::process::id());
        let daemon = Process::start(site.command(host, &format!("wireguard-go -f {device}")));
        let end = Self { device: device.clone(), _daemon: daemon };
        wait_until("WireGuard has started", || Path::new(&end.socket()).exists());
        fs::write(site.folder.path().join("key"), run("wg genkey")).unwrap();
        site.run(host, &format!("wg set {device} listen-port 51820 private-key key"));
        site.ip(host, &format!("address add 10.0.9.{number}/24 dev {device}"));
        site.ip(host, &format!("link set dev {device} up"));
        (end, site.run(host, &format!("wg show {device} public-key")))
    }

    fn socket(&self) -> String {
        format!("/run/wireguard/{}.sock", self.device)
    }
}

impl Drop for WireGuard {
    fn drop(&mut self) {
        _ = fs::remove_file(self.socket());
    }
}

#[test]
fn video_inside_wireguard() {
    if !have(&["wg", "wireguard-go"]) || !can_run(Path::new("/dev/net/tun").exists(), "/dev/net/tun") {
        return;
    }
    let Some(site) = Site::build(Routed) else { return };
    let (camera, camera_key) = WireGuard::start(&site, "cam", 1);
    let (station, station_key) = WireGuard::start(&site, "sta1", 2);
    for (host, end, key, peer) in
        [("cam", &camera, station_key, "10.0.1.11"), ("sta1", &station, camera_key, "10.0.2.2")]
    {
        site.run(
            host,
            &format!("wg set {} peer {key} endpoint {peer}:51820 allowed-ips 10.0.9.0/24", end.device),
        );
    }
    let mut agents = start_agents(&site, &format!("--flow :51820 {PATIENT}"), PATIENT);
    let video = LiveVideo::start(&site, "mpegts", "10.0.9.2", &["sta1"]);
    video.wait_for_frames(10);
    wait_until("the agents have met", || agents.iter_mut().all(|agent| agent.has_said(" agent has ")));
    site.lose("oifname sta1 udp dport 51820 numgen inc mod 10 == 5");
    video.wait_for_frames(JUDGED_FRAMES);
    assert!(recovered(&site) > 0.0);
    assert!(video.is_exact("sta1"), "{:#?}", agents.each_mut().map(Process::stop));
}

#[test]
fn webrtc_call() {
    if !have_python("import aiortc", "python3-aiortc") {
        return;
    }
    for has_agents in [true, false] {
        let Some(site) = Site::build(Routed) else { return };
        make_clip(site.folder.path(), "clip.mp4", GOP, "-c:v libx264 -preset ultrafast");
        // ICE could choose either family, and one is enough.
        site.run("cam", "sysctl -qw net.ipv6.conf.all.disable_ipv6=1");
        let _agents = has_agents.then(|| start_agents(&site, PATIENT, PATIENT));
        // Only SRTP: not STUN, DTLS or the agents' packets. The first key frame loses some too.
        site.lose("oifname sta1 udp dport != 7460 @th,64,2 2 numgen inc mod 10 == 5");
        // The viewer's NACKs, whose RTCP header is not encrypted, show whether it has missed anything.
        site.lose("iifname sta1 udp dport != 7460 @th,64,2 2 @th,72,8 205 counter udp length 0");
        let call = format!("{PYTHON} {RECIPES}/webrtc_call.py");
        let _sender = Process::start(site.command("cam", &format!("{call} clip.mp4")));
        let mut viewer = Process::start(site.command("sta1", &call));
        viewer.wait_for(&format!("decoded {JUDGED_FRAMES} frames"));
        let rules = site.run("air", "nft list ruleset");
        assert_eq!(rules.contains("counter packets 0 "), has_agents, "{rules}");
    }
}
