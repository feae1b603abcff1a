//! The receivers that a sender has heard from.

use alloc::vec::Vec;
use core::time::Duration;

use super::delay::Delay;
use super::loss::{Counts, LossAverage};
use super::segment::Segmenter;

use crate::model::GILBERT_STATES;
use crate::time::Time;
use crate::wire::{LargeDatagrams, WaitSetting};

/// A receiver that has been silent this long is gone.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Further receivers of a group still get its repair, but do not shape it.
pub(crate) const MAX_RECEIVERS: usize = 512;

/// A receiver that loses this many times its group's mean would take more than a fair share of the repair, and is not
/// served. That limit stays within the two bounds.
const HOPELESS_FACTOR: f64 = 3.0;
const MIN_HOPELESS_LOSS: f64 = 0.2;
const MAX_HOPELESS_LOSS: f64 = 0.45;

/// Who has sent feedback.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reporter {
    /// An agent's session, or a player's SSRC.
    pub id: u32,
    /// Whether it can use agent packets, as a plain player cannot.
    pub is_agent: bool,
}

/// What a receiver has seen since it last said, in whatever format.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reception {
    pub counts: Counts,
    /// Runs of two losses or more, of three or more, and so on.
    pub longer_runs: [u16; GILBERT_STATES - 1],
}

#[derive(Debug)]
pub(crate) struct RemoteReceiver {
    pub reporter: Reporter,
    heard: Time,
    /// Its own latency budget, if it has told it.
    pub latency: Option<Duration>,
    /// Nothing if it never waits beyond that budget.
    pub wait: Option<WaitSetting>,
    /// Nothing until it has said.
    pub large: Option<LargeDatagrams>,
    /// How long its gaps take to fill by themselves.
    pub reordering: Duration,
    /// The media packets that it has reported on.
    pub reported_packets: f64,
    pub segments: Segmenter,
    /// Without outages, and without the reports that came while a queue was overflowing.
    pub loss: LossAverage,
    pub total_loss: LossAverage,
    pub delay: Option<Delay>,
    /// A round trip from before the stream could fill any queue, if one is known.
    pub empty_trip: Option<Duration>,
}

impl RemoteReceiver {
    fn new(now: Time, reporter: Reporter) -> Self {
        Self {
            reporter,
            heard: now,
            latency: None,
            wait: None,
            large: None,
            reordering: Duration::ZERO,
            reported_packets: 0.0,
            segments: Segmenter::default(),
            loss: LossAverage::new(now),
            total_loss: LossAverage::new(now),
            delay: None,
            empty_trip: None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Receivers {
    is_group: bool,
    /// The one that reported last comes last.
    all: Vec<RemoteReceiver>,
    /// One that loses this much or more is not served.
    hopeless_loss: f64,
}

impl Receivers {
    pub fn new(is_group: bool) -> Self {
        Self { is_group, all: Vec::new(), hopeless_loss: f64::MAX }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn has_agent(&self) -> bool {
        self.all.iter().any(|receiver| receiver.reporter.is_agent)
    }

    /// Whether one is known not to see IP fragments. One of an earlier release reports, and says nothing of them.
    pub fn miss_fragments(&self) -> bool {
        self.all.iter().any(|receiver| {
            receiver.large.map_or(receiver.reported_packets > 0.0, |large| large != LargeDatagrams::Fragments)
        })
    }

    /// Whether the latest to report is a relay, which gets each datagram whole and can join pieces.
    pub fn has_relay(&self) -> bool {
        self.newest().is_some_and(|receiver| receiver.large == Some(LargeDatagrams::Pieces))
    }

    pub fn newest(&self) -> Option<&RemoteReceiver> {
        self.all.last()
    }

    pub fn get_mut(&mut self, id: u32) -> Option<&mut RemoteReceiver> {
        self.all.iter_mut().rfind(|receiver| receiver.reporter.id == id)
    }

    pub fn served(&self) -> impl DoubleEndedIterator<Item = &RemoteReceiver> {
        self.all.iter().filter(|receiver| receiver.loss.loss() < self.hopeless_loss)
    }

    pub fn is_served(&self, id: u32) -> bool {
        self.served().rev().any(|receiver| receiver.reporter.id == id)
    }

    pub fn delays(&self) -> impl Iterator<Item = &Delay> {
        self.served().filter_map(|receiver| receiver.delay.as_ref())
    }

    /// The longest round trip that can be trusted, or else the shortest.
    pub fn round_trip(&self) -> Option<Duration> {
        let settled = self.delays().filter(|delay| delay.is_settled()).map(Delay::round_trip).max();
        settled.or_else(|| self.delays().map(Delay::round_trip).min())
    }

    /// The loss to plan for. The worst of many estimates is high by chance too, so it is moved towards their mean by up
    /// to its own standard error.
    pub fn planned_loss(&self) -> f64 {
        let losses = || self.served().map(|receiver| &receiver.loss);
        let mean = losses().map(LossAverage::loss).sum::<f64>() / losses().count().max(1) as f64;
        losses().map(|average| average.loss() - average.standard_error()).fold(mean, f64::max)
    }

    /// Whether there are receivers, and none has yet reported on this many packets.
    pub fn has_seen_fewer_than(&self, packets: u32) -> bool {
        !self.all.is_empty() && self.all.iter().all(|receiver| receiver.reported_packets < packets.into())
    }

    /// The loss of the worst receiver, however hopeless.
    pub fn worst_loss(&self) -> f64 {
        self.all.iter().map(|receiver| receiver.loss.loss()).fold(0.0, f64::max)
    }

    /// Takes note of a receiver's feedback, unless the table is full. A flow to one host has one agent, which replaces
    /// all before it, or else any number of players.
    pub fn hear(&mut self, now: Time, reporter: Reporter) -> Option<&mut RemoteReceiver> {
        let mut receiver = match self.all.iter().rposition(|receiver| receiver.reporter.id == reporter.id) {
            Some(index) => self.all.remove(index),
            None if self.all.len() == MAX_RECEIVERS => return None,
            None => RemoteReceiver::new(now, reporter),
        };
        (receiver.reporter, receiver.heard) = (reporter, now);
        if !self.is_group {
            self.all.retain(|other| !reporter.is_agent && !other.reporter.is_agent);
        }
        self.all.push(receiver);
        self.all.last_mut()
    }

    /// Drops the silent ones, and returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let silent = self.all.partition_point(|receiver| now - receiver.heard >= TIMEOUT);
        self.all.drain(..silent);
        silent > 0
    }

    pub fn choose_served(&mut self) {
        if self.is_group {
            let sum: f64 = self.all.iter().map(|receiver| receiver.loss.loss()).sum();
            let mean = sum / self.all.len().max(1) as f64;
            self.hopeless_loss = (HOPELESS_FACTOR * mean).clamp(MIN_HOPELESS_LOSS, MAX_HOPELESS_LOSS);
        }
    }
}
