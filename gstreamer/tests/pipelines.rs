//! The elements in real pipelines, on loopback.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::sync::{Once, mpsc};
use std::time::Duration;

use airmend_agent::{LinkConfig, Running};
use airmend_sim::{Capacity, LinkSettings, Loss};
use gst::prelude::*;

const PATIENCE: Duration = Duration::from_secs(60);
const FRAMES: usize = 90;
const DECODER: &str = "avdec_h264 max-threads=1 ! fakesink name=screen async=false";

/// A busy machine can hold up an element for a second.
const LONG_BUDGET: &str = "latency=3000";

struct Pipeline(gst::Bin);

impl Pipeline {
    fn new(line: &str) -> Self {
        static SET_UP: Once = Once::new();
        SET_UP.call_once(|| {
            gst::init().unwrap();
            gstairmend::plugin_register_static().unwrap();
        });
        Self(gst::parse::launch(line).unwrap().downcast().unwrap())
    }

    fn play(&self) {
        self.0.set_state(gst::State::Playing).unwrap();
    }

    fn element(&self, name: &str) -> gst::Element {
        self.0.by_name(name).unwrap()
    }

    /// A hash of each frame that reaches the screen.
    fn frames(&self) -> mpsc::Receiver<u64> {
        let (shown, frames) = mpsc::channel();
        self.element("screen").static_pad("sink").unwrap().add_probe(
            gst::PadProbeType::BUFFER,
            move |_, probe| {
                let mut hasher = DefaultHasher::new();
                probe.buffer().unwrap().map_readable().unwrap().hash(&mut hasher);
                _ = shown.send(hasher.finish());
                gst::PadProbeReturn::Ok
            },
        );
        frames
    }

