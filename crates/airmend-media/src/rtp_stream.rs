//! Follows one SSRC: frames from timestamps, and the codec from which reader the payloads keep satisfying.

use alloc::boxed::Box;
use core::time::Duration;

use crate::codec::{Memory, Place, Reading};
use crate::framer::{Framer, OnFrame};
use crate::traits::Traits;
use crate::ts::Demuxer;
use crate::{Codec, Content, Declared, Hints, Label, Rtp, Transport};

/// The evidence, in bits and without one refusal, that proves a codec. It must also be twice any rival's.
const PROOF: u16 = 32;

/// Each refusal adds this to a codec's doubt, and each acceptance takes one away.
const REFUSAL: u8 = 4;
const MAX_DOUBT: u8 = 64;

/// After this many packets without a proof, detection only looks in now and then.
const PATIENCE: u32 = 2048;

/// Another payload type takes over after this many packets in a row.
const TAKEOVER: u8 = 16;

/// One codec's case.
#[derive(Clone, Copy, Debug, Default)]
struct Case {
    evidence: u16,
    /// Whether the previous payload left a unit unfinished.
    is_unfinished: Option<bool>,
    has_seen_picture: bool,
    /// What it has found in the open frame.
    found: Reading,
}

#[derive(Clone, Copy, Debug)]
struct Newest {
    sequence: u16,
    timestamp: u32,
    /// The latest timestamp in display order.
    shown: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct RtpStream {
    pub payload_type: u8,
    declared: Option<Declared>,
    /// The user's codec, which is never doubted.
    forced: Option<Codec>,
    codec: Option<Codec>,
    doubt: u8,
    cases: [Case; Codec::ALL.len()],
    memory: Memory,
    pub ts: Option<Box<Demuxer>>,
    pub traits: Traits,
    newest: Option<Newest>,
    /// The latest frames' timestamps, so that a straggler does not count as a new frame.
    recent: [Option<u32>; 16],
    packets: u32,
    strangers: u8,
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
            doubt: 0,
            cases: Default::default(),
            memory: Memory::default(),
            ts: (declared == Some(Declared::TransportStream)).then(|| Box::new(Demuxer::new(hints.codec))),
            traits: Traits::default(),
            newest: None,
            recent: [None; 16],
            packets: 0,
            strangers: 0,
        }
    }

    pub fn rewind(&mut self) {
        (self.newest, self.recent, self.cases) = (None, [None; 16], Default::default());
        self.ts.iter_mut().for_each(|ts| ts.rewind());
    }

    /// Counts a packet of another payload type, and returns whether that type has taken over.
    pub fn meet_stranger(&mut self) -> bool {
        self.strangers += 1;
        self.strangers >= TAKEOVER || self.packets < u32::from(self.strangers)
    }

    pub fn transport(&self) -> Transport {
        match self.declared {
            _ if self.ts.is_some() => Transport::RtpTs,
            Some(Declared::EncryptedVideo(_)) => Transport::Srtp,
            None if self.is_opaque() && self.traits.looks_encrypted() => Transport::Srtp,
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
            _ => match self.traits.content() {
                Content::Unknown if self.forced.is_some() => Content::Video,
                content => content,
            },
        }
    }

    pub fn has_frames(&self) -> bool {
        self.ts.as_ref().is_none_or(|ts| ts.has_video())
    }

    /// Whether `other` repeats a recent packet of this stream, behind its sequence number (RFC 4588, section 4).
    pub fn is_repeated_by(&self, other: &Rtp<'_>) -> bool {
        let Some((newest, &original)) = self.newest.zip(other.payload().first_chunk()) else { return false };
        let is_near = newest.sequence.wrapping_sub(u16::from_be_bytes(original)).wrapping_add(16) < 1024;
        // Encryption hides that number, but no other stream would have the same timestamp.
        self.recent.contains(&Some(other.timestamp())) && (is_near || self.traits.looks_encrypted())
            || is_near
                && (newest.timestamp.wrapping_sub(other.timestamp()) as i32).unsigned_abs() < 3 * 90_000
                && self.codec.is_some()
    }

    #[inline]
    pub fn classify(
        &mut self,
        now: Duration,
        rtp: &Rtp<'_>,
        framer: &mut Framer,
        on_frame: OnFrame<'_>,
    ) -> Label {
        let (sequence, timestamp, payload) = (rtp.sequence(), rtp.timestamp(), rtp.payload());
        (self.packets, self.strangers) = (self.packets.saturating_add(1), 0);
        let previous = self.newest;
        let advance = previous.map(|previous| sequence.wrapping_sub(previous.sequence) as i16);
        let is_straggler = advance.is_some_and(|advance| (-100..=0).contains(&advance));
        let step = previous.map(|previous| timestamp.wrapping_sub(previous.timestamp));
        if is_straggler && (self.ts.is_some() || self.recent.contains(&Some(timestamp))) {
            return if step == Some(0) { framer.label() } else { Label::UNKNOWN };
        }
        let shown = previous
            .map(|previous| previous.shown)
            .filter(|shown| (1..90_000).contains(&shown.wrapping_sub(timestamp)));
        self.newest = Some(Newest { sequence, timestamp, shown: shown.unwrap_or(timestamp) });
        self.traits.observe(rtp, step);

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
        }
        framer.add(1, payload.len());
        let in_order = advance == Some(1);
        let place = Place {
            is_first: in_order.then_some(starts_frame),
            is_last: rtp.marker(),
            continues: None,
            has_picture: framer.has_picture(),
            is_reordered: shown.is_some(),
        };
        if !in_order || starts_frame {
            self.forget_frame(in_order, starts_frame);
        }
        if !payload.is_empty() && matches!(self.declared, None | Some(Declared::Video(Some(_)))) {
            self.read(payload, place).into_iter().for_each(|reading| framer.note(reading));
        }
        let mut label = framer.label();

        for (bytes, reading) in self
            .codec
            .filter(|_| framer.has_picture())
            .and_then(|codec| codec.further_frames(payload, place))
            .into_iter()
            .flatten()
        {
            framer.split_off(now, bytes, on_frame);
            framer.note(reading);
            label.importance = label.importance.max(framer.label().importance);
        }
        Label { starts_frame, ends_frame: rtp.marker(), ..label }
    }

    /// Whether no reader makes sense of the payloads.
    fn is_opaque(&self) -> bool {
        self.codec.is_none() || self.doubt >= MAX_DOUBT / 2
    }

    fn forget_frame(&mut self, in_order: bool, starts_frame: bool) {
        let live = self.codec.map_or(0..self.cases.len(), |codec| codec as usize..codec as usize + 1);
        for case in &mut self.cases[live] {
            case.is_unfinished = case.is_unfinished.filter(|_| in_order);
            case.found = if starts_frame { Reading::default() } else { case.found };
        }
    }

    #[inline]
    fn read(&mut self, payload: &[u8], place: Place) -> Option<Reading> {
        let Some(codec) = self.codec else { return self.detect(payload, place) };
        let case = &mut self.cases[codec as usize];
        let reading =
            codec.read_payload(payload, Place { continues: case.is_unfinished, ..place }, &mut self.memory);
        case.is_unfinished = reading.map(|reading| reading.is_unfinished);
        self.doubt = if reading.is_some() {
            self.doubt.saturating_sub(1)
        } else {
            (self.doubt + REFUSAL).min(MAX_DOUBT)
        };
        if self.doubt == MAX_DOUBT && self.forced.is_none() {
            (self.codec, self.doubt, self.cases, self.packets) =
                (None, 0, Default::default(), u32::from(TAKEOVER));
        }
        reading.filter(|_| self.doubt < MAX_DOUBT / 2)
    }

    /// Tries every reader. Once one is proven, returns all that it has found in the open frame.
    #[cold]
    fn detect(&mut self, payload: &[u8], place: Place) -> Option<Reading> {
        if self.packets > PATIENCE && self.packets % PATIENCE > PATIENCE / 32 {
            return None;
        }
        for (&codec, case) in Codec::ALL.iter().zip(&mut self.cases) {
            let place =
                Place { continues: case.is_unfinished, has_picture: case.found.picture.is_some(), ..place };
            *case =
                codec.read_payload(payload, place, &mut self.memory).map_or_else(Case::default, |reading| {
                    Case {
                        evidence: case.evidence.saturating_add(reading.evidence.into()),
                        is_unfinished: Some(reading.is_unfinished),
                        has_seen_picture: case.has_seen_picture || reading.picture.is_some(),
                        found: case.found.and(reading),
                    }
                });
        }
        let (best, case) = self.cases.iter().enumerate().max_by_key(|(_, case)| case.evidence)?;
        let is_clear = self
            .cases
            .iter()
            .enumerate()
            .all(|(rival, other)| rival == best || other.evidence <= case.evidence / 2);
        (case.evidence >= PROOF && case.has_seen_picture && is_clear).then(|| {
            self.codec = Some(Codec::ALL[best]);
            case.found
        })
    }
}
