//! Answers a group with coded symbols, each of which mends a different loss at each receiver.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use airmend_gf::MAX_WINDOW;

use super::triage::{time_to_playout, triage};
use crate::fec::Window;
use crate::policy::interface::{Action, NackedPackets, PolicyContext};
use crate::time::Time;
use crate::time::ms;

const MAX_REMEMBERED: usize = 64;

#[derive(Debug)]
struct Answer {
    at: Time,
    numbers: Range<u64>,
    symbols: usize,
    /// It was queued behind the media packets before this number.
    behind: u64,
}

#[derive(Debug, Default)]
pub(super) struct GroupAnswers {
    /// Those that a request now arriving may not have taken into account.
    in_flight: VecDeque<Answer>,
    granted: Vec<u64>,
}

impl GroupAnswers {
    pub fn answer(
        &mut self,
        context: &PolicyContext<'_>,
        nack: &NackedPackets<'_>,
        actions: &mut Vec<Action>,
    ) {
        let round_trip = context.mode.round_trip + ms(1);
        self.in_flight.retain(|answer| context.now - answer.at < context.path.latency);
        // Multicast is slow, so an answer can wait behind a key frame for many round trips.
        let is_unseen =
            |answer: &&Answer| context.now - answer.at < round_trip || nack.accounted < answer.behind;
        triage(context, nack, &mut self.granted, actions);
        let mut wanted = self.granted.iter().copied().peekable();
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
            let is_last_chance =
                time_to_playout(context, &context.sent[first]).is_none_or(|left| left < 4 * round_trip);
            let symbols = lacking - coming + usize::from(is_last_chance);
            let numbers = first..nack.accounted.clamp(last + 1, reach.min(context.sent.end()));
            actions.push(Action::AdvertiseRepair { numbers: numbers.clone(), symbols: symbols as u8 });
            actions
                .push(Action::Repair { window: Window::interleaved(first, numbers.end, 1), count: symbols });
            self.in_flight.truncate(MAX_REMEMBERED - 1);
            self.in_flight.push_front(Answer {
                at: context.now,
                numbers,
                symbols,
                behind: context.sent.end(),
            });
        }
    }
}
