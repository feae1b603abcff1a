//! Each rule, on H.264 in RTP and a link that does what the test says.

use alloc::vec::Vec;
use alloc::{format, vec};
use core::time::Duration;

use super::*;
use crate::config::BitrateRange;
use crate::stream::outbound::streams::Streams;
use crate::time::ms;
use crate::wire::StreamId;

const FRAME_TIME: Duration = ms(40);
const SOUND: u32 = 2;

const SPS: &[u8] = &[0x67, 66, 0, 30, 1];
const PPS: &[u8] = &[0x68, 0xce];
/// A recovery point that lies some frames ahead.
const REFRESH: &[u8] = &[0x06, 6, 1, 0x24];
const RECOVERY_POINT: &[u8] = &[0x06, 6, 1, 0xc4];

/// What has left, and when.
struct Sent {
    at: Time,
    ssrc: u32,
    /// The index of its frame, in coding order.
    frame: usize,
    payload: Vec<u8>,
}

struct Bench {
    shedder: Shedder,
    streams: Streams,
    path: PathEstimate,
    stats: SenderStats,
    now: Time,
    /// The frame of each sequence number, for the video and for the sound alike.
    frame_of: Vec<usize>,
    letters: Vec<char>,
    sequences: [u16; 3],
    sent: Vec<Sent>,
    held: usize,
}

impl Bench {
    /// One that has seen these frames on a link with room.
    fn after(frames: &str, config: &SenderConfig) -> Self {
        let latency = ms(100);
        let mut bench = Self {
            shedder: Shedder::new(config),
            streams: Streams::new(&config.hints),
            path: PathEstimate { latency, delivery_rate: Some(1e7), ..PathEstimate::default() },
            stats: SenderStats::default(),
            now: Time::ZERO,
            frame_of: Vec::new(),
            letters: Vec::new(),
            sequences: [0; 3],
            sent: Vec::new(),
            held: 0,
        };
        bench.play(frames);
        bench.letters.fill(' ');
        bench.sent.clear();
        bench
    }

    /// One that has seen key frames a second apart, though not so regularly that it can time the next.
    fn new() -> Self {
        Self::after(&format!("KPPPPPK{}KP", "P".repeat(24)), &SenderConfig::default())
    }

    fn block_for(&mut self, span: Duration) {
        self.path.drained_at = self.now + span;
    }

    /// The link carries less than the camera makes, so it will not catch up.
    fn slow_down(&mut self) {
        self.path.delivery_rate = Some(1e5);
        self.path.byte_rate = 2e5;
    }

    /// `K` is an IDR frame, `O` the I frame of an open GOP, `I` one that is no entry point, `P` a reference, `B` a
    /// disposable frame and `R` a B frame that is a reference. `F` starts an intra refresh. A digit is a
    /// reference in that temporal layer. Each has two
    /// packets.
    fn play(&mut self, frames: &str) {
        for letter in frames.chars() {
            let slice = match letter {
                'K' => [0x65, 0x88],
                'O' | 'I' => [0x41, 0x88],
                'P' | 'F' | '1' | '2' => [0x41, 0x9a],
                'R' => [0x21, 0x9e],
                _ => [0x01, 0x9e],
            };
            let mut payloads = vec![
                [&[slice[0] & 0x60 | 28, 0x80 | slice[0] & 0x1f, slice[1]], &[7; 500][..]].concat(),
                [&[slice[0] & 0x60 | 28, 0x40 | slice[0] & 0x1f], &[7; 500][..]].concat(),
            ];
            match letter {
                'K' => payloads.insert(0, aggregate(&[SPS, PPS])),
                'F' => payloads.insert(0, REFRESH.to_vec()),
                'O' => payloads.insert(0, RECOVERY_POINT.to_vec()),
                '1' | '2' => payloads.insert(0, vec![0x4e, 0x80, 0x80, (letter as u8 - b'0') << 5 | 7]),
                _ => {}
            }
            self.frame(letter, &payloads);
        }
    }

    fn frame(&mut self, letter: char, payloads: &[Vec<u8>]) {
        // A B frame is shown before the frames that were sent just ahead of it.
        let shown_earlier = if matches!(letter, 'B' | 'R') { 20_001 } else { 0 };
        let timestamp = 3600 * (10 + self.letters.len() as u32) - shown_earlier;
        self.letters.push(letter);
        for payload in payloads {
            self.frame_of.push(self.letters.len() - 1);
            self.push(1, 96, timestamp, payload);
        }
        self.run_for(FRAME_TIME);
    }

