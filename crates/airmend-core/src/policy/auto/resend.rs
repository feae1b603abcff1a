//! Answers one receiver: with the sources themselves, and with coded margin as the deadline nears.

use alloc::vec::Vec;

use airmend_gf::MAX_WINDOW;
use arrayvec::ArrayVec;

use super::super::{Ask, Order, Scene};
use super::tactic::{Tactic, can_chat, deserves, margin, time_left};
use crate::probation::MAX_COPIES;
use crate::ring::is_newer;
use crate::sender::Sent;
use crate::time::ms;
use crate::window::Window;

/// The standard deviations of loss that the last round covers, and the two before it.
const LAST_ROUNDS: [f64; 3] = [3.0, 2.0, 0.5];

pub(super) fn answer(scene: &Scene<'_>, ask: &Ask<'_>, orders: &mut Vec<Order>) {
    let mut batch = ArrayVec::<u64, MAX_WINDOW>::new();
    let mut is_waiting = false;
    for number in screen(scene, ask, orders) {
        is_waiting = true;
        if is_in_flight(scene, ask, &scene.sent[number]) {
            continue;
        }
        if batch.first().is_some_and(|first| number - first >= MAX_WINDOW as u64) {
            send(scene, &batch.take(), orders);
        }
        batch.push(number);
    }
    send(scene, &batch, orders);
    // Once the receiver has this, and still asks, the answer is known to be lost.
    if is_waiting && can_chat(scene) {
        orders.push(Order::Probe { wants_answer: false, names_from: None });
    }
}

/// Tells the receiver which of the numbers it will not get, and returns the others.
pub(super) fn screen<'a>(
    scene: &'a Scene<'_>,
    ask: &'a Ask<'_>,
    orders: &mut Vec<Order>,
) -> impl Iterator<Item = u64> + use<'a> {
    let is_granted = |sent: &Sent| {
        time_left(scene.signals, scene.now - sent.at).is_some() && deserves(scene, sent.label.importance)
    };
    let will_send =
        move |number: u64| scene.sent.get(number).is_some_and(|sent| sent.is_protected() && is_granted(sent));
    let mut run_is_open = false;
    for &number in ask.wanted {
        let is_hole = scene.sent.get(number).is_some_and(|sent| !sent.is_present());
        // An answer that is on its way must still be waited for.
        let is_refused = !is_hole
            && !will_send(number)
            && scene.sent.get(number).is_none_or(|sent| !is_in_flight(scene, ask, sent));
        match orders.last_mut() {
            Some(Order::Abandon(numbers)) if is_refused && run_is_open => numbers.end = number + 1,
            Some(Order::Disown(numbers)) if is_hole && numbers.end == number => numbers.end += 1,
            _ if is_hole => orders.push(Order::Disown(number..number + 1)),
            // In a group, one receiver's bad luck must not make the others give up.
            _ if is_refused && !scene.signals.group && scene.reserve > 0.1 => {
                orders.push(Order::Abandon(number..number + 1))
            }
            _ => {}
        }
        run_is_open = is_refused;
    }
    ask.wanted.iter().copied().filter(move |&number| will_send(number))
}

/// Requests are repeated, so most that name a source just sent again were written before it could arrive.
fn is_in_flight(scene: &Scene<'_>, ask: &Ask<'_>, sent: &Sent) -> bool {
    let round_trip = Tactic::of(scene.signals).round_trip;
    let overdue = round_trip * 9 / 8 + ms(1) + 2 * scene.signals.peak_delay;
    sent.resent.is_some_and(|(at, next_counter)| is_newer(next_counter, ask.seen) && scene.now - at < overdue)
}

/// The numbers lie within one window.
fn send(scene: &Scene<'_>, numbers: &[u64], orders: &mut Vec<Order>) {
    let (&[first, ..], &[.., last]) = (numbers, numbers) else { return };
    let (signals, round) = (scene.signals, Tactic::of(scene.signals).round_trip + ms(2));
    let left = time_left(signals, scene.now - scene.sent[first].at).unwrap_or_default();
    let certainty = LAST_ROUNDS
        .get((left.as_micros() / round.as_micros()) as usize)
        .map(|certainty| certainty * signals.headroom);
    // That there is something to answer shows that the link is not clean, whatever the estimate says.
    let extra = certainty.map_or(0.0, |certainty| {
        margin(numbers.len() as f64, signals.loss.max(0.01), signals.burst, certainty)
    });
    let count = (libm::round(extra) as usize).min(numbers.len() + MAX_COPIES - 2);
    match Window::woven(first, last + 1, 1).retain(|number| numbers.binary_search(&number).is_ok()) {
        Some(_) if first == last => orders.extend((0..count).map(|_| Order::Resend(first))),
        Some(window) if count > 0 => orders.push(Order::Repair { window, count }),
        _ => {}
    }
    orders.extend(numbers.iter().copied().map(Order::Resend));
}
