//! Answers one receiver: with the media packets themselves, and with coded margin as the deadline nears.

use alloc::vec::Vec;

use airmend_gf::MAX_WINDOW;
use arrayvec::ArrayVec;

use super::mode::{RecoveryMode, can_chat, deserves, margin, time_left};
use crate::fec::Window;
use crate::policy::interface::SentPacket;
use crate::policy::interface::{Action, NackedPackets, PolicyContext};
use crate::probation::MAX_COPIES;
use crate::ring::is_newer;
use crate::time::ms;

/// The standard deviations of loss that the last round covers, and the two before it.
const LAST_ROUNDS: [f64; 3] = [3.0, 2.0, 0.5];

pub(super) fn answer(context: &PolicyContext<'_>, nack: &NackedPackets<'_>, actions: &mut Vec<Action>) {
    let mut batch = ArrayVec::<u64, MAX_WINDOW>::new();
    let mut is_waiting = false;
    for number in screen(context, nack, actions) {
        is_waiting = true;
        if is_in_flight(context, nack, &context.sent[number]) {
            continue;
        }
        if batch.first().is_some_and(|first| number - first >= MAX_WINDOW as u64) {
            send(context, &batch.take(), actions);
        }
        batch.push(number);
    }
    send(context, &batch, actions);
    // Once the receiver has this, and still asks, the answer is known to be lost.
    if is_waiting && can_chat(context) {
        actions.push(Action::Probe { wants_answer: false, announce_from: None });
    }
}

/// Tells the receiver which of the numbers it will not get, and returns the others.
pub(super) fn screen<'a>(
    context: &'a PolicyContext<'_>,
    nack: &'a NackedPackets<'_>,
    actions: &mut Vec<Action>,
) -> impl Iterator<Item = u64> + use<'a> {
    let is_granted = |sent: &SentPacket| {
        time_left(context.path, context.now - sent.at).is_some() && deserves(context, sent.label.importance)
    };
    let will_send = move |number: u64| {
        context.sent.get(number).is_some_and(|sent| sent.is_protected() && is_granted(sent))
    };
    let mut run_is_open = false;
    for &number in nack.numbers {
        let is_hole = context.sent.get(number).is_some_and(|sent| !sent.is_present());
        // An answer that is on its way must still be waited for.
        let is_refused = !is_hole
            && !will_send(number)
            && context.sent.get(number).is_none_or(|sent| !is_in_flight(context, nack, sent));
        match actions.last_mut() {
            Some(Action::Abandon(numbers)) if is_refused && run_is_open => numbers.end = number + 1,
            Some(Action::NeverSent(numbers)) if is_hole && numbers.end == number => numbers.end += 1,
            _ if is_hole => actions.push(Action::NeverSent(number..number + 1)),
            // In a group, one receiver's bad luck must not make the others give up.
            _ if is_refused && !context.path.group && context.reserve > 0.1 => {
                actions.push(Action::Abandon(number..number + 1))
            }
            _ => {}
        }
        run_is_open = is_refused;
    }
    nack.numbers.iter().copied().filter(move |&number| will_send(number))
}

/// Requests are repeated, so most that name a media packet just sent again were written before it could arrive.
fn is_in_flight(context: &PolicyContext<'_>, nack: &NackedPackets<'_>, sent: &SentPacket) -> bool {
    let round_trip = RecoveryMode::of(context.path).round_trip;
    let overdue = round_trip * 9 / 8 + ms(1) + 2 * context.path.peak_delay;
    sent.resent
        .is_some_and(|(at, next_counter)| is_newer(next_counter, nack.seen) && context.now - at < overdue)
}

/// The numbers lie within one window.
fn send(context: &PolicyContext<'_>, numbers: &[u64], actions: &mut Vec<Action>) {
    let (&[first, ..], &[.., last]) = (numbers, numbers) else { return };
    let (path, round) = (context.path, RecoveryMode::of(context.path).round_trip + ms(2));
    let left = time_left(path, context.now - context.sent[first].at).unwrap_or_default();
    let certainty = LAST_ROUNDS
        .get((left.as_micros() / round.as_micros()) as usize)
        .map(|certainty| certainty * path.headroom);
    // That there is something to answer shows that the link is not clean, whatever the estimate says.
    let extra = certainty
        .map_or(0.0, |certainty| margin(numbers.len() as f64, path.loss.max(0.01), path.burst, certainty));
    let count = (libm::round(extra) as usize).min(numbers.len() + MAX_COPIES - 2);
    match Window::interleaved(first, last + 1, 1).retain(|number| numbers.binary_search(&number).is_ok()) {
        Some(_) if first == last => actions.extend((0..count).map(|_| Action::Retransmit(first))),
        Some(window) if count > 0 => actions.push(Action::Repair { window, count }),
        _ => {}
    }
    actions.extend(numbers.iter().copied().map(Action::Retransmit));
}
