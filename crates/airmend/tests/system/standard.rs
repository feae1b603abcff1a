//! Standard parity against programs that we did not write. The test is the link, so it knows what is lost.

use std::fs;
use std::net::UdpSocket;

use crate::harness::*;

/// Lost from each matrix of 5 by 5: a burst that needs the columns, and a packet that first needs its row.
const LOST: [usize; 5] = [6, 7, 8, 9, 16];

const PAYLOADER: &str = "videotestsrc num-buffers=12 pattern=snow ! video/x-raw,width=80,height=60,format=RGB ! \
                         rtpvrawpay pt=100 mtu=1200 seqnum-offset=65480";

/// The packets of a stream and of its parity. ulpfec's come to the port of the columns.
struct Recording {
    media: Vec<Vec<u8>>,
    columns: Vec<Vec<u8>>,
    rows: Vec<Vec<u8>>,
}

impl Recording {
    /// Keeps the first four matrices of 5 by 5.
    fn keep_four_matrices(&mut self) {
        self.media.truncate(100);
        self.columns.truncate(20);
        self.rows.truncate(20);
    }
}

/// Listens on a stream's port and on those of its parity.
struct Recorder {
    port: u16,
    media: UdpSocket,
    columns: UdpSocket,
    rows: UdpSocket,
}

impl Recorder {
    fn open() -> Self {
        let port = free_ports(5);
        let bind = |offset| {
            let socket = UdpSocket::bind(("127.0.0.1", port + offset)).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            rustix::net::sockopt::set_socket_recv_buffer_size(&socket, 4 << 20).unwrap();
            socket
        };
        Self { port, media: bind(0), columns: bind(2), rows: bind(4) }
    }

    /// What comes while `send` runs.
    fn record(&self, send: impl FnOnce()) -> Recording {
        let sockets = [&self.media, &self.columns, &self.rows];
        std::thread::scope(|scope| {
            let readers = sockets.map(|socket| {
                scope.spawn(move || {
                    std::iter::repeat_with(|| receive(socket).0).take_while(|bytes| bytes != b"end").collect()
                })
            });
            send();
            for socket in sockets {
                socket.send_to(b"end", socket.local_addr().unwrap()).unwrap();
            }
            let [media, columns, rows] = readers.map(|reader| reader.join().unwrap());
            Recording { media, columns, rows }
        })
    }
}

/// What `protect` makes of these media packets.
fn protect(flags: &str, media: &[Vec<u8>]) -> (Recording, Process) {
    let recorder = Recorder::open();
    let (mut agent, address) = relay("protect", "127.0.0.1", format!("127.0.0.1:{}", recorder.port), flags);
    let camera = socket("127.0.0.1").0;
    for packet in media {
        camera.send_to(packet, address).unwrap();
        assert_eq!(&receive(&recorder.media).0, packet);
    }
    let parity = recorder.record(|| _ = agent.stop());
    (Recording { media: media.to_vec(), ..parity }, agent)
}

/// Plays a recording to `port` without the lost packets, and returns what the player gets.
fn replay(
    recording: &Recording,
    port: u16,
    is_lost: impl Fn(usize) -> bool,
    player: &UdpSocket,
) -> Vec<Vec<u8>> {
    let link = socket("127.0.0.1").0;
    for (index, packet) in recording.media.iter().enumerate() {
        if !is_lost(index) {
            link.send_to(packet, ("127.0.0.1", port)).unwrap();
        }
    }
    for (offset, parity) in [(2, &recording.columns), (4, &recording.rows)] {
        for packet in parity {
            link.send_to(packet, ("127.0.0.1", port + offset)).unwrap();
        }
    }
    recording.media.iter().map(|_| receive(player).0).collect()
}

fn assert_repair_recovers(flags: &str, recording: &Recording, is_lost: impl Fn(usize) -> bool) {
    let port = free_ports(5);
    let (player, to) = socket("127.0.0.1");
    let mut agent = Process::start(command(&format!(
        "airmend repair --json --listen 127.0.0.1:{port} --to {to} --latency 5s {flags}"
    )));
    agent.wait_for(" -> ");
    assert!(replay(recording, port, &is_lost, &player) == recording.media);
    let lost = (0..recording.media.len()).filter(|&index| is_lost(index)).count();
    assert!(count(&parse(&agent.stop()), "mended") >= lost as u64);
}

fn in_three_matrices(index: usize) -> bool {
    index < 75 && LOST.contains(&(index % 25))
}

