//! Sorts a capture into streams and describes each.
//!
//! It reads the file twice. The first pass finds the SSRCs and codecs, so that the second can count from
//! each stream's very first packet.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{Read, Seek};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use airmend_core::is_own_packet;
use airmend_media::{
    Classifier, Codec, Content, FrameSummary, FrameType, Hints, Importance, Rtp, Transport, is_rtcp,
};

use xxhash_rust::xxh3::xxh3_64;

use super::capture::{Captured, read_capture};
use super::census::Census;
use super::error::{InputError, invalid};
use super::gaps::{GapFinder, LossPattern};
use super::limits::MAX_FRAMES;
use super::reorder::ReorderBuffer;
use crate::frame_trace::{Frame, FrameTrace, USUAL_FPS};

/// The most streams in a capture. It keeps the memory under 100 MB.
const MAX_STREAMS: usize = 20_000;

/// The most SSRCs between two ports. Further ones count as plain UDP.
const MAX_SSRCS: usize = 64;

/// The recent datagrams between two ports among which two of one SSRC must turn up, to show an RTP stream.
const MAX_CANDIDATES: usize = 32;

/// The RTP clock of all video formats.
const VIDEO_CLOCK: f64 = 90_000.0;

/// One stream: an SSRC, the RTCP, or all else between two ports.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FlowSurvey {
    /// Where it comes from.
    pub source: SocketAddr,
    /// Where it goes.
    pub destination: SocketAddr,
    /// Its SSRC and payload type, if it is RTP.
    pub rtp: Option<(u32, u8)>,
    /// The name of what carries it: one of [`Transport`]'s, `rtcp` or `airmend`.
    pub transport: &'static str,
    /// What it carries.
    pub content: Content,
    /// Its video codec.
    pub codec: Option<Codec>,
    /// Its datagrams.
    pub packets: u64,
    /// Those of them that only repeat the one before, as when a capture sees two interfaces.
    pub repeats: u64,
    /// The payload bytes of the others.
    pub bytes: u64,
    /// The largest payload.
    pub largest: usize,
    /// How long it runs: by its own timestamps where the capture's are unusable.
    pub duration: Duration,
    /// Its frames, if headers mark them.
    pub census: Option<Census>,
    /// Its losses, if it has sequence numbers.
    pub loss: Option<LossPattern>,
    /// The breaks in its video's continuity counter, if it is a transport stream.
    pub breaks: Option<u64>,
    /// Its frames one by one, if they were asked for.
    pub film: Option<FrameTrace>,
}

/// What a capture holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// Its streams, video first and the largest of those first.
    pub flows: Vec<FlowSurvey>,
    /// What could not be read.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Key {
    Rtp(u32),
    Rtcp,
    Airmend,
    Plain,
}

/// How much time an RTP stream's own timestamps cover, in their ticks.
#[derive(Clone, Copy)]
struct MediaClock {
    previous: u32,
    elapsed: i64,
    /// The greatest `elapsed`. B frames make it step back.
    span: i64,
}

impl MediaClock {
    fn new(timestamp: u32) -> Self {
        Self { previous: timestamp, elapsed: 0, span: 0 }
    }

    fn advance(&mut self, timestamp: u32) {
        let step = i64::from(timestamp.wrapping_sub(self.previous) as i32);
        // A leap of over a minute is a restart, not time that has passed.
        if step.abs() < 60 * VIDEO_CLOCK as i64 {
            self.elapsed += step;
        }
        self.previous = timestamp;
        self.span = self.span.max(self.elapsed);
    }
}

/// The header of a datagram that may be RTP.
struct Candidate {
    ssrc: u32,
    sequence: u16,
}

#[derive(Default)]
struct Totals {
    packets: u64,
    repeats: u64,
    /// The hash of the latest datagram.
    latest: Option<u64>,
    order: ReorderBuffer,
    bytes: u64,
    largest: usize,
    /// From the earliest to the latest time in the capture.
    times: Option<Range<Duration>>,
    clock: Option<MediaClock>,
    census: Census,
    gaps: GapFinder,
    frames: Option<Vec<FrameSummary>>,
}

struct Stream {
    key: Key,
    classifier: Classifier,
    totals: Totals,
}

#[derive(Default)]
struct Ports {
    streams: Vec<Stream>,
    /// The newest first.
    candidates: Vec<Candidate>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// Finds the SSRCs and codecs.
    Detect,
    /// Counts packets and frames.
    Count,
}

struct Surveyor<'a> {
    ports: HashMap<(SocketAddr, SocketAddr), Ports>,
    hints: &'a dyn Fn(u16) -> Hints,
    streams: usize,
    held_bytes: usize,
    pass: Pass,
}

