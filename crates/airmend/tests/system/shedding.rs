//! Real encoders' streams are shed in a dip on the virtual clock, and real decoders play what is left.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use airmend_core::{SenderConfig, Time};
use airmend_media::{Classifier, Hints, Rtp};
use airmend_sim::{Capacity, Link, LinkSettings, Rig};

use crate::harness::*;

const FRAMES: usize = 240;

const H264: &str =
    "-c:v libx264 -preset veryfast -b:v 1M -x264-params keyint=20:bframes=3:b-adapt=0:scenecut=0";
const H264_OPEN: &str =
    "-c:v libx264 -preset veryfast -b:v 1M -x264-params keyint=22:bframes=3:b-adapt=0:scenecut=0:open-gop=1";
const H264_REFRESH: &str = "-c:v libx264 -preset veryfast -b:v 1M \
    -x264-params keyint=20:bframes=3:b-adapt=0:b-pyramid=none:scenecut=0:intra-refresh=1";

/// x265's GOPs are open by default.
const H265: &str = "-c:v libx265 -preset ultrafast -b:v 1M -x265-params keyint=22:bframes=3:log-level=none";
const MPEG2: &str = "-c:v mpeg2video -b:v 1M -g 18 -bf 2";
const MPEG4: &str = "-c:v mpeg4 -b:v 1M -g 18 -bf 2";

/// What a player got of a stream.
struct Shed {
    datagrams: Vec<Vec<u8>>,
    shed_frames: usize,
}

/// Sends 30 frames a second over a link that carries only part of them for three seconds.
fn shed(datagrams: &[Vec<u8>]) -> Shed {
    let bits_per_second = (8 * 30 * datagrams.concat().len() / FRAMES) as f64;
    let steps = [(0, 10.0), (2000, 0.55), (3500, 0.25), (5000, 10.0)];
    let steps = steps.map(|(start, share)| (Duration::from_millis(start), share * bits_per_second));
    let mut link = LinkSettings::default();
    link.capacity = Some(Capacity::from_steps(&steps, PATIENCE).unwrap());
    link.queue = 5000;
    let mut config = SenderConfig::default();
    config.shed = true;
    let mut rig = Rig::new(Link::new(link).unwrap(), 1, 1);
    rig.start(&config).unwrap();
    rig.recording = Some(Vec::new());

    let mut classifier = Classifier::new(Hints::default());
    let mut frame = 0;
    let is_rtp = datagrams[0][0] != 0x47;
    for datagram in datagrams {
        match Rtp::parse(datagram).filter(|_| is_rtp) {
            Some(rtp) => classifier.on_rtp(Duration::ZERO, &rtp, |_| frame += 1),
            None => classifier.on_datagram(Duration::ZERO, datagram, |_| frame += 1),
        };
        rig.run_until(Time::ZERO + Duration::from_secs(frame) / 30);
        rig.send(frame as usize, datagram[..].into());
        rig.run_for(Duration::from_micros(50));
    }
    rig.run_for(Duration::from_secs(3));

    let received = rig.receiver(0).unwrap().stats();
    assert_eq!(received.lost, 0, "{received:?}");
    let shed_frames = rig.sender.unwrap().stats().shed_frames as usize;
    let videos = if classifier.for_video(1).is_some() { 2 } else { 1 };
    assert!((15..videos * FRAMES / 2).contains(&shed_frames), "{shed_frames} frames were shed");
    let datagrams = rig.recording.unwrap().iter().map(|(_, packet)| packet.bytes.to_vec()).collect();
    Shed { datagrams, shed_frames }
}

/// The checksums of what ffmpeg makes of one stream of its input, which it must decode without a complaint.
#[track_caller]
fn decode(folder: &Path, input: &str, stream: impl std::fmt::Display) -> Vec<String> {
    let line =
        format!("ffmpeg -v warning -threads 1 {input} -map 0:{stream} -fps_mode passthrough -f framemd5 -");
    let output = command(&line).current_dir(folder).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    // Raw streams have no timestamps. An open GOP's first frames drop references that were shed, which harms nothing.
    let harmless = ["[framemd5", "Estimating duration", "mmco: unref short failure", "Last message repeated"];
    let complaints: Vec<_> =
        log.lines().filter(|line| !harmless.iter().any(|words| line.contains(words))).collect();
    assert!(output.status.success() && complaints.is_empty(), "{line}: {complaints:#?}");
    frame_hashes(&String::from_utf8_lossy(&output.stdout))
}

/// Every frame that was not shed is shown, exactly as it is in the whole stream, and in order.
#[track_caller]
fn assert_shows_the_rest(whole: &[String], shown: &[String], shed_frames: usize) {
    let mut rest = whole.iter();
    let damaged = shown.iter().position(|frame| !rest.any(|original| original == frame));
    assert_eq!((damaged, shown.len()), (None, whole.len() - shed_frames));
}