#[test]
fn gstreamer_recovers_from_our_st2022_and_gives_what_it_recovers_ssrc_0() {
    if !have_gstreamer(&["rtpst2022-1-fecdec", "udpsrc", "udpsink"]) {
        return;
    }
    for ssrc in [[0; 4], *b"ssrc"] {
        let packet = |index: u16| {
            [
                &[0x80, 33][..],
                &index.wrapping_sub(40).to_be_bytes(),
                &[0, 0, 0, index as u8],
                &ssrc,
                &vec![index as u8; 188 * (1 + usize::from(index) % 3)],
            ]
            .concat()
        };
        let (recording, _) =
            protect("--format st2022-1 --matrix 5x5", &(0..75).map(packet).collect::<Vec<_>>());
        let port = free_ports(5);
        let (player, to) = socket("127.0.0.1");
        let input = |offset, pad| {
            format!("udpsrc address=127.0.0.1 port={} caps=application/x-rtp ! d.{pad}", port + offset)
        };
        let gstreamer = Process::start(command(&format!(
            "gst-launch-1.0 rtpst2022-1-fecdec name=d size-time=60000000000 ! udpsink host=127.0.0.1 port={} sync=false async=false {} {} {}",
            to.port(),
            input(0, "sink"),
            input(2, "fec_0"),
            input(4, "fec_1"),
        )));
        for offset in [0, 2, 4] {
            gstreamer.wait_for_port(port + offset);
        }
        // It reads each port on a thread of its own, so parity is sent only once the media have come through.
        let link = socket("127.0.0.1").0;
        let mut played = Vec::new();
        for (_, packet) in recording.media.iter().enumerate().filter(|(index, _)| !in_three_matrices(*index))
        {
            link.send_to(packet, ("127.0.0.1", port)).unwrap();
            played.push(receive(&player).0);
        }
        for (offset, packets) in [(4, &recording.rows), (2, &recording.columns)] {
            for packet in packets {
                link.send_to(packet, ("127.0.0.1", port + offset)).unwrap();
            }
        }
        while played.len() < 75 {
            let (packet, _) = receive(&player);
            if !played.contains(&packet) {
                played.push(packet);
            }
        }
        played.sort_by_key(|packet| sequence_of(packet).wrapping_add(40));
        let mut expected = recording.media.clone();
        for index in (0..75).filter(|&index| in_three_matrices(index)) {
            expected[index][8..12].fill(0);
        }
        assert!(played == expected);
    }
}

#[test]
fn we_recover_from_ffmpegs_st2022_across_a_wrap() {
    if !have_ffmpeg(&["mpeg2video"]) {
        return;
    }
    let recorder = Recorder::open();
    let mut recording = recorder.record(|| {
        run(&format!(
            "ffmpeg -v error -f lavfi -i testsrc2=size=320x240:rate=30 -frames:v 30 -c:v mpeg2video -q:v 2 -f rtp_mpegts \
             -rtp_muxer_options seq=65500 -fec prompeg=l=5:d=5 rtp://127.0.0.1:{}", recorder.port
        ));
    });
    assert!(recording.media.len() > 125 && sequence_of(&recording.media[50]) < 100);
    recording.keep_four_matrices();
    assert_repair_recovers("--format st2022-1", &recording, in_three_matrices);
}

#[test]
fn we_recover_from_gstreamers_st2022_across_a_wrap() {
    if !have_gstreamer(&["videotestsrc", "rtpvrawpay", "rtpst2022-1-fecenc", "udpsink"]) {
        return;
    }
    let recorder = Recorder::open();
    let output = |pad, offset| {
        format!("e.{pad} ! udpsink host=127.0.0.1 port={} sync=false async=false", recorder.port + offset)
    };
    let line = format!(
        "gst-launch-1.0 {PAYLOADER} ssrc=0 ! rtpst2022-1-fecenc name=e columns=5 rows=5 {} {} {}",
        output("src", 0),
        output("fec_0", 2),
        output("fec_1", 4)
    );
    let mut recording = recorder.record(|| _ = run(&line));
    assert!(sequence_of(&recording.media[70]) < 100);
    recording.keep_four_matrices();
    assert_repair_recovers("--format st2022-1", &recording, in_three_matrices);
}

