//! Follows one SSRC: frames from timestamps, and the codec from which parser keeps accepting the payloads.

use alloc::boxed::Box;
use core::time::Duration;

use crate::codec::{Codec, HeaderInfo, ParameterSets, Position};
use crate::content::{Content, Transport};
use crate::frame::Label;
use crate::framer::{Framer, OnFrame, RECENT_FRAMES};
use crate::heuristics::Heuristics;
use crate::hints::{Declared, Hints};
use crate::layout::Layout;
use crate::rtp::{Rtp, VIDEO_CLOCK};
use crate::ts::Demuxer;

/// The evidence, in bits and without one rejected payload, that identifies a codec. It must also be twice any
/// other codec's.
const EVIDENCE_NEEDED: u16 = 32;

/// Each rejected payload adds this to the error score, and each accepted one takes one away. So the score
/// rises once more than a fifth are rejected.
const ERROR_PENALTY: u8 = 4;

/// From half of this error score the headers are not believed, and at this score detection starts again.
const MAX_ERROR_SCORE: u8 = 64;

/// Trying every parser is slow. After this many packets it is done only for the first few of each as many.
const DETECTION_PERIOD: u32 = 2048;
const DETECTION_SAMPLE: u32 = 64;

/// Another payload type takes over after this many packets in a row.
const TAKEOVER: u8 = 16;

/// A packet up to this far behind is late, and one further behind is a restart (RFC 3550, appendix A.1).
const MAX_MISORDER: i16 = 100;

/// How well one codec fits the stream.
#[derive(Clone, Copy, Debug, Default)]
struct Candidate {
    evidence: u16,
    /// Whether the previous payload left a unit unfinished.
    is_unfinished: Option<bool>,
    has_seen_picture: bool,
    /// What its parser has found in the open frame.
    found: HeaderInfo,
}

#[derive(Clone, Copy, Debug)]
struct Newest {
    sequence: u16,
    timestamp: u32,
    /// The latest timestamp in display order.
    max_timestamp: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct RtpStream {
    pub payload_type: u8,
    declared: Option<Declared>,
    /// The user's codec, which detection never replaces.
    forced: Option<Codec>,
    codec: Option<Codec>,
    error_score: u8,
    /// One for each of [`Codec::ALL`].
    candidates: [Candidate; Codec::ALL.len()],
    parameter_sets: ParameterSets,
    pub ts: Option<Box<Demuxer>>,
    pub heuristics: Heuristics,
    newest: Option<Newest>,
    /// The latest frames' timestamps, so that a late packet does not count as a new frame.
    recent: [Option<u32>; RECENT_FRAMES],
    packets: u32,
    /// The packets of other payload types since our latest.
    other_type_run: u8,
    /// Whether the latest packet came in its turn.
    is_latest_read: bool,
}

impl RtpStream {
    pub fn new(payload_type: u8, hints: &Hints) -> Self {
        let declared = hints.declared(payload_type);
        let forced = match declared {
            Some(Declared::Video(codec) | Declared::EncryptedVideo(codec)) => codec,
            Some(_) => None,
            None => hints.codec,
        };
        Self {
            payload_type,
            declared,
            forced,
            codec: forced,
            error_score: 0,
            candidates: Default::default(),
            parameter_sets: ParameterSets::default(),
            ts: (declared == Some(Declared::TransportStream)).then(|| Box::new(Demuxer::new(hints.codec))),
            heuristics: Heuristics::default(),
            newest: None,
            recent: [None; RECENT_FRAMES],
            packets: 0,
            other_type_run: 0,
            is_latest_read: false,
        }
    }

    pub fn rewind(&mut self) {
        self.newest = None;
        self.recent = [None; RECENT_FRAMES];
        self.candidates = Default::default();
        if let Some(ts) = &mut self.ts {
            ts.rewind();
        }
    }

    /// Counts a packet of another payload type, and returns whether that type has taken over.
    pub fn on_other_payload_type(&mut self) -> bool {
        self.other_type_run += 1;
        self.other_type_run >= TAKEOVER || self.packets < u32::from(self.other_type_run)
    }

    pub fn transport(&self) -> Transport {
        match self.declared {
            _ if self.ts.is_some() => Transport::RtpTs,
            Some(Declared::EncryptedVideo(_)) => Transport::Srtp,
            None if self.is_opaque() && self.heuristics.looks_encrypted() => Transport::Srtp,
            _ => Transport::Rtp,
        }
    }