    fn push(&mut self, ssrc: u32, payload_type: u8, timestamp: u32, payload: &[u8]) {
        let sequence = self.sequences[ssrc as usize];
        self.sequences[ssrc as usize] += 1;
        let header = [&[0x80, payload_type][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes()].concat();
        let bytes = [&header[..], &ssrc.to_be_bytes(), payload].concat();
        let packet = self.streams.classify(self.now, bytes[..].into(), None, &self.path);
        if self.shedder.push(
            &packet,
            &self.streams.of(&packet).frames.classifier,
            Priority::Normal,
            &self.path,
        ) {
            self.held += 1;
        } else {
            self.note(&bytes);
        }
    }

    fn note(&mut self, bytes: &[u8]) {
        let rtp = airmend_media::Rtp::parse(bytes).unwrap();
        let frame = self.frame_of[usize::from(rtp.sequence())];
        self.sent.push(Sent { at: self.now, ssrc: rtp.ssrc(), frame, payload: rtp.payload().to_vec() });
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while let Some(due) = self.shedder.deadline().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            while let Some(packet) = self.shedder.pop(self.now, &self.path, &mut self.stats) {
                if !packet.is_shed {
                    self.note(packet.bytes());
                }
            }
        }
        self.now = end;
    }

    /// The frames that left, once all is settled, with a dot for each that was shed. None may have left in part.
    fn outcome(&mut self) -> alloc::string::String {
        self.run_for(ms(5000));
        let fragments = |frame| {
            self.sent.iter().filter(|sent| sent.frame == frame && sent.payload[0] & 0x1f == 28).count()
        };
        let frames = self.letters.iter().enumerate().filter(|(_, letter)| **letter != ' ');
        let mark = |(frame, &letter)| match fragments(frame) {
            0 => '.',
            2 => letter,
            _ => panic!("frame {frame} left in part"),
        };
        frames.map(mark).collect()
    }
}

fn aggregate(units: &[&[u8]]) -> Vec<u8> {
    let mut payload = vec![0x78];
    for unit in units {
        payload.extend((unit.len() as u16).to_be_bytes());
        payload.extend(*unit);
    }
    payload
}

#[test]
fn a_link_with_room_has_nothing_held() {
    let mut bench = Bench::new();
    bench.play("PBBKBBPRBBOBBP");
    assert_eq!((bench.outcome().as_str(), bench.held), ("PBBKBBPRBBOBBP", 0));
}

#[test]
fn after_a_short_stall_only_late_disposable_frames_are_gone() {
    let mut bench = Bench::new();
    bench.block_for(ms(300));
    bench.play("PRBBPRBBPRBB");
    assert_eq!(bench.outcome(), "PR..PRBBPRBB");
    assert_eq!((bench.stats.shed_frames, bench.stats.shed), (2, 4));
}

#[test]
fn on_a_slow_link_temporal_layers_go_from_the_top_until_the_next_key_frame() {
    for (blocked, outcome) in [(170, "P.1.P.1.K212"), (290, "P...P...K212")] {
        let mut bench = Bench::new();
        bench.path.delivery_rate = Some(1e6);
        bench.path.byte_rate = 2e6;
        bench.block_for(ms(blocked + 40));
        bench.play("P212P212");
        bench.run_for(ms(100));
        bench.play("K212");
        assert_eq!(bench.outcome(), outcome);
    }
}

#[test]
fn a_late_backlog_gives_way_to_a_key_frame() {
    let mut bench = Bench::new();
    bench.slow_down();
    bench.block_for(ms(320));
    bench.play("PPPPPPKPP");
    assert_eq!(bench.outcome(), "......KPP");
}

#[test]
fn a_late_backlog_stays_if_the_key_frame_is_in_time_behind_it() {
    let mut bench = Bench::new();
    bench.block_for(ms(300));
    bench.play("PPPPPPKPP");
    assert_eq!(bench.outcome(), "PPPPPPKPP");
}

#[test]
fn a_gop_that_cannot_catch_up_loses_its_rest_and_only_a_key_frame_ends_that() {
    let mut bench = Bench::new();
    bench.slow_down();
    bench.block_for(ms(800));
    bench.play("PP");
    bench.run_for(ms(800));
    assert!(bench.shedder.awaits_key_frame());
    bench.play("PIPBKPB");
    assert_eq!(bench.outcome(), "......KPB");
}

#[test]
fn an_old_backlog_stays_if_the_link_will_catch_up() {
    let mut bench = Bench::new();
    bench.block_for(ms(800));
    bench.play("PP");
    assert_eq!(bench.outcome(), "PP");
}

