//! Holds a stream's first packets until the sender has said where it starts.
//!
//! A packet that has been delivered rules out all before it, and a lost first packet leaves no gap that would show. A
//! viewer sees nothing until the first key frame is whole, so that is worth one round trip.

use alloc::vec::Vec;

use super::slot::Arrival;
use crate::stream::probation::Candidate;
use crate::time::Time;
use crate::wire::{MAX_RTP_STREAMS, Start, StreamId};
use airmend_media::Rtp;

/// The most packets that are held: a key frame of a 100 Mbit/s stream.
const MAX_HELD: usize = 2048;

#[derive(Debug)]
pub(crate) struct Opening {
    /// The stream whose start is waited for.
    pub stream: StreamId,
    /// The packet that came before these, if it is the stream's first and still waits for its announcement.
    pub candidate: Option<Candidate>,
    pub until: Time,
    /// All of the flow's media since, so that it stays in order.
    pub held: Vec<Arrival>,
}

impl Opening {
    pub fn is_full(&self) -> bool {
        self.held.len() >= MAX_HELD
    }

    /// Holds a packet. One in four of any datagrams looks like RTP, so a second of that SSRC must bear the first out.
    pub fn hold(&mut self, arrival: Arrival, stream: StreamId) {
        if self.candidate.is_none() && self.held.len() == 1 && stream != self.stream {
            self.stream.ssrc = None;
        }
        self.held.push(arrival);
    }

    /// The place of a packet that has been overtaken by the first to arrive, and was sent earliest.
    pub fn overtaken(&self) -> Option<usize> {
        let sequence = |arrival: &Arrival| {
            Rtp::parse(arrival.datagram().bytes)
                .filter(|rtp| Some(rtp.ssrc()) == self.stream.ssrc)
                .map(|rtp| rtp.sequence())
        };
        let first = sequence(self.held.first()?)?;
        let lead = |arrival| sequence(arrival).map_or(0, |own| first.wrapping_sub(own) as i16);
        self.held.iter().map(lead).zip(0..).filter(|&(lead, _)| lead > 0).max().map(|(_, place)| place)
    }

    /// Whether this tells where the stream starts, or that its first packet is here.
    pub fn is_settled_by(&self, start: &Start) -> bool {
        let first = self.candidate.map(|first| first.fingerprint);
        start.stream == self.stream
            || first.or(self.held.first().map(|first| first.fingerprint)) == Some(start.fingerprint)
    }
}

/// The starts of RTP streams that have yet to pass probation here, the latest last.
#[derive(Debug, Default)]
pub(crate) struct KnownStarts(Vec<Start>);

impl KnownStarts {
    pub fn add(&mut self, start: Start) {
        self.take(start.stream);
        if self.0.len() == MAX_RTP_STREAMS {
            self.0.remove(0);
        }
        self.0.push(start);
    }

    pub fn has(&self, stream: StreamId) -> bool {
        self.0.iter().any(|start| start.stream == stream)
    }

    pub fn take(&mut self, stream: StreamId) -> Option<Start> {
        Some(self.0.remove(self.0.iter().position(|start| start.stream == stream)?))
    }
}