    pub fn codec(&self) -> Option<Codec> {
        self.ts.as_ref().map_or(self.codec, |ts| ts.codec()).filter(|_| self.content() == Content::Video)
    }

    pub fn content(&self) -> Content {
        match (self.declared, &self.ts) {
            (_, Some(ts)) => ts.content(),
            (Some(Declared::Audio), _) => Content::Audio,
            (Some(Declared::Retransmission), _) => Content::Retransmission,
            (Some(_), _) => Content::Video,
            _ if !self.is_opaque() => Content::Video,
            _ => match self.heuristics.content() {
                Content::Unknown if self.forced.is_some() => Content::Video,
                content => content,
            },
        }
    }

    pub fn has_frames(&self) -> bool {
        self.ts.as_ref().is_none_or(|ts| ts.has_video())
    }

    pub fn is_readable(&self) -> bool {
        match &self.ts {
            Some(ts) => ts.is_readable(),
            None => !self.is_opaque() && matches!(self.declared, None | Some(Declared::Video(Some(_)))),
        }
    }

    /// The layout of the packet that was classified last.
    pub fn layout(&self, rtp: &Rtp<'_>, new_frames: usize) -> Option<Layout> {
        if rtp.payload_type() != self.payload_type || !self.is_readable() {
            return None;
        }
        let Some(ts) = &self.ts else {
            let age = self.recent.iter().position(|&timestamp| timestamp == Some(rtp.timestamp()))?;
            return Some(Layout { codec: self.codec?, new_frames, age, ts: None });
        };
        // A late packet has not been read, and RFC 2250 allows only whole transport packets.
        let layout = ts.layout(new_frames).filter(|_| self.is_latest_read && !rtp.has_padding())?;
        layout.ts.is_some_and(|ts| ts.head == 0 && ts.tail == 0).then_some(layout)
    }

    /// Whether `other` repeats a recent packet of this stream, behind its sequence number (RFC 4588, section 4).
    pub fn is_repeated_by(&self, other: &Rtp<'_>) -> bool {
        let Some((newest, &original)) = self.newest.zip(other.payload().first_chunk()) else { return false };
        // From 16 ahead, as the original may have been lost, to about a thousand behind.
        let is_near_in_sequence =
            newest.sequence.wrapping_sub(u16::from_be_bytes(original)).wrapping_add(16) < 1024;
        let is_near_in_time =
            (newest.timestamp.wrapping_sub(other.timestamp()) as i32).unsigned_abs() < 3 * VIDEO_CLOCK;
        let is_of_recent_frame = self.recent.contains(&Some(other.timestamp()));
        if is_near_in_sequence {
            is_of_recent_frame || (is_near_in_time && self.codec.is_some())
        } else {
            // Encryption hides that number, but no other stream would have the same timestamp.
            is_of_recent_frame && self.heuristics.looks_encrypted()
        }
    }

    #[inline]
    pub fn classify(
        &mut self,
        now: Duration,
        rtp: &Rtp<'_>,
        framer: &mut Framer,
        on_frame: OnFrame<'_>,
    ) -> Label {
        let sequence = rtp.sequence();
        let timestamp = rtp.timestamp();
        let payload = rtp.payload();
        self.packets = self.packets.saturating_add(1);
        self.other_type_run = 0;

        let previous = self.newest;
        let advance = previous.map(|previous| sequence.wrapping_sub(previous.sequence) as i16);
        let is_late = advance.is_some_and(|advance| (-MAX_MISORDER..=0).contains(&advance));
        let step = previous.map(|previous| timestamp.wrapping_sub(previous.timestamp));
        self.is_latest_read = !is_late;
        if is_late && (self.ts.is_some() || self.recent.contains(&Some(timestamp))) {
            return if step == Some(0) { framer.label() } else { Label::UNKNOWN };
        }
        // A frame that is shown before one that was sent earlier. A step back of over a second is a restart.
        let later_timestamp = previous
            .map(|previous| previous.max_timestamp)
            .filter(|max| (1..VIDEO_CLOCK).contains(&max.wrapping_sub(timestamp)));
        self.newest =
            Some(Newest { sequence, timestamp, max_timestamp: later_timestamp.unwrap_or(timestamp) });
        self.heuristics.observe(rtp, step);

        if self.codec.is_none() && self.ts.is_none() && self.declared.is_none() && Demuxer::fills(payload) {
            self.ts = Some(Box::new(Demuxer::new(None)));
        }
        if let Some(ts) = &mut self.ts {
            return ts.classify(now, payload, framer, on_frame);
        }

        let starts_frame = step != Some(0) && !self.recent.contains(&Some(timestamp));
        if starts_frame {
            self.recent.rotate_right(1);
            self.recent[0] = Some(timestamp);
            framer.start(now, on_frame);
            if later_timestamp.is_some() {
                framer.note_reordering();
            }
        }
        framer.add(1, payload.len());
        let in_order = advance == Some(1);
        let position = Position {
            is_first: in_order.then_some(starts_frame),
            is_last: rtp.marker(),
            continues: None,
            has_picture: framer.has_picture(),
            is_reordered: later_timestamp.is_some(),
        };
        if !in_order || starts_frame {
            self.forget_frame(in_order, starts_frame);
        }
        let is_readable =
            !payload.is_empty() && matches!(self.declared, None | Some(Declared::Video(Some(_))));
        if is_readable && let Some(info) = self.read(payload, position) {
            framer.note(info);
        }
        let mut label = framer.label();

        if framer.has_picture()
            && let Some(codec) = self.codec
            && let Some(further_frames) = codec.further_frames(payload, position)
        {
            for (bytes, info) in further_frames {
                framer.split_off(now, bytes, on_frame);
                framer.note(info);
                label.importance = label.importance.max(framer.label().importance);
            }
        }
        Label { starts_frame, ends_frame: rtp.marker(), ..label }
    }

