//! Answers one receiver: with the packets themselves, and with coded margin as a deadline nears.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_gf::MAX_WINDOW;
use arrayvec::ArrayVec;

use super::room::{has_room_for_probes, margin};
use super::triage::{is_in_flight, time_to_give_up, time_to_playout, triage};
use crate::fec::Window;
use crate::policy::interface::{Action, NackedPackets, PolicyContext};
use crate::policy::mode::REACTION;
use crate::time::{Time, is_due, ms};
use crate::wire::MAX_COPIES;

/// The standard deviations of loss that the last round covers, and the two before it. Earlier rounds have no margin,
/// since asking again is cheaper.
const LAST_ROUNDS: [f64; 3] = [3.0, 2.0, 0.5];

/// That there is something to answer shows that the link is not clean, whatever the estimate says.
const MIN_LOSS: f64 = 0.01;

/// Answers leave in batches of this much of the link's time, but of no fewer packets than this. All at once, the answer
/// to an outage or to an overflow would overflow the queue itself.
const BATCH_TIME: Duration = ms(4);
const MIN_BATCH: usize = 16;

/// The next batch waits until the queue is well below the most that it has lately held, or below this.
const LEAST_QUEUE: Duration = ms(20);

#[derive(Debug, Default)]
pub(super) struct Retransmitter {
    /// The numbers that wait for their batch, in order.
    queue: VecDeque<u64>,
    next_batch: Time,
    granted: Vec<u64>,
}

impl Retransmitter {
    pub fn on_nack(
        &mut self,
        context: &PolicyContext<'_>,
        nack: &NackedPackets<'_>,
        actions: &mut Vec<Action>,
    ) {
        triage(context, nack, &mut self.granted, actions);
        // What the receiver no longer asks for, it has or has given up.
        self.queue.retain(|number| nack.numbers.first().is_none_or(|first| first <= number));
        for &number in &self.granted {
            if !is_in_flight(context, nack, &context.sent[number])
                && let Err(place) = self.queue.binary_search(&number)
            {
                self.queue.insert(place, number);
            }
        }
        if is_due(self.deadline(), context.now) {
            self.send_batch(context, actions);
        }
        if !self.granted.is_empty() {
            follow_with_probe(context, actions);
        }
    }

    pub fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        if is_due(self.deadline(), context.now) {
            self.send_batch(context, actions);
            follow_with_probe(context, actions);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.queue.is_empty()).then_some(self.next_batch)
    }

    fn send_batch(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        let mut batch = ArrayVec::<u64, MAX_WINDOW>::new();
        let mut bytes = 0;
        while let Some(&number) = self.queue.front() {
            let is_full = batch.len() >= MIN_BATCH && context.path.time_to_send(bytes) >= BATCH_TIME;
            if is_full || batch.first().is_some_and(|first| number - first >= MAX_WINDOW as u64) {
                break;
            }
            self.queue.pop_front();
            if let Some(sent) = context.sent.get(number) {
                bytes += sent.len;
                batch.push(number);
            }
        }
        let path = context.path;
        let known_depth = path.peak_delay.saturating_sub(path.cross_delay) * 3 / 4;
        let until_room = (path.queue_ahead(context.now) + path.time_to_send(bytes))
            .saturating_sub(known_depth.max(LEAST_QUEUE));
        let pause =
            if self.queue.is_empty() { Duration::ZERO } else { until_room.max(path.time_to_send(bytes) / 2) };
        self.next_batch = context.now + pause;
        let Some(&last) = batch.last() else { return };
        // The margin covers all that the receiver still lacks, so that one batch's can make up for another's losses.
        let is_covered = |number: &u64| *number <= last && last - number < MAX_WINDOW as u64;
        let mut lacking: ArrayVec<u64, MAX_WINDOW> =
            self.granted.iter().copied().filter(is_covered).collect();
        if !batch.iter().all(|number| lacking.binary_search(number).is_ok()) {
            lacking.clone_from(&batch);
        }
        let extra = extra_symbols(context, &lacking, batch.len());
        actions.extend(batch.into_iter().map(Action::Retransmit));
        if lacking.len() == 1 {
            actions.extend((0..extra).map(|_| Action::Retransmit(last)));
        } else if extra > 0
            && let Some(window) = Window::contiguous(lacking[0]..last + 1)
                .retain(|number| lacking.binary_search(&number).is_ok())
        {
            actions.push(Action::Repair { window, count: extra });
        }
    }
}

/// The margin for a batch of `fresh` packets among all that are `lacking`, by the rounds that are left before the next
/// deadline that they can still meet.
fn extra_symbols(context: &PolicyContext<'_>, lacking: &[u64], fresh: usize) -> usize {
    let path = context.path;
    let Some(oldest) = context.sent.get(lacking[0]) else { return 0 };
    let time_left = time_to_playout(context, oldest).or(time_to_give_up(context, oldest)).unwrap_or_default();
    let mode = context.mode;
    let round = mode.round_trip + path.queue_ahead(context.now) + REACTION;
    let Some(certainty) = LAST_ROUNDS.get(time_left.div_duration_f64(round) as usize) else { return 0 };
    // FEC that is sent in advance goes on covering these packets, and is their margin.
    if mode.certainty > 0.0 && time_to_playout(context, oldest).is_some() {
        return 0;
    }
    let for_all =
        margin(lacking.len() as f64, path.loss.max(MIN_LOSS), path.burst, certainty * path.headroom);
    // Earlier batches brought margin of their own. A standard deviation grows with the root of the count.
    let share = libm::sqrt(fresh as f64 / lacking.len() as f64);
    (libm::round(for_all * share) as usize).min(fresh + MAX_COPIES - 2)
}

/// Once the receiver has this, and still asks, the answer before it is known to be lost. The clock shows the same, if the
/// receiver will not ask again before the answer is overdue.
fn follow_with_probe(context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
    let PolicyContext { now, path, .. } = *context;
    let mode = context.mode;
    let clock_will_do =
        !mode.slack_without_probes(path).is_zero() && path.overdue_at(now) <= now + mode.nack_interval(path);
    if !clock_will_do && has_room_for_probes(context) {
        actions.push(Action::Probe { wants_answer: false, announce_from: None });
    }
}
