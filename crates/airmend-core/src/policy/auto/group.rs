//! Answers a group with coded symbols, each of which mends a different loss at each receiver.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use airmend_gf::MAX_WINDOW;

use super::super::{Ask, Order, Scene};
use super::resend::screen;
use super::tactic::{Tactic, time_left};
use crate::Time;
use crate::time::ms;
use crate::window::Window;

const MAX_REMEMBERED: usize = 64;

#[derive(Debug)]
struct Answer {
    at: Time,
    numbers: Range<u64>,
    symbols: usize,
    /// It was queued behind the sources before this number.
    behind: u64,
}

#[derive(Debug, Default)]
pub(super) struct GroupAnswers {
    /// Those that a request now arriving may not have taken into account.
    in_flight: VecDeque<Answer>,
}

impl GroupAnswers {
    pub fn answer(&mut self, scene: &Scene<'_>, ask: &Ask<'_>, orders: &mut Vec<Order>) {
        let round_trip = Tactic::of(scene.signals).round_trip + ms(1);
        self.in_flight.retain(|answer| scene.now - answer.at < scene.signals.latency);
        // Multicast is slow, so an answer can wait behind a key frame for many round trips.
        let is_unseen =
            |answer: &&Answer| scene.now - answer.at < round_trip || ask.accounted < answer.behind;
        let mut wanted = screen(scene, ask, orders).peekable();
        while let Some(first) = wanted.next() {
            // The window reaches as far as this receiver has seen, so that it serves the others' losses too.
            let (reach, mut lacking, mut last) = (first + MAX_WINDOW as u64, 1, first);
            while let Some(number) = wanted.next_if(|&number| number < reach) {
                (lacking, last) = (lacking + 1, number);
            }
            let covering = self
                .in_flight
                .iter()
                .filter(is_unseen)
                .filter(|answer| answer.numbers.contains(&first) && answer.numbers.contains(&last));
            let coming: usize = covering.map(|answer| answer.symbols).sum();
            if lacking <= coming {
                continue;
            }
            let is_last_chance = time_left(scene.signals, scene.now - scene.sent[first].at)
                .is_none_or(|left| left < 4 * round_trip);
            let symbols = lacking - coming + usize::from(is_last_chance);
            let numbers = first..ask.accounted.clamp(last + 1, reach.min(scene.sent.end()));
            orders.push(Order::Echo { numbers: numbers.clone(), symbols: symbols as u8 });
            orders.push(Order::Repair { window: Window::woven(first, numbers.end, 1), count: symbols });
            self.in_flight.truncate(MAX_REMEMBERED - 1);
            self.in_flight.push_front(Answer { at: scene.now, numbers, symbols, behind: scene.sent.end() });
        }
    }
}
