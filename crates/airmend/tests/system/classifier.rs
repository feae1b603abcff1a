//! The classifier against real encoders and packetisers, with ffprobe as the judge.

use std::path::Path;

use airmend_core::model::VideoShape;
use airmend_media::{Classifier, Codec, Content, Hints, Rtp, Transport};

use crate::harness::*;

const H264: &str = "-c:v libx264 -g 15 -bf 2 -x264-params slices=2";
const H265: &str = "-c:v libx265 -preset ultrafast -x265-params keyint=15:bframes=2:log-level=none";
const MPEG2: &str = "-c:v mpeg2video -g 15 -bf 2";
const MPEG4: &str = "-c:v mpeg4 -g 15 -bf 2";

/// The types of the clip's frames, in coding order.
fn probed_types(folder: &Path, clip: &str) -> String {
    let text =
        run_in(folder, &format!("ffprobe -v error -show_entries frame=pkt_pos,pict_type -of csv=p=0 {clip}"));
    let frame = |line: &str| {
        line.split_once(',').map(|(position, rest)| (position.parse::<u64>().unwrap(), rest[..1].to_string()))
    };
    let mut frames: Vec<_> = text.lines().filter_map(frame).collect();
    frames.sort();
    frames.into_iter().map(|(_, kind)| kind).collect()
}

/// Classifies in one pass, as a live agent does.
fn classify(datagrams: &[Vec<u8>], is_rtp: bool) -> (Classifier, String) {
    let mut classifier = Classifier::new(Hints::default());
    let mut types = String::new();
    let mut note = |frame: airmend_media::FrameSummary| {
        types += &frame.kind.map_or("?".into(), |kind| format!("{kind:?}"))
    };
    for datagram in datagrams {
        match Rtp::parse(datagram).filter(|_| is_rtp) {
            Some(rtp) => classifier.on_rtp(Duration::ZERO, &rtp, &mut note),
            None => classifier.on_datagram(Duration::ZERO, datagram, &mut note),
        };
    }
    classifier.finish(note);
    (classifier, types)
}

fn ffmpeg(clip: &str, format: &str) -> String {
    let output = match format {
        "mpegts" => "udp://127.0.0.1:PORT",
        "rtp" => "-rtpflags skip_rtcp -strict experimental rtp://127.0.0.1:PORT",
        _ => "-rtp_muxer_options rtpflags=skip_rtcp rtp://127.0.0.1:PORT",
    };
    format!("ffmpeg -v error -readrate 8 -i {clip} -c copy -f {format} {output}")
}

fn gstreamer(elements: &str) -> String {
    format!(
        "gst-launch-1.0 -q filesrc location=clip.mkv ! matroskademux ! {elements} ! udpsink host=127.0.0.1 port=PORT sync=false max-bitrate=20000000"
    )
}

/// `formats` are ffmpeg's, and `payloaders` are GStreamer's.
fn check(codec: Codec, encoder: &str, formats: &[&str], payloaders: &[&str]) {
    let has_payloaders = || payloaders.iter().all(|chain| have_gstreamer(&elements_in(chain)));
    if !have_ffmpeg(&[encoder_in(encoder)])
        || !have(&["ffprobe"])
        || !have_gstreamer(&["matroskademux", "udpsink"])
        || !has_payloaders()
    {
        return;
    }
    let folder = TempDir::new().unwrap();
    make_clip(folder.path(), "clip.mkv", 45, encoder);
    let expected = probed_types(folder.path(), "clip.mkv");
    assert!(expected.len() == 45 && expected.matches('I').count() >= 3, "{expected}");

    let filter = match codec {
        Codec::H264 => "-bsf:v h264_mp4toannexb",
        Codec::H265 => "-bsf:v hevc_mp4toannexb",
        _ => "",
    };
    let senders =
        formats.iter().map(|format| (ffmpeg(&format!("clip.mkv {filter}"), format), *format != "mpegts"));
    for (sender, is_rtp) in
        senders.chain(payloaders.iter().map(|elements| (gstreamer(elements), elements.contains("pay"))))
    {
        let (classifier, mut types) = classify(&record(folder.path(), &sender), is_rtp);
        // Neither program sends the last, part-filled datagram of MPEG-TS in RTP.
        if classifier.transport() == Transport::RtpTs && types.len() >= 42 {
            types += &expected[types.len().min(45)..];
        }
        assert_eq!((classifier.codec(), types), (Some(codec), expected.clone()), "{sender}");
    }
}

#[test]
fn h264() {
    let payloaders = [
        "h264parse ! rtph264pay config-interval=-1",
        "h264parse ! rtph264pay aggregate-mode=max-stap mtu=600",
        "h264parse ! mpegtsmux alignment=7",
        "h264parse ! mpegtsmux ! rtpmp2tpay",
    ];
    check(Codec::H264, H264, &["rtp", "mpegts", "rtp_mpegts"], &payloaders);
}

#[test]
fn h265() {
    check(
        Codec::H265,
        H265,
        &["rtp", "mpegts", "rtp_mpegts"],
        &["h265parse ! rtph265pay", "h265parse ! rtph265pay aggregate-mode=max mtu=600"],
    );
}