    /// Whether no parser makes sense of the payloads.
    fn is_opaque(&self) -> bool {
        self.codec.is_none() || self.error_score >= MAX_ERROR_SCORE / 2
    }

    /// Drops what a loss or a new frame has made stale.
    fn forget_frame(&mut self, in_order: bool, starts_frame: bool) {
        let in_use = match self.codec {
            Some(codec) => core::slice::from_mut(&mut self.candidates[codec as usize]),
            None => &mut self.candidates[..],
        };
        for candidate in in_use {
            if !in_order {
                candidate.is_unfinished = None;
            }
            if starts_frame {
                candidate.found = HeaderInfo::default();
            }
        }
    }

    #[inline]
    fn read(&mut self, payload: &[u8], position: Position) -> Option<HeaderInfo> {
        let Some(codec) = self.codec else { return self.detect(payload, position) };
        let candidate = &mut self.candidates[codec as usize];
        let position = Position { continues: candidate.is_unfinished, ..position };
        let info = codec.read_payload(payload, position, &mut self.parameter_sets);
        candidate.is_unfinished = info.map(|info| info.is_unfinished);
        self.error_score = match info {
            Some(_) => self.error_score.saturating_sub(1),
            None => (self.error_score + ERROR_PENALTY).min(MAX_ERROR_SCORE),
        };
        if self.error_score == MAX_ERROR_SCORE && self.forced.is_none() {
            self.restart_detection();
        }
        info.filter(|_| self.error_score < MAX_ERROR_SCORE / 2)
    }

    #[cold]
    fn restart_detection(&mut self) {
        self.codec = None;
        self.error_score = 0;
        self.candidates = Default::default();
        // Not zero, or one packet of another payload type would take over.
        self.packets = u32::from(TAKEOVER);
    }

    /// Tries every parser. Once a codec is identified, returns all that its parser has found in the open frame.
    #[cold]
    fn detect(&mut self, payload: &[u8], position: Position) -> Option<HeaderInfo> {
        if self.packets > DETECTION_PERIOD && self.packets % DETECTION_PERIOD > DETECTION_SAMPLE {
            return None;
        }
        for (&codec, candidate) in Codec::ALL.iter().zip(&mut self.candidates) {
            let position = Position {
                continues: candidate.is_unfinished,
                has_picture: candidate.found.picture.is_some(),
                ..position
            };
            *candidate = match codec.read_payload(payload, position, &mut self.parameter_sets) {
                Some(info) => Candidate {
                    evidence: candidate.evidence.saturating_add(info.evidence.into()),
                    is_unfinished: Some(info.is_unfinished),
                    has_seen_picture: candidate.has_seen_picture || info.picture.is_some(),
                    found: candidate.found.and(info),
                },
                None => Candidate::default(),
            };
        }

        let (index, best) =
            self.candidates.iter().enumerate().max_by_key(|(_, candidate)| candidate.evidence)?;
        if best.evidence < EVIDENCE_NEEDED || !best.has_seen_picture {
            return None;
        }
        let close_to_best = self.candidates.iter().filter(|candidate| candidate.evidence > best.evidence / 2);
        if close_to_best.count() > 1 {
            return None;
        }
        self.codec = Some(Codec::ALL[index]);
        Some(best.found)
    }
}