/// Describes a capture. `hints` gives the overrides for a destination port.
///
/// With `in_detail`, each video stream also keeps its frames and its pattern of loss, which takes memory.
pub fn survey(
    mut file: impl Read + Seek + Send,
    hints: &dyn Fn(u16) -> Hints,
    in_detail: bool,
) -> Result<Survey, InputError> {
    let mut surveyor =
        Surveyor { ports: HashMap::new(), hints, streams: 0, held_bytes: 0, pass: Pass::Detect };
    read_capture(&mut file, &mut |datagram| surveyor.take(&datagram))?;
    for stream in surveyor.ports.values_mut().flat_map(|ports| &mut ports.streams) {
        let in_detail = in_detail
            && stream.totals.packets > 1
            && matches!(stream.classifier.content(), Content::Video | Content::Unknown);
        stream.classifier.rewind();
        stream.totals =
            Totals { gaps: GapFinder::new(in_detail), frames: in_detail.then(Vec::new), ..Totals::default() };
    }
    surveyor.pass = Pass::Count;
    surveyor.held_bytes = 0;
    file.rewind()?;
    let warnings = read_capture(&mut file, &mut |datagram| surveyor.take(&datagram))?;

    let mut flows = Vec::new();
    for (ends, ports) in surveyor.ports {
        let seen = ports.streams.into_iter().filter(|stream| stream.totals.packets > 0);
        flows.extend(seen.map(|stream| stream.describe(ends)));
    }
    flows.sort_by_key(|flow| {
        (flow.content != Content::Video, Reverse(flow.bytes), flow.source, flow.destination, flow.rtp)
    });
    Ok(Survey { flows, warnings })
}

impl Surveyor<'_> {
    fn take(&mut self, datagram: &Captured<'_>) -> Result<(), InputError> {
        let ports = self.ports.entry((datagram.source, datagram.destination)).or_default();
        let rtp = Rtp::parse(datagram.payload)
            .filter(|rtp| ports.is_known(rtp) || self.pass == Pass::Detect && ports.proves(rtp));
        let key = match rtp {
            Some(rtp) => Key::Rtp(rtp.ssrc()),
            None if is_own_packet(datagram.payload) => Key::Airmend,
            None if is_rtcp(datagram.payload) && !ports.is_opaque() => Key::Rtcp,
            None => Key::Plain,
        };
        let index = match ports.streams.iter().position(|stream| stream.key == key) {
            Some(index) => index,
            None if self.streams == MAX_STREAMS => {
                return Err(invalid(format!(
                    "past the limit of {MAX_STREAMS} UDP streams; filter the capture, as with tcpdump -r IN -w OUT host CAMERA"
                )));
            }
            None => {
                self.streams += 1;
                let classifier = Classifier::new((self.hints)(datagram.destination.port()));
                ports.streams.reserve_exact(1);
                ports.streams.push(Stream { key, classifier, totals: Totals::default() });
                ports.streams.len() - 1
            }
        };
        let is_retransmission = rtp.is_some_and(|rtp| {
            ports.streams.iter().any(|other| other.key != key && other.classifier.is_repeated_by(&rtp))
        });
        ports.streams[index].take(datagram, rtp, is_retransmission, &mut self.held_bytes);
        Ok(())
    }
}

impl Ports {
    fn is_known(&self, rtp: &Rtp<'_>) -> bool {
        self.streams.iter().any(|stream| stream.key == Key::Rtp(rtp.ssrc()))
    }

    /// Whether these ports carry much that is not RTP, some of which will look like RTCP by chance.
    fn is_opaque(&self) -> bool {
        let has_rtp = self.streams.iter().any(|stream| matches!(stream.key, Key::Rtp(_)));
        !has_rtp && self.streams.iter().any(|stream| stream.key == Key::Plain && stream.totals.packets > 0)
    }

    /// Whether this packet and a recent one show an RTP stream. It is remembered for those that follow.
    fn proves(&mut self, rtp: &Rtp<'_>) -> bool {
        let is_proven = self
            .candidates
            .iter()
            .any(|earlier| earlier.ssrc == rtp.ssrc() && Rtp::are_close(rtp.sequence(), earlier.sequence));
        self.candidates.truncate(MAX_CANDIDATES - 1);
        self.candidates.insert(0, Candidate { ssrc: rtp.ssrc(), sequence: rtp.sequence() });
        is_proven && self.streams.len() < MAX_SSRCS
    }
}

impl Totals {
    fn classify(&mut self, classifier: &mut Classifier, at: Duration, packet: &[u8]) {
        if let Some(rtp) = Rtp::parse(packet) {
            classifier.on_rtp(at, &rtp, |frame| self.add_frame(frame));
        }
    }

