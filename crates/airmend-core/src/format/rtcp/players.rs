//! The receivers that speak RTCP, and what each has lost.

use alloc::vec::Vec;
use core::mem;
use core::ops::Range;
use core::time::Duration;

use arrayvec::ArrayVec;

use super::{LossRuns, ReportBlock, Stage};
use crate::link::model::{Counts, Reception};
use crate::tally::{Outcome, Tally};
use crate::time::{Time, ms};
use crate::wire::MAX_RTP_STREAMS;

/// Further players are still answered, and take the place of the one that has been silent longest.
const MAX_PLAYERS: usize = 64;

/// A NACK comes after the packets that it is about have been counted, so totals are taken no more often than this.
const REPORT_SPACING: Duration = ms(50);

/// One compound packet is read for no more numbers than this, whatever it claims.
pub(crate) const MAX_NUMBERS: usize = 4096;

/// What a player has said of one stream.
#[derive(Debug)]
struct Heard {
    source: u32,
    /// For each stage, the sequence number at which its run lengths have ended.
    runs_end: [Option<u16>; 2],
    loss_run: u32,
    /// Without run lengths: one past the newest number that has been counted, and that has been asked for.
    counted_to: u64,
    nacked_to: u64,
    /// The losses that NACKs and reports have shown since. A report's count leaves out what has been repaired.
    nacked: u32,
    reported: u32,
    /// The latest report's share of lost packets. Copies lower the count, and may hide a loss that this shows.
    fraction: f64,
    most_lost: Option<i32>,
}

impl Heard {
    /// Where only totals are known, the losses are taken to be single.
    fn take_totals(&mut self, end: u64) -> Counts {
        let expected = end.saturating_sub(mem::replace(&mut self.counted_to, end)) as f64;
        let counted = mem::take(&mut self.nacked).max(mem::take(&mut self.reported));
        let lost = f64::from(counted).max(mem::take(&mut self.fraction) * expected).min(expected);
        // The stream may have started again, from a lower number.
        self.nacked_to = self.nacked_to.min(end);
        Counts { expected, lost, bursts: lost, residual: 0.0 }
    }
}

#[derive(Debug)]
pub(crate) struct Player {
    ssrc: u32,
    /// When its counts were last taken.
    reported_at: Option<Time>,
    tally: Tally,
    streams: ArrayVec<Heard, MAX_RTP_STREAMS>,
}

impl Player {
    /// `sent` are the stream's recent numbers, here and below.
    pub fn on_block(&mut self, block: &ReportBlock, sent: &Range<u64>) {
        let stream = stream_of(&mut self.streams, block.source, sent);
        let before = *stream.most_lost.get_or_insert(block.lost);
        stream.reported = stream.reported.saturating_add((block.lost - before).max(0) as u32);
        stream.fraction = f64::from(block.fraction) / 256.0;
        stream.most_lost = Some(before.max(block.lost));
    }

    pub fn on_nack(&mut self, source: u32, numbers: &[u64], sent: &Range<u64>) {
        let stream = stream_of(&mut self.streams, source, sent);
        for &number in numbers {
            if number >= stream.nacked_to {
                stream.nacked = stream.nacked.saturating_add(1);
                stream.nacked_to = number + 1;
            }
        }
    }

    /// A block may go over packets that an earlier one has told of.
    pub fn on_runs(&mut self, source: u32, stage: Stage, runs: LossRuns<'_>, sent: &Range<u64>) {
        let stream = stream_of(&mut self.streams, source, sent);
        let known_end = stream.runs_end[usize::from(stage == Stage::AfterRepair)].replace(runs.end);
        let place = |sequence: u16| sequence.wrapping_sub(runs.begin);
        let known = known_end.map(place).filter(|&known| known <= place(runs.end)).unwrap_or(0);
        let fresh = runs.outcomes().skip_while(|&(sequence, _)| place(sequence) < known);
        for (_, has_arrived) in fresh.take(MAX_NUMBERS) {
            match stage {
                Stage::BeforeRepair => {
                    let outcome = if has_arrived { Outcome::Arrived } else { Outcome::Recovered };
                    self.tally.record(outcome, &mut stream.loss_run);
                }
                Stage::AfterRepair => self.tally.record_residual((!has_arrived).into()),
            }
        }
    }

    /// What it has seen since the last time, if that is due. `end_of` gives one past a stream's newest number.
    pub fn poll_reception(&mut self, now: Time, end_of: impl Fn(u32) -> Option<u64>) -> Option<Reception> {
        if self.streams.is_empty() || self.reported_at.is_some_and(|at| now - at < REPORT_SPACING) {
            return None;
        }
        self.reported_at = Some(now);
        let mut reception = self.tally.take();
        for stream in self.streams.iter_mut().filter(|stream| stream.runs_end[0].is_none()) {
            if let Some(end) = end_of(stream.source) {
                reception.counts.weigh(1.0, stream.take_totals(end));
            }
        }
        Some(reception)
    }
}

fn stream_of<'a>(
    streams: &'a mut ArrayVec<Heard, MAX_RTP_STREAMS>,
    source: u32,
    sent: &Range<u64>,
) -> &'a mut Heard {
    let index = streams.iter().position(|stream| stream.source == source).unwrap_or_else(|| {
        if streams.is_full() {
            streams.remove(0);
        }
        streams.push(Heard {
            source,
            runs_end: [None; 2],
            loss_run: 0,
            counted_to: sent.start,
            nacked_to: 0,
            nacked: 0,
            reported: 0,
            fraction: 0.0,
            most_lost: None,
        });
        streams.len() - 1
    });
    &mut streams[index]
}

/// The one that was heard last comes last.
#[derive(Debug, Default)]
pub(crate) struct Players(Vec<Player>);

impl Players {
    pub fn hear(&mut self, ssrc: u32) -> &mut Player {
        let player = match self.0.iter().position(|player| player.ssrc == ssrc) {
            Some(index) => self.0.remove(index),
            None => Player { ssrc, reported_at: None, tally: Tally::default(), streams: ArrayVec::new() },
        };
        if self.0.len() == MAX_PLAYERS {
            self.0.remove(0);
        }
        let index = self.0.len();
        self.0.push(player);
        &mut self.0[index]
    }
}