/// `depayloader` is GStreamer's, and `format` the options with which ffmpeg reads what that writes.
fn check_rtp(encoder: &str, encoding_name: &str, depayloader: &str, format: &str) {
    if !have_ffmpeg(&[encoder_in(encoder)])
        || !have_gstreamer(&["rtpstreamdepay"])
        || !have_gstreamer(&elements_in(depayloader))
    {
        return;
    }
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    let clip = if encoding_name.starts_with("VP") { "clip.mkv" } else { "clip.ts" };
    make_clip(folder, clip, FRAMES, encoder);
    let sender = format!(
        "ffmpeg -v error -readrate 8 -i {clip} -c copy -f rtp -rtpflags skip_rtcp -strict experimental \
         rtp://127.0.0.1:PORT?pkt_size=1200"
    );
    let play = |datagrams: &[Vec<u8>]| {
        // The framing of RFC 4571.
        let framed = datagrams.iter().map(|bytes| [&(bytes.len() as u16).to_be_bytes(), &bytes[..]].concat());
        fs::write(folder.join("rtp"), framed.collect::<Vec<_>>().concat()).unwrap();
        let caps =
            format!("application/x-rtp-stream,media=video,clock-rate=90000,encoding-name={encoding_name}");
        let pipeline = format!(
            "filesrc location=rtp ! {caps} ! rtpstreamdepay ! {depayloader} ! filesink location=video"
        );
        run_in(folder, &format!("gst-launch-1.0 -q {pipeline}"));
        decode(folder, &format!("{format} -i video"), 'v')
    };
    let whole = record(folder, &sender);
    let left = shed(&whole);
    assert_shows_the_rest(&play(&whole), &play(&left.datagrams), left.shed_frames);
}

const ANNEX_B_H264: &str = "rtph264depay ! video/x-h264,stream-format=byte-stream";
const RAW: &str = "-f rawvideo -s 320x240";

#[test]
fn h264_with_b_frames_as_references() {
    check_rtp(H264, "H264", ANNEX_B_H264, "-f h264");
}

#[test]
fn h264_with_open_gops() {
    check_rtp(H264_OPEN, "H264", ANNEX_B_H264, "-f h264");
}

#[test]
fn h264_with_intra_refresh() {
    check_rtp(H264_REFRESH, "H264", ANNEX_B_H264, "-f h264");
}

#[test]
fn h265_with_open_gops() {
    check_rtp(H265, "H265", "rtph265depay ! video/x-h265,stream-format=byte-stream", "-f hevc");
}

/// Its key frames are CRA pictures, whose place in the order is counted from earlier ones, here in only 4 bits.
#[test]
fn h265_whose_order_cannot_span_a_dropped_gop() {
    let encoder = "-c:v libx265 -preset ultrafast -b:v 1M -x265-params keyint=40:bframes=3:log2-max-poc-lsb=4:log-level=none";
    check_rtp(encoder, "H265", "rtph265depay ! video/x-h265,stream-format=byte-stream", "-f hevc");
}

#[test]
fn mpeg2() {
    check_rtp(MPEG2, "MPV", "rtpmpvdepay", "-f mpegvideo");
}

#[test]
fn mpeg4() {
    check_rtp(MPEG4, "MP4V-ES", "rtpmp4vdepay", "-f m4v");
}

#[test]
fn vp8() {
    check_rtp("-c:v libvpx -deadline realtime -cpu-used 8 -b:v 1M -g 20", "VP8", "rtpvp8depay ! vp8dec", RAW);
}

#[test]
fn vp9() {
    check_rtp(
        "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -b:v 1M -g 20",
        "VP9",
        "rtpvp9depay ! vp9dec",
        RAW,
    );
}

/// The PCRs of a transport stream, whose continuity counters must not skip.
fn clock_references(stream: &[u8]) -> Vec<&[u8]> {
    let mut counters = HashMap::new();
    let mut references = Vec::new();
    for (index, packet) in stream.chunks(188).enumerate() {
        assert_eq!((packet[0], packet.len()), (0x47, 188));
        let counter = packet[3] & 0x0f;
        if let Some(previous) = counters.insert([packet[1] & 0x1f, packet[2]], counter) {
            let step = packet[3] >> 4 & 1;
            assert_eq!(counter, (previous + step) & 0x0f, "packet {index}");
        }
        if packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x10 != 0 {
            references.push(&packet[6..12]);
        }
    }
    references
}

/// ffmpeg never sends the last, part-filled RTP packet of a transport stream, which may hold the end of a frame.
/// It does not interleave PES packets, so the stream is whole up to the start of the last one.
fn drop_last_pes_packet(datagrams: &mut Vec<Vec<u8>>, header_len: usize) {
    // The flag for the start of a payload, and ffmpeg's PID for the picture or for the sound.
    let starts_pes = |packet: &[u8]| matches!(packet[1..3], [0x41, 0x00 | 0x01]);
    loop {
        let mut last = datagrams.pop().expect("the stream has a PES packet");
        let Some(index) = last[header_len..].chunks(188).rposition(starts_pes) else { continue };
        if index > 0 {
            last.truncate(header_len + 188 * index);
            datagrams.push(last);
        }
        return;
    }
}