#[test]
fn a_late_frame_leaves_the_link_to_a_key_frame_that_is_due() {
    let mut bench = Bench::after("KPPPPPKPPPPPKPPPPPKPP", &SenderConfig::default());
    bench.slow_down();
    bench.block_for(ms(140));
    bench.play("PPPK");
    assert_eq!(bench.outcome(), "...K");
}

#[test]
fn a_recovery_point_of_h264_is_no_place_to_resume() {
    let mut bench = Bench::new();
    bench.slow_down();
    bench.block_for(ms(800));
    bench.play("P");
    bench.run_for(ms(800));
    bench.play("ORBPKP");
    assert_eq!(bench.outcome(), ".....KP");
}

#[test]
fn without_key_frames_no_reference_is_shed_and_none_is_held_past_the_budget() {
    let mut bench = Bench::after("KPPPP", &SenderConfig::default());
    let start = bench.now;
    bench.slow_down();
    bench.block_for(ms(3000));
    bench.play("PBPB");
    assert_eq!(bench.outcome(), "P.P.");
    assert!(bench.sent[0].at - start <= ms(120));
    assert_eq!(
        bench.shedder.state(&bench.streams.get(StreamId::rtp(0, 1)).unwrap().frames.classifier, &bench.path),
        Shedding::NoKeyFrames
    );
}

#[test]
fn video_resumes_if_an_encoder_never_sends_the_key_frame() {
    let config = SenderConfig { encoder: Some(BitrateRange::default()), ..SenderConfig::default() };
    let mut bench = Bench::after("KPPPP", &config);
    bench.slow_down();
    bench.block_for(ms(500));
    bench.play(&"P".repeat(80));
    assert_eq!(bench.outcome(), format!("{}PPPP", ".".repeat(76)));
}

#[test]
fn a_frame_that_has_begun_to_leave_is_sent_whole() {
    let mut bench = Bench::new();
    bench.letters.push('B');
    bench.frame_of.extend([bench.letters.len() - 1; 2]);
    bench.push(1, 96, 1_000_000, &[0x1c, 0x81, 0x9e, 7]);
    bench.block_for(ms(2000));
    bench.push(1, 96, 1_000_000, &[0x1c, 0x41, 7]);
    assert_eq!((bench.outcome().as_str(), bench.held), ("B", 0));
}

#[test]
fn parameter_sets_and_unknown_payloads_outlive_their_frames() {
    let mut bench = Bench::new();
    bench.block_for(ms(500));
    bench.frame('B', &[aggregate(&[SPS, PPS, &[0x01, 0x9e, 7]])]);
    bench.frame('B', &[PPS.to_vec(), vec![0x01, 0x9e, 7]]);
    bench.frame('B', &[aggregate(&[&[0x09, 0x10], PPS, &[0x01, 0x9e, 7]]), vec![0x1f, 1, 2]]);
    bench.run_for(ms(1000));
    let payloads: Vec<_> = bench.sent.iter().map(|sent| &sent.payload[..]).collect();
    assert_eq!(payloads, [&aggregate(&[SPS, PPS])[..], PPS, PPS, &[0x1f, 1, 2]]);
    assert_eq!(bench.stats.shed_frames, 3);
}

#[test]
fn sound_goes_ahead_of_held_video() {
    let mut bench = Bench::new();
    bench.block_for(ms(500));
    for index in 0..5 {
        bench.play("P");
        bench.push(SOUND, 0, 160 * index, &[0xff; 160]);
    }
    assert_eq!(bench.sent.iter().map(|sent| sent.ssrc).collect::<Vec<_>>(), [SOUND; 5]);
}

#[test]
fn a_full_queue_and_a_shutdown_hold_nothing_back() {
    let mut bench = Bench::new();
    bench.block_for(ms(2000));
    bench.frame('P', &vec![vec![0x41, 0x9a, 7]; 9000]);
    assert_eq!(bench.sent.len(), 9000);

    bench.play("P");
    assert!(bench.shedder.held_bytes() > 0);
    bench.shedder.open();
    bench.run_for(Duration::ZERO);
    assert_eq!((bench.sent.len(), bench.shedder.deadline()), (9002, None));
}

#[test]
fn no_reference_is_dropped_from_a_stream_whose_requests_bring_only_a_refresh() {
    let config = SenderConfig { encoder: Some(BitrateRange::default()), ..SenderConfig::default() };
    let mut bench = Bench::after("KPPPPPFPPPPP", &config);
    bench.slow_down();
    bench.block_for(ms(1000));
    bench.play("PPPPFPPPPP");
    assert_eq!(bench.outcome(), "PPPPFPPPPP");
    assert!(!bench.shedder.awaits_key_frame());
}
