//! The receivers that a sender has heard from.

use alloc::vec::Vec;
use core::time::Duration;

use super::delay::Delay;
use super::loss::{Counts, LossAverage};
use super::segment::Segmenter;
use crate::link::replay::ReplayWindow;
use crate::ring::is_newer;
use crate::time::Time;
use crate::wire::{Header, Report};

/// A receiver that has been silent this long is gone.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Further receivers of a group still get its repair, but do not shape it.
const MAX_RECEIVERS: usize = 512;

/// A first report with more than this in it comes from before this sender's time.
const LONGEST_FIRST_REPORT: u32 = 2000;

/// A receiver that loses this many times its group's mean would take more than a fair share of the repair, and is not
/// served. That limit stays within the two bounds.
const HOPELESS_FACTOR: f64 = 3.0;
const MIN_HOPELESS_LOSS: f64 = 0.2;
const MAX_HOPELESS_LOSS: f64 = 0.45;

#[derive(Debug)]
pub(super) struct RemoteReceiver {
    pub session: u32,
    /// Whether it can use agent packets, as a plain player cannot.
    pub is_agent: bool,
    reported_at: Time,
    report_counter: u32,
    report: Report,
    pub counters: ReplayWindow,
    pub segments: Segmenter,
    /// Without outages, and without the reports that came while a queue was overflowing.
    pub loss: LossAverage,
    pub total_loss: LossAverage,
    pub delay: Option<Delay>,
    /// The time from the flow's first media packet to this receiver's hello, if that packet prompted it.
    pub empty_trip: Option<Duration>,
}

impl RemoteReceiver {
    fn new(now: Time, header: &Header, first: &Report) -> Self {
        Self {
            session: header.session,
            is_agent: true,
            reported_at: now,
            report_counter: header.counter,
            report: if first.expected > LONGEST_FIRST_REPORT { *first } else { Report::default() },
            counters: ReplayWindow::after(header.counter),
            segments: Segmenter::default(),
            loss: LossAverage::new(now),
            total_loss: LossAverage::new(now),
            delay: None,
            empty_trip: None,
        }
    }

    pub fn latency(&self) -> Duration {
        self.report.latency
    }

    /// Returns what a report adds to the one before it. Counts that cannot be true are cut to size.
    pub fn take_report(&mut self, report: &Report) -> Counts {
        let before = core::mem::replace(&mut self.report, *report);
        let growth = |new: u32, old: u32| f64::from((new.wrapping_sub(old) as i32).max(0));
        let expected = growth(report.expected, before.expected);
        let lost = growth(report.lost, before.lost).min(expected);
        let bursts = growth(report.bursts, before.bursts).min(lost);
        let counts =
            Counts { expected, lost, bursts, residual: growth(report.residual, before.residual).min(lost) };
        let longer_runs = match (report.longer_runs, before.longer_runs) {
            (Some(runs), Some(earlier)) => {
                core::array::from_fn(|length| runs[length].wrapping_sub(earlier[length]))
            }
            _ => Default::default(),
        };
        self.segments.add(counts, longer_runs);
        counts
    }
}

#[derive(Debug)]
pub(super) struct Receivers {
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
        self.all.iter().any(|receiver| receiver.is_agent)
    }

    pub fn newest(&self) -> Option<&RemoteReceiver> {
        self.all.last()
    }

    pub fn get_mut(&mut self, session: u32) -> Option<&mut RemoteReceiver> {
        self.all.iter_mut().rfind(|receiver| receiver.session == session)
    }

    pub fn served(&self) -> impl DoubleEndedIterator<Item = &RemoteReceiver> {
        self.all.iter().filter(|receiver| receiver.loss.loss() < self.hopeless_loss)
    }

    pub fn is_served(&self, session: u32) -> bool {
        self.served().rev().any(|receiver| receiver.session == session)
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
        !self.all.is_empty() && self.all.iter().all(|receiver| receiver.report.expected < packets)
    }

    /// The loss of the worst receiver, however hopeless.
    pub fn worst_loss(&self) -> f64 {
        self.all.iter().map(|receiver| receiver.loss.loss()).fold(0.0, f64::max)
    }

    /// The writer of a report, unless the report was overtaken or the table is full.
    pub fn admit(&mut self, now: Time, header: &Header, report: &Report) -> Option<&mut RemoteReceiver> {
        let mut receiver = match self.all.iter().position(|receiver| receiver.session == header.session) {
            Some(index) if !is_newer(header.counter, self.all[index].report_counter) => return None,
            Some(index) => self.all.remove(index),
            None if self.all.len() == MAX_RECEIVERS => return None,
            None => RemoteReceiver::new(now, header, report),
        };
        receiver.reported_at = now;
        receiver.report_counter = header.counter;
        if !self.is_group {
            self.all.clear();
        }
        self.all.push(receiver);
        self.all.last_mut()
    }

    /// Drops the silent ones, and returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let silent = self.all.partition_point(|receiver| now - receiver.reported_at >= TIMEOUT);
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