#[test]
fn mpeg2() {
    check(
        Codec::Mpeg2,
        MPEG2,
        &["rtp", "mpegts", "rtp_mpegts"],
        &["mpegvideoparse ! rtpmpvpay", "mpegvideoparse ! mpegtsmux alignment=7"],
    );
}

#[test]
fn mpeg4() {
    check(
        Codec::Mpeg4,
        MPEG4,
        &["rtp", "mpegts"],
        &["mpeg4videoparse ! rtpmp4vpay", "mpeg4videoparse ! rtpmp4gpay"],
    );
}

#[test]
fn vp8() {
    check(
        Codec::Vp8,
        "-c:v libvpx -g 15 -deadline realtime",
        &["rtp"],
        &["rtpvp8pay", "rtpvp8pay picture-id-mode=15-bit mtu=400"],
    );
}

#[test]
fn vp9() {
    check(
        Codec::Vp9,
        "-c:v libvpx-vp9 -g 15 -deadline realtime -cpu-used 8",
        &["rtp"],
        &["rtpvp9pay", "rtpvp9pay picture-id-mode=15-bit mtu=400"],
    );
}

/// Debian has no packetiser for AV1, so this one cuts a real encoder's units as the payload format says.
#[test]
fn av1() {
    if !have_ffmpeg(&["libaom-av1"]) || !have(&["ffprobe"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    make_clip(
        folder.path(),
        "clip.ivf",
        45,
        "-c:v libaom-av1 -g 15 -usage realtime -cpu-used 8 -lag-in-frames 0",
    );
    let file = std::fs::read(folder.path().join("clip.ivf")).unwrap();
    let mut packets = Vec::new();
    let mut rest = &file[32..];
    let mut timestamp = 0u32;
    while let Some((header, tail)) = rest.split_first_chunk::<12>() {
        let unit_len = u32::from_le_bytes(*header.first_chunk().unwrap()) as usize;
        let mut unit = &tail[..unit_len];
        rest = &tail[unit_len..];
        while let [kind, tail @ ..] = unit {
            // The size is in LEB128.
            let size_len = 1 + tail.iter().position(|byte| byte & 0x80 == 0).unwrap();
            let size = tail[..size_len].iter().rfold(0, |size, byte| size << 7 | usize::from(byte & 0x7f));
            let body = &tail[size_len..size_len + size];
            unit = &tail[size_len + size..];
            let element = [&[kind & !2], body].concat();
            let parts = element.chunks(900).filter(|_| kind >> 3 != 2).collect::<Vec<_>>();
            for (index, part) in parts.iter().enumerate() {
                let goes_on = index + 1 < parts.len();
                let flags =
                    u8::from(index > 0) << 7 | u8::from(goes_on) << 6 | 0x10 | u8::from(kind >> 3 == 1) << 3;
                let header = [0x80, u8::from(unit.is_empty() && !goes_on) << 7 | 96];
                packets.push(
                    [
                        &header,
                        &(packets.len() as u16).to_be_bytes()[..],
                        &timestamp.to_be_bytes(),
                        b"ssrc",
                        &[flags],
                        part,
                    ]
                    .concat(),
                );
            }
        }
        timestamp += 3000;
    }
    let (classifier, types) = classify(&packets, true);
    assert_eq!((classifier.codec(), types), (Some(Codec::Av1), probed_types(folder.path(), "clip.ivf")));
}

#[test]
fn audio_and_other_video_get_no_codec() {
    if !have_ffmpeg(&["libopus", "aac", "mp2", "pcm_mulaw", "pcm_s16be", "mjpeg", "h263p"]) {
        return;
    }
    let audio = ["libopus", "aac", "mp2", "pcm_mulaw -ar 8000", "pcm_s16be"]
        .map(|codec| (format!("anoisesrc=d=3 -c:a {codec}"), Content::Audio));
    let video = ["mjpeg -huffman 0 -pix_fmt yuvj420p", "h263p"]
        .map(|codec| (format!("testsrc2=d=2 -c:v {codec}"), Content::Video));
    for (source, content) in audio.into_iter().chain(video) {
        let sender = format!(
            "ffmpeg -v error -readrate 20 -f lavfi -i {source} -f rtp -rtpflags skip_rtcp rtp://127.0.0.1:PORT"
        );
        let (classifier, _) = classify(&record(&std::env::temp_dir(), &sender), true);
        assert_eq!((classifier.content(), classifier.codec()), (content, None), "{source}");
    }
}

#[test]
fn the_quality_model_learns_each_kind_of_structure() {
    if !have_ffmpeg(&["libx264"]) {
        return;
    }
    let cases = [
        ("keyint=12:bframes=2:b-adapt=0:b-pyramid=none:open-gop=1", (12, 3)),
        ("keyint=60:bframes=0", (60, 1)),
        ("keyint=infinite:bframes=0", (130, 1)),
        ("keyint=20:bframes=0:intra-refresh=1", (60, 1)),
    ];
    for (parameters, expected) in cases {
        let folder = TempDir::new().unwrap();
        make_clip(
            folder.path(),
            "clip.ts",
            130,
            &format!("-c:v libx264 -preset veryfast -x264-params scenecut=0:{parameters}"),
        );
        let shape = VideoShape::learnt(
            classify(&record(folder.path(), &ffmpeg("clip.ts", "rtp")), true).0.structure(),
        );
        assert_eq!((shape.gop, shape.spacing), expected, "{parameters}");
    }
}
