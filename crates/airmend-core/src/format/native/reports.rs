//! Turns each receiving agent's running counts into what is new since its report before.

use alloc::vec::Vec;

use crate::link::model::{Counts, MAX_RECEIVERS, Reception};
use crate::link::replay::ReplayWindow;
use crate::ring::is_newer;
use crate::wire::{Header, Report};

/// A first report with more than this in it comes from before this sender's time.
const LONGEST_FIRST_REPORT: u32 = 2000;

#[derive(Debug)]
struct Agent {
    session: u32,
    /// Its latest report, and the counter of the packet that brought that.
    report: Report,
    report_counter: u32,
    counters: ReplayWindow,
}

/// The one that reported last comes last.
#[derive(Debug, Default)]
pub(crate) struct Reports(Vec<Agent>);

impl Reports {
    /// Whether a packet is no copy of an earlier one from an agent that has reported.
    pub fn is_fresh(&mut self, header: &Header) -> bool {
        let agent = self.0.iter_mut().rfind(|agent| agent.session == header.session);
        agent.is_none_or(|agent| agent.counters.admit(agent.counters.widen(header.counter)))
    }

    pub fn knows(&self, session: u32) -> bool {
        self.0.iter().rev().any(|agent| agent.session == session)
    }

    /// What a report adds, unless a later one has overtaken it.
    pub fn take(&mut self, header: &Header, report: &Report) -> Option<Reception> {
        let mut agent = match self.0.iter().rposition(|agent| agent.session == header.session) {
            Some(index) if !is_newer(header.counter, self.0[index].report_counter) => return None,
            Some(index) => self.0.remove(index),
            None => Agent {
                session: header.session,
                report: if report.expected > LONGEST_FIRST_REPORT { *report } else { Report::default() },
                report_counter: header.counter,
                counters: ReplayWindow::after(header.counter),
            },
        };
        let before = core::mem::replace(&mut agent.report, *report);
        agent.report_counter = header.counter;
        if self.0.len() == MAX_RECEIVERS {
            self.0.remove(0);
        }
        self.0.push(agent);
        Some(difference(report, &before))
    }
}

/// Counts that cannot be true are cut to size.
fn difference(report: &Report, before: &Report) -> Reception {
    let growth = |new: u32, old: u32| f64::from((new.wrapping_sub(old) as i32).max(0));
    let expected = growth(report.expected, before.expected);
    let lost = growth(report.lost, before.lost).min(expected);
    let bursts = growth(report.bursts, before.bursts).min(lost);
    let residual = growth(report.residual, before.residual).min(lost);
    let longer_runs = match (report.longer_runs, before.longer_runs) {
        (Some(runs), Some(earlier)) => {
            core::array::from_fn(|length| runs[length].wrapping_sub(earlier[length]))
        }
        _ => Default::default(),
    };
    Reception { counts: Counts { expected, lost, bursts, residual }, longer_runs }
}
