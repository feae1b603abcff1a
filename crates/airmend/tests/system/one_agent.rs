//! One agent, and at the other end a program that we did not write: feedback in RTCP, and RIST.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

use crate::harness::*;
use crate::site::Layout::Routed;
use crate::site::Site;

const PACKETS: u16 = 600;

/// The camera's pace, which the peers' own timers go by.
const PACKET_GAP: Duration = Duration::from_millis(3);

/// The peers wait this long for a packet, so that a busy host loses none.
const BUFFER_MS: u32 = 3000;

fn local(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

/// Carries a pair of ports in both directions, and loses one datagram in twenty of each. It loses no media packet a third
/// time, as GStreamer asks for each only once.
struct LossyLink {
    /// The even port to send to.
    port: u16,
    media_lost: Arc<AtomicUsize>,
    replies: Arc<AtomicUsize>,
    is_open: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl LossyLink {
    fn to(ports: [u16; 2]) -> Self {
        let port = free_ports(2);
        let mut link = Self {
            port,
            media_lost: Arc::default(),
            replies: Arc::default(),
            is_open: Arc::new(true.into()),
            threads: Vec::new(),
        };
        for (offset, to) in (0..).zip(ports) {
            let socket = UdpSocket::bind(local(port + offset)).unwrap();
            socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
            rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20).unwrap();
            let (is_open, media_lost) = (link.is_open.clone(), link.media_lost.clone());
            let replies = link.replies.clone();
            link.threads.push(thread::spawn(move || {
                let mut buffer = [0; 2048];
                let mut upstream = None;
                let mut counts = [0; 2];
                let mut lost_numbers = Vec::new();
                while is_open.load(Ordering::Relaxed) {
                    let Ok((len, from)) = socket.recv_from(&mut buffer) else { continue };
                    let is_reply = from == local(to);
                    upstream = if is_reply { upstream } else { Some(from) };
                    counts[usize::from(is_reply)] += 1;
                    // Some come in pairs. No receiver can know of a loss before its first packet.
                    let is_unlucky = [17, 41, 42, 68, 99].contains(&(counts[usize::from(is_reply)] % 100));
                    let number = (offset == 0 && !is_reply).then(|| sequence_of(&buffer));
                    if is_unlucky && lost_numbers.iter().filter(|&&lost| Some(lost) == number).count() < 2 {
                        lost_numbers.extend(number);
                        media_lost.fetch_add(number.is_some().into(), Ordering::Relaxed);
                    } else if let Some(next) = if is_reply { upstream } else { Some(local(to)) } {
                        socket.send_to(&buffer[..len], next).unwrap();
                        replies.fetch_add(is_reply.into(), Ordering::Relaxed);
                    }
                }
            }));
        }
        link
    }

    /// Waits until the two ends have been talking for some time.
    fn wait_for_replies(&self) {
        wait_until("the receiver answers", || self.replies.load(Ordering::Relaxed) >= 4);
    }

    fn to_pair(port: u16) -> Self {
        Self::to([port, port + 1])
    }
}

impl Drop for LossyLink {
    fn drop(&mut self) {
        self.is_open.store(false, Ordering::Relaxed);
        for thread in self.threads.drain(..) {
            _ = thread.join();
        }
    }
}

/// Seven packets of MPEG-TS that tell their place in the stream.
fn transport_stream(index: u16) -> Vec<u8> {
    [&[0x47, 0x01, 0x00, 0x10][..], &index.to_be_bytes(), &[index as u8; 182]].concat().repeat(7)
}

/// The same in RTP, with numbers that wrap and with timestamps that keep the camera's pace.
fn in_rtp(index: u16) -> Vec<u8> {
    let timestamp = u32::from(index) * 90 * PACKET_GAP.as_millis() as u32;
    let sequence = index.wrapping_sub(200);
    [&[0x80, 33][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), b"cam0", &transport_stream(index)]
        .concat()
}

/// Sends the stream to `to`, and asserts that the player gets all of it in order, with `played` as each datagram.
fn assert_whole(
    to: SocketAddr,
    sent: fn(u16) -> Vec<u8>,
    link: &LossyLink,
    player: &UdpSocket,
    played: fn(u16) -> Vec<u8>,
) {
    let camera = socket("127.0.0.1").0;
    let start = std::time::Instant::now();
    for index in 0..PACKETS {
        // If the camera fell behind its own timestamps, GStreamer would ask for every packet.
        thread::sleep((PACKET_GAP * index.into()).saturating_sub(start.elapsed()));
        camera.send_to(&sent(index), to).unwrap();
    }
    for index in 0..PACKETS {
        let (datagram, _) = receive(player);
        assert!(datagram == played(index), "datagram {index} starts with {:02x?}", &datagram[..20]);
    }
    assert!(link.media_lost.load(Ordering::Relaxed) >= usize::from(PACKETS) / 20);
}

fn gstreamer(pipeline: &str, ports: &[u16]) -> Process {
    let process = Process::start(command(&format!("gst-launch-1.0 {pipeline}")));
    for &port in ports {
        process.wait_for_port(port);
    }
    process
}

const CAPS: &str = "caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=MP2T,payload=33";

fn sink(port: u16) -> String {
    format!("udpsink host=127.0.0.1 port={port} sync=false async=false")
}

fn rist_repair(to: SocketAddr) -> (Process, u16) {
    let port = free_ports(2);
    let line =
        format!("airmend repair --json --listen 127.0.0.1:{port} --to {to} --format rist --latency 5s");
    let mut agent = Process::start(command(&line));
    agent.wait_for(" -> ");
    (agent, port)
}

#[test]
fn protect_alone_mends_a_stream_for_rtpbin() {
    if !have_gstreamer(&["rtpbin", "udpsrc", "udpsink"]) {
        return;
    }
    let port = free_ports(2);
    let (player, to) = socket("127.0.0.1");
    let link = LossyLink::to_pair(port);
    let flags = format!("--feedback rtcp --latency {BUFFER_MS}ms --rtcp-listen 127.0.0.1:{}", port + 1);
    let (mut agent, address) = relay("protect", "127.0.0.1", local(link.port), &flags);
    let _rtpbin = gstreamer(
        &format!(
            "rtpbin name=bin do-retransmission=true rtp-profile=avpf latency={BUFFER_MS} \
             udpsrc address=127.0.0.1 port={port} {CAPS} ! bin.recv_rtp_sink_0 bin. ! application/x-rtp ! {} \
             bin.send_rtcp_src_0 ! {}",
            sink(to.port()),
            sink(link.port + 1),
        ),
        &[port],
    );
    assert_whole(address, in_rtp, &link, &player, in_rtp);
    let status = parse(&agent.stop());
    assert_eq!(count(&status, "added_packets"), count(&status, "resent"), "{status}");
}

#[test]
fn repair_alone_mends_a_stream_from_rtpbin() {
    if !have_gstreamer(&["rtpbin", "rtprtxqueue", "udpsrc", "udpsink"]) {
        return;
    }
    let port = free_ports(2);
    let (player, to) = socket("127.0.0.1");
    let repair_port = free_ports(1);
    let link = LossyLink::to([repair_port, port + 1]);
    let mut agent = Process::start(command(&format!(
        "airmend repair --listen 127.0.0.1:{repair_port} --to {to} --feedback rtcp --latency 5s --rtcp-to 127.0.0.1:{}",
        link.port + 1
    )));
    agent.wait_for(" -> ");
    let _rtpbin = gstreamer(
        &format!(
            "rtpbin name=bin rtp-profile=avpf udpsrc address=127.0.0.1 port={port} {CAPS} ! \
             rtprtxqueue max-size-packets=1000 ! bin.send_rtp_sink_0 bin.send_rtp_src_0 ! {} \
             udpsrc address=127.0.0.1 port={} ! bin.recv_rtcp_sink_0",
            sink(link.port),
            port + 1
        ),
        &[port, port + 1],
    );
    assert_whole(local(port), in_rtp, &link, &player, in_rtp);
}

#[test]
fn protect_says_that_ristreceiver_takes_only_mpeg_ts() {
    if !have(&["ristreceiver"]) {
        return;
    }
    let port = free_ports(2);
    let (_player, to) = socket("127.0.0.1");
    let _receiver =
        Process::start(command(&format!("ristreceiver -p 0 -i rist://@127.0.0.1:{port} -o udp://{to}")));
    let (mut agent, address) = relay("protect", "127.0.0.1", local(port), "--format rist");
    let (camera, _) = socket("127.0.0.1");
    let mut frames = (0..).map(|sequence| h264_frame(sequence, H264_REFERENCE_SLICE));
    wait_until("it names the cause", || {
        camera.send_to(&frames.next().unwrap(), address).unwrap();
        agent.has_said("the receiver is librist")
    });
}

#[test]
fn protect_alone_mends_a_stream_for_ristreceiver() {
    if !have(&["ristreceiver"]) {
        return;
    }
    for sent in [transport_stream, in_rtp] {
        let port = free_ports(2);
        let (player, to) = socket("127.0.0.1");
        let link = LossyLink::to_pair(port);
        let line = format!("ristreceiver -p 0 -i rist://@127.0.0.1:{port}?buffer={BUFFER_MS} -o udp://{to}");
        let _receiver = Process::start(command(&line));
        let (_agent, address) = relay("protect", "127.0.0.1", local(link.port), "--format rist --latency 5s");
        link.wait_for_replies();
        assert_whole(address, sent, &link, &player, transport_stream);
    }
}

#[test]
fn repair_alone_mends_a_stream_from_ristsender() {
    if !have(&["ristsender"]) {
        return;
    }
    let (player, to) = socket("127.0.0.1");
    let (mut agent, port) = rist_repair(to);
    let link = LossyLink::to_pair(port);
    let input = free_ports(1);
    let line = format!(
        "ristsender -p 0 -i udp://127.0.0.1:{input} -o rist://127.0.0.1:{}?buffer={BUFFER_MS}",
        link.port
    );
    let mut sender = Process::start(command(&line));
    sender.wait_for("receiver name is now");
    sender.wait_for_port(input);
    assert_whole(local(input), transport_stream, &link, &player, transport_stream);
    assert!(count(&parse(&agent.stop()), "mended") >= u64::from(PACKETS) / 25);
}

#[test]
fn protect_alone_mends_a_stream_for_ristsrc() {
    if !have_gstreamer(&["ristsrc", "rtpbin", "rtpmp2tdepay", "udpsrc", "udpsink"]) {
        return;
    }
    // For these numbers it leaves the header off its NACKs.
    let awkward =
        |index| [&in_rtp(index)[..2], &(0xa100 + index).to_be_bytes(), &in_rtp(index)[4..]].concat();
    for sent in [transport_stream, awkward] {
        let port = free_ports(2);
        let (player, to) = socket("127.0.0.1");
        let link = LossyLink::to_pair(port);
        let _source = gstreamer(
            &format!(
                "ristsrc address=127.0.0.1 port={port} receiver-buffer={BUFFER_MS} ! rtpmp2tdepay ! {}",
                sink(to.port())
            ),
            &[port, port + 1],
        );
        let (_agent, address) = relay("protect", "127.0.0.1", local(link.port), "--format rist --latency 5s");
        assert_whole(address, sent, &link, &player, transport_stream);
    }
}

#[test]
fn repair_alone_mends_a_stream_from_ristsink() {
    if !have_gstreamer(&["ristsink", "rtpbin", "udpsrc", "udpsink"]) {
        return;
    }
    let (player, to) = socket("127.0.0.1");
    let (_agent, port) = rist_repair(to);
    let link = LossyLink::to_pair(port);
    let input = free_ports(1);
    let _sink = gstreamer(
        &format!(
            "udpsrc address=127.0.0.1 port={input} {CAPS},ssrc=(uint){} ! \
             ristsink address=127.0.0.1 port={} sender-buffer={BUFFER_MS}",
            u32::from_be_bytes(*b"cam0"),
            link.port
        ),
        &[input],
    );
    assert_whole(local(input), in_rtp, &link, &player, transport_stream);
}

#[test]
fn on_an_interface_a_copy_comes_from_the_cameras_own_port() {
    let Some(site) = Site::build(Routed) else { return };
    let camera = site.socket("cam", "10.0.2.2:0");
    let player = site.socket("sta1", "10.0.1.11:5004");
    player.connect(camera.local_addr().unwrap()).unwrap();
    let _agent = site.agent("ap", "protect --iface wlan0 --flow :5004 --feedback rtcp --latency 5s");
    let sources = || site.status("ap", "")["flows"][0]["counts"]["sources"].as_u64();
    for index in 0..10 {
        camera.send_to(&in_rtp(index), "10.0.1.11:5004").unwrap();
        receive(&player);
    }
    wait_until("the agent has seen the stream", || sources() == Some(10));
    player.send(&[&[0x81, 205, 0, 3][..], b"play", b"cam0", &in_rtp(5)[2..4], &[0, 2]].concat()).unwrap();
    assert_eq!([receive(&player).0, receive(&player).0], [in_rtp(5), in_rtp(7)]);
    assert_eq!(sources(), Some(10));
}

/// The fields that Wireshark finds in one RTCP packet. It must find nothing amiss.
fn dissect(packet: Vec<u8>, fields: &str) -> String {
    let folder = TempDir::new().unwrap();
    write_capture(folder.path(), "rtcp.pcap", &[packet], 5005);
    let fields: String = fields.split(' ').map(|name| format!(" -e rtcp.{name}")).collect();
    let line = format!("tshark -r rtcp.pcap -d udp.port==5005,rtcp -Y !_ws.expert -T fields{fields}");
    run_in(folder.path(), &line).trim_end().replace('\t', " ")
}

fn receive_with(socket: &UdpSocket, packet_type: u8) -> Vec<u8> {
    let has_type =
        |packet: &Vec<u8>| packet.chunks(4).any(|word| word[0] >> 5 == 4 && word[1] == packet_type);
    std::iter::repeat_with(|| receive(socket).0).find(has_type).unwrap()
}

#[test]
fn wireshark_reads_our_nacks_and_run_lengths() {
    if !have(&["tshark", "text2pcap"]) {
        return;
    }
    let (_player, to) = socket("127.0.0.1");
    let (agent, address) = relay("repair", "127.0.0.1", to, "--feedback rtcp --latency 5s");
    let camera = socket("127.0.0.1").0;
    // It reads these as one batch, and so tells of them in one packet.
    let send = |sequences: &[u16]| {
        agent.signal(Signal::STOP);
        for &sequence in sequences {
            camera.send_to(&rtp(sequence, 1000), address).unwrap();
        }
        agent.signal(Signal::CONT);
    };
    send(&[100, 101, 103, 106]);
    let fields =
        "pt ssrc.ext_high sdes.type rtpfb.fmt mediassrc rtpfb.nack_pid rtpfb.nack_blp xr.beginseq xr.endseq";
    let first = dissect(receive_with(&camera, 205), fields);
    assert_eq!(first, "201,202,207,207,205 106 1,6,0 1 0x73737263 102,104,105 0x0006 100 102");

    send(&[102, 104, 105]);
    let second = dissect(receive_with(&camera, 207), "xr.bt xr.beginseq xr.endseq xr.chunk.bit_vector");
    assert_eq!(second, format!("1,10 102 107 {}", 0b010_0100_0000_0000));
}

#[test]
fn wireshark_reads_our_rist_reports_and_echoes() {
    if !have(&["tshark", "text2pcap"]) {
        return;
    }
    let port = free_ports(2);
    let [media, rtcp] = [port, port + 1].map(|port| UdpSocket::bind(local(port)).unwrap());
    rtcp.set_read_timeout(Some(PATIENCE)).unwrap();
    let (_agent, address) = relay("protect", "127.0.0.1", local(port), "--format rist");
    socket("127.0.0.1").0.send_to(&transport_stream(0), address).unwrap();
    let (wrapped, sender) = receive(&media);
    assert_eq!(
        (&wrapped[..2], wrapped[11] % 2, &wrapped[12..]),
        (&[0x80, 33][..], 0, &transport_stream(0)[..])
    );

    rtcp.send_to(&[&[0x82, 204, 0, 5][..], b"playRIST", &[7; 8], &[0; 4]].concat(), sender).unwrap();
    let fields = "pt sender.packetcount sender.octetcount app.subtype app.name app.data";
    assert_eq!(
        dissect(receive_with(&rtcp, 204), fields),
        "200,202,204 1 1316 3 RIST 070707070707070700000000"
    );
}

#[test]
fn what_rist_and_rtcp_cannot_do_is_refused_with_its_cause() {
    for (flags, cause) in [
        ("protect --listen :0 --to 127.0.0.1:5001 --format rist", "even port"),
        ("repair --listen :5001 --to 127.0.0.1:9 --format rist", "even port"),
        ("protect --iface lo --format rist", "for relays"),
        ("repair --iface lo --feedback rtcp", "for relays"),
        ("protect --listen :0 --to 127.0.0.1:5000 --feedback rtcp --format ulpfec", "standard parity"),
        ("protect --listen :0 --to 127.0.0.1:5000 --renumber", "--format ulpfec"),
        ("repair --listen :0 --to 127.0.0.1:9 --rtcp-to 127.0.0.1:7", "--feedback rtcp"),
    ] {
        let output = command(&format!("airmend {flags}")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause), "{flags}: {said}");
    }
}