#[test]
fn we_recover_from_gstreamers_ulpfec_among_the_media() {
    if !have_gstreamer(&["videotestsrc", "rtpvrawpay", "rtpulpfecenc", "udpsink"]) {
        return;
    }
    let recorder = Recorder::open();
    let line = format!(
        "gst-launch-1.0 {PAYLOADER} ! rtpulpfecenc pt=122 percentage=30 ! udpsink host=127.0.0.1 port={} sync=false",
        recorder.port
    );
    let recording = recorder.record(|| _ = run(&line));
    // The first packet after each run of parity, which is the first of a frame.
    let is_parity = |index: usize| recording.media[index][1] & 0x7f == 122;
    let is_lost = |index| index > 0 && is_parity(index - 1) && !is_parity(index);
    assert!((0..recording.media.len()).filter(|&index| is_lost(index)).count() > 8);
    assert_repair_recovers("--format ulpfec --parity-type 122", &recording, is_lost);
}

/// What GStreamer's decoder hands on, less the first four bytes of each packet, where it puts numbers of its own.
fn through_gstreamers_ulpfec(packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let folder = TempDir::new().unwrap();
    let framed =
        packets.iter().flat_map(|packet| [&(packet.len() as u16).to_be_bytes()[..], packet].concat());
    fs::write(folder.path().join("in"), framed.collect::<Vec<_>>()).unwrap();
    let ssrc = u32::from_be_bytes(*b"ssrc");
    run_in(
        folder.path(),
        &format!(
            "gst-launch-1.0 filesrc location=in do-timestamp=true blocksize=1000000 ! \
             application/x-rtp-stream,media=video,clock-rate=90000,payload=96,ssrc=(uint){ssrc} ! rtpstreamdepay ! \
             rtpstorage size-time=60000000000 ! rtpjitterbuffer do-lost=true mode=none latency=3000 ! \
             rtpulpfecdec pt=127 ! rtpstreampay ! filesink location=out"
        ),
    );
    let output = fs::read(folder.path().join("out")).unwrap();
    let mut rest = &output[..];
    let mut played = Vec::new();
    while let Some((&len, after)) = rest.split_first_chunk() {
        let (packet, after) = after.split_at(u16::from_be_bytes(len).into());
        played.push(packet[4..].to_vec());
        rest = after;
    }
    played
}

#[test]
fn gstreamer_recovers_from_our_ulpfec_once_it_is_numbered_among_the_media() {
    if !have_gstreamer(&["rtpstreamdepay", "rtpstorage", "rtpjitterbuffer", "rtpulpfecdec", "rtpstreampay"]) {
        return;
    }
    // Frames of six packets, each with a marker on its last.
    let packet = |index: u16| {
        let mut packet = rtp(index.wrapping_sub(20), 100 + usize::from(index));
        packet[1] |= if index % 6 == 5 { 0x80 } else { 0 };
        packet[7] = (index / 6) as u8;
        packet
    };
    let media: Vec<_> = (0..60).map(packet).collect();
    let recorder = Recorder::open();
    let flags = "--format ulpfec --renumber --block 4 --latency 5s";
    let (mut agent, address) = relay("protect", "127.0.0.1", format!("127.0.0.1:{}", recorder.port), flags);
    let camera = socket("127.0.0.1").0;
    let mut sent = Vec::new();
    for packet in &media {
        camera.send_to(packet, address).unwrap();
        while sent.last().is_none_or(|last: &Vec<u8>| last[4..] != packet[4..]) {
            sent.push(receive(&recorder.media).0);
        }
    }
    sent.extend(recorder.record(|| _ = agent.stop()).media);

    let is_parity = |packet: &[u8]| packet[1] == 127;
    for pair in sent.windows(2) {
        assert_eq!(sequence_of(&pair[1]), sequence_of(&pair[0]).wrapping_add(1));
        assert!(
            !is_parity(&pair[1]) || is_parity(&pair[0]) || pair[0][1] & 0x80 != 0,
            "parity within a frame"
        );
    }
    let is_lost = |packet: &Vec<u8>| [7, 17, 20, 40].iter().any(|&index| media[index][4..] == packet[4..]);
    let arriving: Vec<_> = sent.iter().filter(|packet| !is_lost(packet)).cloned().collect();
    assert!(through_gstreamers_ulpfec(&arriving).iter().eq(media.iter().map(|packet| &packet[4..])));
    let recording = Recording { media: sent.clone(), columns: Vec::new(), rows: Vec::new() };
    assert_repair_recovers("--format ulpfec", &recording, |index| is_lost(&sent[index]));
}

