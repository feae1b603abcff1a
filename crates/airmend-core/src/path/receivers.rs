//! The receivers that a sender has heard from.

use alloc::vec::Vec;
use core::time::Duration;

use super::delay::Delay;
use super::loss::{Counts, LossAverage};
use super::segment::Segmenter;
use crate::ring::is_newer;
use crate::time::Time;
use crate::wire::{Header, ReplayWindow, Report};

/// A receiver that has been silent this long is gone.
pub(super) const SILENCE: Duration = Duration::from_secs(10);

/// Further receivers of a group still get its repair, but do not shape it.
const MAX_PEERS: usize = 512;

/// A first report with more than this in it comes from before this sender's time.
const LONGEST_FIRST_REPORT: u32 = 2000;

#[derive(Debug)]
pub(super) struct RemoteReceiver {
    pub session: u32,
    pub reported_at: Time,
    counter: u32,
    pub counters: ReplayWindow,
    pub segments: Segmenter,
    pub report: Report,
    /// Without the reports that came while a queue was overflowing.
    pub loss: LossAverage,
    pub total_loss: LossAverage,
    pub delay: Option<Delay>,
    /// The time from the flow's first source to this receiver's hello, if that media packet prompted it.
    pub empty_trip: Option<Duration>,
}

impl RemoteReceiver {
    /// What a report adds to the one before it. Counts that cannot be true are cut to size.
    pub fn news_in(&self, report: &Report) -> Counts {
        let growth = |new: u32, old: u32| f64::from((new.wrapping_sub(old) as i32).max(0));
        let expected = growth(report.expected, self.report.expected);
        let lost = growth(report.lost, self.report.lost).min(expected);
        let bursts = growth(report.bursts, self.report.bursts).min(lost);
        Counts { expected, lost, bursts, residual: growth(report.residual, self.report.residual).min(lost) }
    }
}

#[derive(Debug, Default)]
pub(super) struct Receivers {
    /// The one that reported last comes last.
    pub all: Vec<RemoteReceiver>,
}

impl Receivers {
    /// The writer of a report, unless the report was overtaken or the table is full.
    pub fn admit(
        &mut self,
        now: Time,
        header: &Header,
        report: &Report,
        group: bool,
    ) -> Option<&mut RemoteReceiver> {
        let peer = match self.all.iter().position(|peer| peer.session == header.session) {
            Some(index) if !is_newer(header.counter, self.all[index].counter) => return None,
            Some(index) => self.all.remove(index),
            None if self.all.len() == MAX_PEERS => return None,
            None => RemoteReceiver {
                session: header.session,
                reported_at: now,
                counter: 0,
                counters: ReplayWindow::at(header.counter),
                segments: Segmenter::default(),
                report: if report.expected > LONGEST_FIRST_REPORT { *report } else { Report::default() },
                loss: LossAverage::new(now),
                total_loss: LossAverage::new(now),
                delay: None,
                empty_trip: None,
            },
        };
        if !group {
            self.all.clear();
        }
        self.all.push(RemoteReceiver { reported_at: now, counter: header.counter, ..peer });
        self.all.last_mut()
    }

    /// Drops the silent ones, and returns whether there were any.
    pub fn expire(&mut self, now: Time) -> bool {
        let silent = self.all.partition_point(|peer| now - peer.reported_at >= SILENCE);
        self.all.drain(..silent);
        silent > 0
    }
}
