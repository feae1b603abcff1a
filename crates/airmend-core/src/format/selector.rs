//! Picks the one RTP stream on a port that parity speaks of: the one with the most bytes, which is the video.

use core::time::Duration;

use airmend_media::Rtp;
use arrayvec::ArrayVec;
use libm::exp2;

use crate::time::{Time, ms};
use crate::wire::MAX_RTP_STREAMS;

/// A stream that starts as the present one stops takes over after this much silence, or this many packets.
const HANDOVER_SILENCE: Duration = ms(200);
const HANDOVER_PACKETS: u32 = 16;

/// A stream's bytes count half after this long. One that has been silent for twice as long has ended.
const HALF_LIFE: Duration = ms(1000);

#[derive(Clone, Copy, Debug)]
struct Stream {
    ssrc: u32,
    heard: Time,
    bytes: f64,
    /// Its packets, for as long as the present stream has sent none since the first.
    unanswered: Option<u32>,
}

impl Stream {
    fn weight(&self, now: Time) -> f64 {
        self.bytes * exp2(-(now - self.heard).as_secs_f64() / HALF_LIFE.as_secs_f64())
    }

    fn is_live(&self, now: Time) -> bool {
        now - self.heard < 2 * HALF_LIFE
    }
}

#[derive(Debug, Default)]
pub struct StreamSelector {
    /// The present stream comes first.
    streams: ArrayVec<Stream, MAX_RTP_STREAMS>,
    /// Parity has shown that bytes are no guide to the sender's choice.
    is_pinned: bool,
}

/// Whether a packet is of the selected stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    Same,
    /// Yes, and its stream has only now been selected.
    New,
    Other,
}

impl StreamSelector {
    pub fn ssrc(&self) -> Option<u32> {
        self.streams.first().map(|stream| stream.ssrc)
    }

    /// The other streams on the port.
    pub fn rivals(&self, now: Time) -> impl Iterator<Item = u32> {
        self.streams.iter().skip(1).filter(move |stream| stream.is_live(now)).map(|stream| stream.ssrc)
    }

    pub fn select(&mut self, now: Time, rtp: &Rtp<'_>, len: usize) -> Selection {
        let is_first = self.streams.is_empty();
        let index = self.place_of(now, rtp.ssrc());
        let stream = &mut self.streams[index];
        stream.bytes = stream.weight(now) + len as f64;
        stream.heard = now;
        stream.unanswered = stream.unanswered.map(|packets| packets + 1);
        if index > 0 && !self.takes_over(now, &self.streams[index]) {
            return Selection::Other;
        }
        self.streams.swap(0, index);
        for stream in &mut self.streams {
            stream.unanswered = None;
        }
        self.is_pinned &= index == 0;
        if is_first || index > 0 { Selection::New } else { Selection::Same }
    }

    /// Turns to the next of the other streams, and stays with it while it lasts.
    pub fn try_another(&mut self, now: Time) {
        self.streams.retain(|stream| stream.is_live(now));
        let turn = self.streams.len().min(1);
        self.streams.rotate_left(turn);
        self.is_pinned = true;
    }

    fn place_of(&mut self, now: Time, ssrc: u32) -> usize {
        self.streams.iter().position(|stream| stream.ssrc == ssrc).unwrap_or_else(|| {
            if self.streams.is_full() {
                let stalest = (1..MAX_RTP_STREAMS).min_by_key(|&index| self.streams[index].heard);
                self.streams.remove(stalest.unwrap_or(1));
            }
            self.streams.push(Stream { ssrc, heard: now, bytes: 0.0, unanswered: Some(0) });
            self.streams.len() - 1
        })
    }

    fn takes_over(&self, now: Time, rival: &Stream) -> bool {
        let present = &self.streams[0];
        let succeeds = |packets| now - present.heard >= HANDOVER_SILENCE || packets >= HANDOVER_PACKETS;
        // Like streams must not take turns, so it takes twice the bytes.
        let outweighs = !self.is_pinned && rival.bytes > 2.0 * present.weight(now);
        rival.unanswered.is_some_and(succeeds) || outweighs || !present.is_live(now)
    }
}