#[test]
fn wireshark_reads_our_ulpfec_and_st2022() {
    if !have(&["tshark", "text2pcap"]) {
        return;
    }
    let media: Vec<_> = (8..28).map(|sequence| rtp(sequence, 200 + usize::from(sequence))).collect();
    let fields = |protocol: &str, names: &str| {
        names.split(' ').map(|name| format!(" -e {protocol}.{name}")).collect::<String>()
            + " -e _ws.malformed"
    };
    let cases = [
        // Wireshark has no dissector for what follows the RTP header in RFC 5109.
        (
            "--format ulpfec --block 4 --latency 5s",
            fields("rtp", "version marker p_type seq ssrc"),
            "2\t0\t127\t1\t0x73737263\t".to_owned(),
        ),
        (
            "--format st2022-1 --matrix 4x5",
            fields("2dparityfec", "snbase_low lr ptr d offset na") + " -o 2dparityfec.enable:true",
            format!("8\t{:#06x}\t0x60\t0\t4\t5\t", (208..228).step_by(4).fold(0, |sum, len| sum ^ len)),
        ),
    ];
    for (flags, fields, expected) in cases {
        let folder = TempDir::new().unwrap();
        let (Recording { columns: parity, .. }, _) = protect(flags, &media);
        write_capture(folder.path(), "parity.pcap", &parity, 5006);
        let read =
            run_in(folder.path(), &format!("tshark -r parity.pcap -d udp.port==5006,rtp -T fields {fields}"));
        assert_eq!(read.lines().next(), Some(&*expected), "{read}");
    }
}

#[test]
fn what_does_not_fit_is_named_once() {
    let full = (0..40).map(|sequence| rtp(sequence, 1460));
    let media: Vec<_> = full.chain((0..30).map(|_| b"not RTP".to_vec())).collect();
    for (flags, fits) in [("ulpfec", "at most 1454 bytes"), ("st2022-1 --matrix 4x4", "at most 1456 bytes")] {
        let (_, agent) = protect(&format!("--format {flags}"), &media);
        for words in [fits, "forwarded unprotected"] {
            assert_eq!(agent.times_said(words), 1, "{words}: {:#?}", agent.log);
        }
    }
}

#[test]
fn parity_of_the_other_format_is_named() {
    let media: Vec<_> = (0..100).map(|sequence| rtp(sequence, 200)).collect();
    let (Recording { columns, .. }, _) = protect("--format st2022-1 --matrix 4x4", &media);
    let port = free_ports(4);
    let sender = socket("127.0.0.1").0;
    let mut agent = Process::start(command(&format!(
        "airmend repair --listen 127.0.0.1:{port} --to {} --format ulpfec",
        sender.local_addr().unwrap()
    )));
    agent.wait_for("repairing");
    for parity in &columns {
        sender.send_to(parity, ("127.0.0.1", port + 2)).unwrap();
    }
    agent.wait_for("most of the parity is not ulpfec");
}

#[test]
fn ffmpeg_plays_from_our_session_description() {
    if !have_ffmpeg(&["libx264"]) {
        return;
    }
    let temporary = TempDir::new().unwrap();
    let folder = temporary.path();
    let hashes = "-frames:v 10 -fps_mode passthrough -f framemd5 -";
    // From this container the parameter sets reach the player only through the description.
    make_clip(folder, "clip.mp4", 90, "-c:v libx264 -bf 0");
    let media = record(
        folder,
        "ffmpeg -v error -i clip.mp4 -c copy -sdp_file camera.sdp -f rtp rtp://127.0.0.1:PORT",
    );
    let sent = frame_hashes(&run_in(folder, &format!("ffmpeg -v error -i clip.mp4 {hashes}")));
    for (format, parity) in [
        ("ulpfec", "a=rtpmap:127 ulpfec/90000\r\n"),
        ("st2022-1 --matrix 5x4", "a=fmtp:96 L=5; D=4; repair-window=100000\r\n"),
    ] {
        let port = free_ports(6);
        let camera = socket("127.0.0.1").0;
        let files = folder.display();
        let flags = format!("--format {format} --sdp {files}/camera.sdp --write-sdp {files}/ours.sdp");
        let (mut agent, address) = relay("protect", "127.0.0.1", format!("127.0.0.1:{port}"), &flags);
        let send = || {
            for packet in &media {
                camera.send_to(packet, address).unwrap();
            }
        };
        send();
        agent.wait_for("description is written");
        let text = fs::read_to_string(folder.join("ours.sdp")).unwrap();
        assert!(text.contains("a=group:FEC-FR video parity2") && text.contains(parity), "{text}");

        let mut player = Process::start(command(&format!(
            "ffmpeg -v error -protocol_whitelist file,udp,rtp -analyzeduration 200k -i {files}/ours.sdp {hashes}"
        )));
        player.wait_for_port(port);
        send();
        assert_eq!(frame_hashes(&player.finish()), sent);
    }
}
