//! Holds sources for the options that change them: marking, shedding and pacing.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{FrameType, Importance, Label};

use super::Signals;
use crate::model::{VideoShape, tcp_friendly_rate};
use crate::policy::{Means, Ration, Rationer};
use crate::source::{Datagram, ECN_BITS, Fingerprint};
use crate::time::{earliest, ms};
use crate::wire::StreamId;
use crate::{Config, Marks, Time};

/// Without a word that they have ended, a frame and a group of pictures end after these pauses.
const PAUSES: [Duration; 2] = [ms(3), ms(300)];

/// Whatever waits is decided on after this long, and sent at once past this many datagrams or bytes.
const LONGEST_HOLD: [Duration; 2] = [ms(40), ms(4000)];
const MOST_HELD: (usize, usize) = (8192, 16 << 20);

/// A buffered group of pictures leaves at no more than this many times the stream's own rate.
const CATCH_UP: f64 = 8.0;

/// A source that waits.
#[derive(Debug)]
pub(super) struct Parcel {
    pub bytes: Vec<u8>,
    pub class: u8,
    pub stream: StreamId,
    pub fingerprint: Fingerprint,
    pub label: Label,
    pub is_shed: bool,
    pub closes_block: Option<u16>,
    is_video: bool,
    arrived: Time,
}

#[derive(Debug)]
pub(super) struct Gate {
    marks: Marks,
    paces: bool,
    rationer: Option<Box<dyn Rationer>>,
    parcels: VecDeque<Parcel>,
    held_bytes: usize,
    /// This many parcels at the front have been decided on.
    decided: usize,
    spare: Vec<Vec<u8>>,
    frames: Vec<Ration>,
    /// When pacing lets the next one go.
    free_at: Time,
    /// When the latest I frame came, and how long the group before it took.
    gop: (Option<Time>, Option<Duration>),
}

/// The bytes a second that TCP would send, or infinity if nothing is lost to congestion.
fn friendly_rate(signals: &Signals) -> f64 {
    match signals.round_trip.filter(|_| signals.congestion_loss > 1e-3 && signals.packet_rate > 0.0) {
        Some(trip) => tcp_friendly_rate(
            signals.byte_rate / signals.packet_rate,
            (trip + signals.queue_delay).max(ms(1)),
            signals.congestion_loss,
        ),
        None => f64::INFINITY,
    }
}

impl Gate {
    pub fn new(config: &Config) -> Self {
        let (parcels, spare, frames, gop) = Default::default();
        let (marks, paces, rationer) = (config.marks, config.pace, config.policy.rationer());
        Self {
            marks,
            paces,
            rationer,
            parcels,
            held_bytes: 0,
            decided: 0,
            spare,
            frames,
            free_at: Time::ZERO,
            gop,
        }
    }

    /// `video` is the shape of the source's stream, if that is the flow's video.
    pub fn admit(
        &mut self,
        now: Time,
        source: Datagram<'_>,
        about: (StreamId, Fingerprint, Label),
        video: Option<&VideoShape>,
        signals: &Signals,
    ) {
        let (stream, fingerprint, label) = about;
        let buffers_gop = self.buffers_gop();
        let starts_gop = video.is_some() && label.starts_frame && label.likely_kind() == FrameType::I;
        if starts_gop {
            self.gop = (Some(now), self.gop.0.map(|previous| now - previous));
        }
        if let Some(video) = video.filter(|_| if buffers_gop { starts_gop } else { label.starts_frame }) {
            self.decide(video, signals);
        }
        let mark = match label.importance {
            Importance::Key => self.marks.key,
            Importance::Reference => self.marks.reference,
            Importance::Disposable => self.marks.disposable,
        };
        let class = mark.map_or(source.class, |dscp| dscp << 2 | source.class & ECN_BITS);
        let mut bytes = self.spare.pop().unwrap_or_default();
        bytes.extend_from_slice(source.bytes);
        self.held_bytes += bytes.len();
        let is_video = video.is_some();
        self.parcels.push_back(Parcel {
            bytes,
            class,
            stream,
            fingerprint,
            label,
            is_shed: false,
            closes_block: None,
            is_video,
            arrived: now,
        });
        if self.rationer.is_none() || !is_video && self.decided + 1 == self.parcels.len() {
            self.decided = self.parcels.len();
        } else if let Some(video) = video.filter(|_| label.ends_frame && !buffers_gop) {
            self.decide(video, signals);
        }
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        let release =
            self.parcels.front().filter(|_| self.decided > 0).map(|first| self.release_at(first, latency));
        earliest([release, self.decide_at()])
    }