/// `output` is how ffmpeg sends it, with that many bytes in front of each datagram's transport packets.
fn check_ts(encoder: &str, output: &str, header_len: usize) -> Option<[Vec<Vec<u8>>; 2]> {
    if !have_ffmpeg(&[encoder_in(encoder), "mp2"]) {
        return None;
    }
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    let sources = "-f lavfi -i testsrc2=size=320x240:rate=30 -f lavfi -i sine=beep_factor=4";
    let seconds = FRAMES / 30;
    run_in(
        folder,
        &format!(
            "ffmpeg -v error {sources} -t {seconds} -pix_fmt yuv420p {encoder} -c:a mp2 -b:a 64k clip.ts"
        ),
    );
    let mut sent = record(folder, &format!("ffmpeg -v error -readrate 8 -i clip.ts -c copy {output}"));
    let is_rtp = header_len > 0;
    if is_rtp {
        drop_last_pes_packet(&mut sent, header_len);
    }
    let left = shed(&sent);
    let longest = |datagrams: &[Vec<u8>]| datagrams.iter().map(Vec::len).max();
    assert!(longest(&left.datagrams) <= longest(&sent));

    let join = |datagrams: &[Vec<u8>]| -> Vec<u8> {
        datagrams.iter().flat_map(|bytes| &bytes[header_len..]).copied().collect()
    };
    let whole = join(&sent);
    let edited = join(&left.datagrams);
    assert_eq!(clock_references(&edited), clock_references(&whole));
    let others = |stream: &[u8]| -> Vec<u8> {
        stream
            .chunks(188)
            .filter(|packet| [packet[1] & 0x1f, packet[2]] != [1, 0])
            .flatten()
            .copied()
            .collect()
    };
    assert!(others(&edited) == others(&whole), "the sound and the tables must be untouched");

    fs::write(folder.join("whole.ts"), whole).unwrap();
    fs::write(folder.join("shed.ts"), edited).unwrap();
    let sound = decode(folder, "-i whole.ts", 'a');
    assert!(sound.len() > 250 && decode(folder, "-i shed.ts", 'a') == sound);
    let [whole, shown] = ["-i whole.ts", "-i shed.ts"].map(|input| decode(folder, input, 'v'));
    assert_shows_the_rest(&whole, &shown, left.shed_frames);
    Some([sent, left.datagrams])
}

#[test]
fn ts_with_sound_has_its_exact_bytes_again_after_the_dip() {
    let Some([sent, left]) = check_ts(H264, "-f mpegts udp://127.0.0.1:PORT?pkt_size=1316", 0) else {
        return;
    };
    assert!(left.ends_with(&sent[sent.len() * 4 / 5..]));
}

#[test]
fn ts_whose_datagrams_cut_its_packets() {
    check_ts(H265, "-f mpegts udp://127.0.0.1:PORT", 0);
}

#[test]
fn ts_whose_datagrams_mix_frames() {
    check_ts(MPEG2, "-flush_packets 0 -f mpegts udp://127.0.0.1:PORT?pkt_size=1000", 0);
}

#[test]
fn ts_in_rtp() {
    check_ts(H264, "-f rtp_mpegts -rtp_muxer_options rtpflags=skip_rtcp rtp://127.0.0.1:PORT", 12);
}

#[test]
fn ts_with_two_programmes_has_both_shed() {
    if !have_ffmpeg(&["libx264", "mpeg2video"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    make_clip(folder, "first.ts", FRAMES, H264);
    make_clip(folder, "second.ts", FRAMES, MPEG2);
    let programmes = "-i first.ts -i second.ts -map 0 -map 1 -c copy -program st=0 -program st=1";
    run_in(folder, &format!("ffmpeg -v error {programmes} whole.ts"));
    let whole = fs::read(folder.join("whole.ts")).unwrap();

    for size in [1316, 1472] {
        let left = shed(&whole.chunks(size).map(Vec::from).collect::<Vec<_>>());
        let edited = left.datagrams.concat();
        assert_eq!(clock_references(&edited), clock_references(&whole));
        fs::write(folder.join("shed.ts"), edited).unwrap();
        let shed_frames = ["v:0", "v:1"].map(|video| {
            let [whole, shown] = ["-i whole.ts", "-i shed.ts"].map(|input| decode(folder, input, video));
            assert_shows_the_rest(&whole, &shown, whole.len() - shown.len());
            whole.len() - shown.len()
        });
        assert!(shed_frames.iter().all(|&frames| frames >= 15), "{shed_frames:?}");
        assert_eq!(shed_frames[0] + shed_frames[1], left.shed_frames);
    }
}

#[test]
fn status_says_when_nothing_can_be_shed() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (mut protect, entrance) = relay("protect", "127.0.0.1", screen, "--shed");
    for sequence in 0..20 {
        camera.send_to(&rtp(sequence, 500), entrance).unwrap();
        assert_eq!(receive(&player).0, rtp(sequence, 500));
    }
    let summary = parse(&protect.stop());
    assert!(summary["flows"][0]["shedding"].as_str().unwrap().contains("cannot be read"), "{summary}");
    assert_eq!(summary["flows"][0]["counts"]["shed_frames"], 0);
}