    /// The text of the next warning or error.
    fn complaint(&self) -> String {
        let kinds = [gst::MessageType::Warning, gst::MessageType::Error];
        let message =
            self.0.bus().unwrap().timed_pop_filtered(gst::ClockTime::try_from(PATIENCE).ok(), &kinds);
        match message.expect("a complaint").view() {
            gst::MessageView::Warning(warning) => warning.error().to_string(),
            gst::MessageView::Error(error) => error.error().to_string(),
            _ => unreachable!(),
        }
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        _ = self.0.set_state(gst::State::Null);
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn take(frames: &mpsc::Receiver<u64>, count: usize) -> Vec<u64> {
    (0..count)
        .map(|index| frames.recv_timeout(PATIENCE).unwrap_or_else(|_| panic!("no frame {index}")))
        .collect()
}

/// A running viewer, its frames and its address.
fn viewer(properties: &str) -> (Pipeline, mpsc::Receiver<u64>, SocketAddr) {
    let viewer = Pipeline::new(&format!(
        "airmendsrc name=source listen=127.0.0.1:0 {properties} \
         ! application/x-rtp,media=video,encoding-name=H264,clock-rate=90000 ! rtph264depay ! {DECODER} sync=true"
    ));
    let frames = viewer.frames();
    viewer.play();
    let port = viewer.element("source").property::<u32>("port");
    (viewer, frames, loopback(port as u16))
}

/// A running camera, and the frames that a viewer should see.
fn camera(properties: &str) -> (Pipeline, mpsc::Receiver<u64>) {
    let camera = Pipeline::new(&format!(
        "videotestsrc is-live=true num-buffers={FRAMES} horizontal-speed=3 ! video/x-raw,format=I420 \
         ! x264enc tune=zerolatency ! video/x-h264,stream-format=byte-stream ! tee name=tee \
         ! queue ! rtph264pay config-interval=-1 ! airmendsink {properties}  tee. ! queue ! {DECODER}"
    ));
    let frames = camera.frames();
    camera.play();
    (camera, frames)
}

fn link(to: SocketAddr, set: impl FnOnce(&mut LinkSettings)) -> (Running, SocketAddr) {
    let mut settings = LinkSettings::default();
    set(&mut settings);
    let agent = LinkConfig::new(loopback(0), to, settings).open().unwrap();
    let address = agent.address().unwrap();
    (agent.spawn().unwrap(), address)
}

fn key_property(folder: &tempfile::TempDir, digit: &str) -> String {
    let path = folder.path().join(digit);
    std::fs::write(&path, digit.repeat(64)).unwrap();
    format!("key-file={}", path.display())
}

#[test]
fn every_frame_is_decoded_through_a_lossy_link() {
    let (viewer, shown, exit) = viewer(LONG_BUDGET);
    let (_link, entry) = link(exit, |link| link.loss = Loss::Independent(0.1));
    let (_camera, filmed) = camera(&format!("to={entry} {LONG_BUDGET}"));
    assert_eq!(take(&shown, FRAMES), take(&filmed, FRAMES));
    let stats: gst::Structure = viewer.element("source").property("stats");
    assert!(stats.get::<u64>("mended").unwrap() > 10, "{stats}");
}

#[test]
fn an_encrypted_stream_takes_a_further_path_where_the_first_is_dead() {
    let folder = tempfile::tempdir().unwrap();
    let secret = format!("{} encrypt=true {LONG_BUDGET}", key_property(&folder, "1"));
    let (_viewer, shown, exit) = viewer(&secret);
    let dead_end = UdpSocket::bind(loopback(0)).unwrap();
    let (_camera, filmed) =
        camera(&format!("to={} paths={exit},role=copy {secret}", dead_end.local_addr().unwrap()));
    let filmed = take(&filmed, FRAMES);
    assert!(filmed.contains(&take(&shown, 1)[0]));
}

/// The UDP ports that this process has bound, other tests' among them.
fn bound_ports() -> usize {
    let table = std::fs::read_to_string("/proc/self/net/udp").unwrap()
        + &std::fs::read_to_string("/proc/self/net/udp6").unwrap_or_default();
    let sockets = std::fs::read_dir("/proc/self/fd")
        .unwrap()
        .filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
    let inode = |link: std::path::PathBuf| {
        Some(link.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned())
    };
    sockets
        .filter_map(inode)
        .filter(|inode| table.lines().any(|line| line.split_whitespace().nth(9) == Some(inode)))
        .count()
}

#[test]
fn a_viewer_calls_a_sink_that_serves_and_each_has_only_its_port_on_the_link() {
    // It counts sockets, and so needs a process to itself.
    if std::env::var_os("ALONE").is_none() {
        let mut again = Command::new(std::env::current_exe().unwrap());
        return assert!(again.arg("a_viewer_calls_a_sink").env("ALONE", "1").status().unwrap().success());
    }
    let folder = tempfile::tempdir().unwrap();
    let key = format!("{} {LONG_BUDGET}", key_property(&folder, "1"));
    let address = UdpSocket::bind(loopback(0)).unwrap().local_addr().unwrap();
    let viewer = Pipeline::new(&format!(
        "airmendsrc from={address} {key} ! application/x-rtp,media=video,encoding-name=H264,clock-rate=90000 \
         ! rtph264depay ! {DECODER}"
    ));
    let shown = viewer.frames();
    // The viewer joins a running stream, whose next key frame is due only after its end.
    let (_camera, filmed) = camera(&format!("serve={address} {key}"));
    let mut filmed_frames = take(&filmed, 15);
    viewer.play();
    let shown = take(&shown, 20);
    assert_eq!(bound_ports(), 2);
    filmed_frames.extend(take(&filmed, FRAMES - 15));
    assert!(filmed_frames.windows(20).any(|frames| frames == shown));
}

#[test]
fn the_source_reports_its_budget_as_latency() {
    let (viewer, ..) = viewer("latency=250");
    let mut query = gst::query::Latency::new();
    assert!(viewer.element("source").static_pad("src").unwrap().query(&mut query));
    assert_eq!(query.result(), (true, gst::ClockTime::from_mseconds(250), None));
}

#[test]
fn a_buffer_has_the_time_of_its_arrival_however_long_the_pipeline_holds_it_up() {
    let viewer = Pipeline::new("airmendsrc name=source listen=127.0.0.1:0 ! fakesink async=false");
    let source = viewer.element("source");
    let (stamped, stamps) = mpsc::sync_channel(0);
    source.static_pad("src").unwrap().add_probe(gst::PadProbeType::BUFFER, move |_, probe| {
        _ = stamped.send(probe.buffer().unwrap().pts().unwrap());
        gst::PadProbeReturn::Ok
    });
    viewer.play();
    let (camera, to) =
        (UdpSocket::bind(loopback(0)).unwrap(), loopback(source.property::<u32>("port") as u16));
    // A busy machine can only put this off.
    let is_stamped_while_held_up = |_| {
        for datagram in [b"one", b"two"] {
            camera.send_to(datagram, to).unwrap();
        }
        let clock = source.clock().unwrap();
        _ = clock.new_single_shot_id(clock.time() + gst::ClockTime::from_mseconds(200)).wait();
        let let_go_at = source.current_running_time().unwrap();
        [(); 2].map(|()| stamps.recv_timeout(PATIENCE).unwrap())[1] < let_go_at
    };
    assert!((0..50).any(is_stamped_while_held_up));
}

#[test]
fn a_mistake_is_named_on_the_bus() {
    for (line, cause) in [
        ("fakesrc ! airmendsink", "to: write HOST:PORT"),
        ("fakesrc ! airmendsink to=127.0.0.1:9 paths=127.0.0.1:9,role=spare", "paths: 'spare' is no role"),
        ("fakesrc ! airmendsink to=127.0.0.1:9 encrypt=true", "encrypt: it needs key-file"),
        ("videotestsrc ! airmendsink to=127.0.0.1:9", "put a payloader before airmendsink"),
        (
            "airmendsrc listen=127.0.0.1:0 key-file=/nonexistent ! fakesink",
            "key-file: cannot read /nonexistent",
        ),
    ] {
        let pipeline = Pipeline::new(line);
        _ = pipeline.0.set_state(gst::State::Playing);
        let complaint = pipeline.complaint();
        assert!(complaint.contains(cause), "{line}: {complaint}");
    }

    let folder = tempfile::tempdir().unwrap();
    let (viewer, _, exit) = viewer(&key_property(&folder, "1"));
    let _camera = camera(&format!("to={exit} {}", key_property(&folder, "2")));
    while !viewer.complaint().contains("keys do not match") {}
}

struct Gateway(Child);

impl Drop for Gateway {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Runs the recipe, and returns each rate that its encoder is set to, in kbit/s.
fn gateway(camera: SocketAddr, to: SocketAddr, full_kbit: u32) -> (Gateway, mpsc::Receiver<u32>) {
    let plugin = std::env::current_exe().unwrap().with_file_name("libgstairmend.so");
    let mut child = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../recipes/gateway.sh"))
        .args([format!("udp://{camera}"), to.to_string(), full_kbit.to_string()])
        .args(["--verbose".into(), format!("--gst-plugin-load={}", plugin.display())])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let (set, rates) = mpsc::channel();
    std::thread::spawn(move || {
        let rate_in = |line: String| line.split_once("x264enc0: bitrate = ")?.1.parse().ok();
        lines.map_while(Result::ok).filter_map(rate_in).try_for_each(|rate| set.send(rate))
    });
    (Gateway(child), rates)
}

#[test]
fn the_gateway_fits_a_camera_that_takes_no_orders_to_a_dip_and_then_goes_back() {
    const FULL_KBIT: u32 = 3000;
    const DIP_KBIT: u32 = 1000;
    let (_viewer, shown, exit) = viewer("");
    // The steps repeat, so a busy machine gets further dips.
    let steps = [(0, 20e6), (5, f64::from(DIP_KBIT) * 1e3), (13, 20e6)]
        .map(|(at, rate)| (Duration::from_secs(at), rate));
    let (_link, entry) =
        link(exit, |link| link.capacity = Capacity::from_steps(&steps, Duration::from_secs(30)).ok());
    let camera_to = UdpSocket::bind(loopback(0)).unwrap().local_addr().unwrap();
    let (_gateway, rates) = gateway(camera_to, entry, FULL_KBIT);
    let camera = Pipeline::new(&format!(
        "videotestsrc is-live=true pattern=snow ! video/x-raw,format=I420,width=160,height=120 \
         ! x264enc tune=zerolatency speed-preset=ultrafast bitrate=4000 key-int-max=15 ! mpegtsmux alignment=7 \
         ! udpsink host=127.0.0.1 port={}",
        camera_to.port()
    ));
    camera.play();

    let next_rate = || rates.recv_timeout(PATIENCE).expect("a further rate");
    while next_rate() >= DIP_KBIT {}
    let shown_before = shown.try_iter().count();
    while next_rate() <= 2 * DIP_KBIT {}
    let shown_meanwhile = shown.try_iter().count();
    assert!(
        shown_before > 0 && shown_meanwhile > 0,
        "{shown_before} frames before the dip, {shown_meanwhile} in it"
    );
    take(&shown, FRAMES);
}