    /// The next source whose turn has come, to be sent or shed. Give it back with [`recycle`](Self::recycle).
    pub fn release(&mut self, now: Time, video: &VideoShape, signals: &Signals) -> Option<Parcel> {
        if self.decide_at().is_some_and(|due| due <= now) {
            self.decide(video, signals);
        }
        self.parcels
            .front()
            .filter(|first| self.decided > 0 && self.release_at(first, signals.latency) <= now)?;
        let parcel = self.parcels.pop_front()?;
        (self.decided, self.held_bytes) = (self.decided - 1, self.held_bytes - parcel.bytes.len());
        let limits = [
            self.paces.then(|| friendly_rate(signals)),
            self.buffers_gop().then_some(CATCH_UP * signals.byte_rate),
        ];
        let rate = limits
            .into_iter()
            .flatten()
            .filter(|&rate| rate > 0.0 && !parcel.is_shed)
            .fold(f64::INFINITY, f64::min);
        // Its repair follows it, and takes its share of the rate too.
        let bytes = parcel.bytes.len() * (1 + usize::from(parcel.closes_block.unwrap_or(0)));
        let spacing = Duration::try_from_secs_f64(bytes as f64 / rate).unwrap_or_default();
        self.free_at = (self.free_at.max(now.before(ms(1))) + spacing).min(now + signals.latency);
        Some(parcel)
    }

    pub fn recycle(&mut self, mut parcel: Parcel) {
        if parcel.bytes.capacity() <= 2048 {
            parcel.bytes.clear();
            self.spare.push(parcel.bytes);
        }
    }

    /// Lets everything go at the next release.
    pub fn open(&mut self) {
        (self.decided, self.free_at, self.paces, self.rationer) =
            (self.parcels.len(), Time::ZERO, false, None);
    }

    fn buffers_gop(&self) -> bool {
        self.rationer.as_ref().is_some_and(|rationer| rationer.buffers_gop())
    }

    fn is_overfull(&self) -> bool {
        self.parcels.len() > MOST_HELD.0 || self.held_bytes > MOST_HELD.1
    }

    /// Pacing holds no source for more than the budget.
    fn release_at(&self, parcel: &Parcel, latency: Duration) -> Time {
        let limit = if self.buffers_gop() { LONGEST_HOLD[1] + latency } else { latency };
        if self.is_overfull() { Time::ZERO } else { self.free_at.min(parcel.arrived + limit) }
    }

    fn decide_at(&self) -> Option<Time> {
        let (oldest, newest, unit) =
            (self.parcels.get(self.decided)?, self.parcels.back()?, usize::from(self.buffers_gop()));
        Some(if self.is_overfull() {
            Time::ZERO
        } else {
            (newest.arrived + PAUSES[unit]).min(oldest.arrived + LONGEST_HOLD[unit])
        })
    }

    /// Has the rationer decide on all frames that wait.
    fn decide(&mut self, video: &VideoShape, signals: &Signals) {
        let first = core::mem::replace(&mut self.decided, self.parcels.len());
        let Some(rationer) = &mut self.rationer else { return };
        self.frames.clear();
        for parcel in self.parcels.range(first..).filter(|parcel| parcel.is_video) {
            let kind = parcel.label.likely_kind();
            match self.frames.last_mut().filter(|_| !parcel.label.starts_frame) {
                Some(frame) => (frame.kind, frame.packets) = (kind, frame.packets + 1),
                None => self.frames.push(Ration { kind, packets: 1, is_kept: true, repair: None }),
            }
        }
        let seconds = self.gop.1.map_or(f64::from(video.gop) / 30.0, |span| span.as_secs_f64().max(0.03));
        let packet_bytes = (signals.byte_rate / signals.packet_rate).max(1.0);
        let loss = (signals.loss + signals.congestion_loss).min(0.9);
        rationer.ration(
            &mut self.frames,
            &Means { gop_budget: friendly_rate(signals) * seconds / packet_bytes, loss, video },
        );

        let mut parcels = self.parcels.range_mut(first..).filter(|parcel| parcel.is_video);
        for frame in &self.frames {
            for (index, parcel) in parcels.by_ref().take(frame.packets).enumerate() {
                parcel.is_shed = !frame.is_kept;
                parcel.closes_block = frame
                    .repair
                    .filter(|_| index + 1 == frame.packets)
                    .map(|count| count.try_into().unwrap_or(u16::MAX));
            }
        }
    }
}