    fn add_frame(&mut self, frame: FrameSummary) {
        self.census.add(&frame);
        if let Some(frames) = &mut self.frames
            && frames.len() < MAX_FRAMES
        {
            frames.push(frame);
        }
    }
}

impl Stream {
    fn take(
        &mut self,
        datagram: &Captured<'_>,
        rtp: Option<Rtp<'_>>,
        is_retransmission: bool,
        held_bytes: &mut usize,
    ) {
        let Self { key, classifier, totals } = self;
        let &Captured { at, payload, .. } = datagram;
        totals.packets += 1;
        let hash = xxh3_64(payload);
        let is_copy = totals.latest.replace(hash) == Some(hash);
        // A transport stream's null packets repeat by right, and they start no frames.
        let is_padding = matches!(payload, [0x47, 0x1f, 0xff, ..]);
        if is_copy && !is_padding && classifier.transport() != Transport::Udp {
            totals.repeats += 1;
            return;
        }
        totals.bytes += payload.len() as u64;
        totals.largest = totals.largest.max(payload.len());
        let times = totals.times.get_or_insert(at..at);
        times.start = times.start.min(at);
        times.end = times.end.max(at);
        if let Some(rtp) = rtp {
            totals.gaps.add(rtp.sequence());
            totals.clock.get_or_insert(MediaClock::new(rtp.timestamp())).advance(rtp.timestamp());
            let mut order = std::mem::take(&mut totals.order);
            order.add(rtp.sequence(), at, payload, held_bytes, &mut |at, packet| {
                totals.classify(classifier, at, packet)
            });
            totals.order = order;
            if is_retransmission {
                classifier.note_repeat();
            }
        } else if *key == Key::Plain {
            classifier.on_datagram(at, payload, |frame| totals.add_frame(frame));
            // SRT numbers its data packets. One with the retransmission flag was lost the first time.
            if let (Transport::Srt, [0..0x80, _, high, low, flags, ..]) = (classifier.transport(), payload)
                && flags & 0x04 == 0
            {
                totals.gaps.add(u16::from_be_bytes([*high, *low]));
            }
        }
    }

    fn describe(self, (source, destination): (SocketAddr, SocketAddr)) -> FlowSurvey {
        let Self { key, mut classifier, mut totals } = self;
        // Nothing follows, so the count of held bytes no longer matters.
        let mut held_bytes = usize::MAX;
        let mut order = std::mem::take(&mut totals.order);
        order.release(0, &mut held_bytes, &mut |at, packet| totals.classify(&mut classifier, at, packet));
        classifier.finish(|frame| totals.add_frame(frame));
        let captured = totals.times.map_or(Duration::ZERO, |times| times.end - times.start);
        // A capture that was written from a file may have all its packets at nearly one time.
        let duration = match totals
            .clock
            .map(|clock| Duration::from_secs_f64(clock.span as f64 / VIDEO_CLOCK))
        {
            Some(by_timestamps) if classifier.content() == Content::Video && captured < by_timestamps / 4 => {
                by_timestamps
            }
            _ => captured,
        };
        let loss = totals.gaps.finish();
        FlowSurvey {
            source,
            destination,
            rtp: if let Key::Rtp(ssrc) = key {
                classifier.payload_type().map(|payload_type| (ssrc, payload_type))
            } else {
                None
            },
            transport: match key {
                Key::Rtcp => "rtcp",
                Key::Airmend => "airmend",
                _ => classifier.transport().name(),
            },
            content: classifier.content(),
            codec: classifier.codec(),
            packets: totals.packets,
            repeats: totals.repeats,
            bytes: totals.bytes,
            largest: totals.largest,
            duration,
            census: classifier.has_frames().then_some(totals.census),
            loss: (loss.expected > 0).then_some(loss),
            breaks: classifier.continuity_breaks(),
            film: totals.frames.map(|frames| frame_trace(&frames, duration)),
        }
    }
}

/// Spreads the frames evenly, which leaves out the capture's own jitter.
fn frame_trace(frames: &[FrameSummary], duration: Duration) -> FrameTrace {
    let interval = Some(duration / frames.len().saturating_sub(1).max(1) as u32)
        .filter(|interval| (1..=10_000).contains(&interval.as_millis()));
    let frame = |(summary, index): (&FrameSummary, u32)| {
        let guess =
            if summary.importance == Importance::Key || index == 0 { FrameType::I } else { FrameType::P };
        let due = interval.unwrap_or(Duration::from_secs(1) / USUAL_FPS) * index;
        Frame {
            due,
            kind: summary.kind.unwrap_or(guess),
            importance: summary.importance,
            starts_refresh: summary.starts_refresh,
            bytes: summary.bytes,
        }
    };
    FrameTrace { frames: frames.iter().zip(0..).map(frame).collect() }
}
