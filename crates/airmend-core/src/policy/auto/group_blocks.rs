//! FEC in advance for a group whose frames queue at the access point for a good part of the budget.
//!
//! Multicast goes at a low rate, so a key frame can hold the air for as long as the whole budget. Symbols that are spread
//! in time would all land behind it. Here they go in blocks, each as long as its oldest packet's deadline allows.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_gf::MAX_WINDOW;
use airmend_media::Importance;

use super::room::{has_room_for, margin};
use crate::fec::Window;
use crate::link::model::PathEstimate;
use crate::policy::interface::{Action, PolicyContext, SentPacket};
use crate::policy::mode::RecoveryMode;
use crate::policy::precedence::Rank;
use crate::time::{Time, is_due, ms};
use crate::wire::SessionParams;

/// A block's symbols are meant to arrive this long before its deadline, and a further share of the budget. That allows
/// for contention, and for the error of the queue's estimate.
const GUARD: Duration = ms(2);
const GUARD_SHARE: u32 = 16;

/// A block without a key frame's packets costs half a GOP on average if it fails, and is small, so its FEC is dear. It is
/// planned for this many standard deviations less.
const REFERENCE_DISCOUNT: f64 = 0.45;

#[derive(Debug, Default)]
pub(super) struct GroupBlocks {
    open: Option<Block>,
    /// One past the last number of the latest block to be closed.
    closed_to: u64,
}

#[derive(Clone, Copy, Debug)]
struct Block {
    first: u64,
    end: u64,
    /// Its longest packet, and so the length of each symbol.
    longest: usize,
    has_key_frame: bool,
    /// When receivers stop waiting for its oldest packet.
    deadline: Time,
    closes_at: Time,
}

impl GroupBlocks {
    pub fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        let first = match self.open {
            Some(block) => block.end,
            // The first block also takes in what the sliding window has yet to finish with.
            None if context.mode.uses_blocks => {
                let is_past = |sent: &SentPacket| context.now - sent.at > context.path.repair_span();
                context.sent.partition_point(is_past).max(self.closed_to).min(number)
            }
            None => return,
        };
        for (number, sent) in context.sent.range(first..number + 1).filter(|(_, sent)| sent.is_present()) {
            if self.open.is_some_and(|block| number - block.first >= MAX_WINDOW as u64) {
                self.close(context, actions);
            }
            self.open
                .get_or_insert_with(|| Block::starting_with(context, number, sent))
                .add(context, number, sent);
        }
        // Packets that left before this policy heard of them are already in the queue, so closing early gains nothing.
        let is_newest = number + 1 == context.sent.end();
        if is_newest && is_due(self.deadline(), context.now + context.path.wait(context.now)) {
            self.close(context, actions);
        }
    }

    pub fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        if is_due(self.deadline(), context.now) {
            self.close(context, actions);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.open.map(|block| block.closes_at)
    }

    fn close(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        let Some(block) = self.open.take() else { return };
        self.closed_to = block.end;
        let path = context.path;
        let wait = path.wait(context.now);
        // About half of the symbols are needed, and the rest are margin.
        let is_in_time = context.now + wait + block.airtime(path) / 2 <= block.deadline;
        let delays_late_frame = !key_frames_fit(path) && wait > GUARD;
        if !is_in_time || delays_late_frame {
            return;
        }
        let is_worthy = |sent: &SentPacket| has_room_for(context, Rank::of(sent.label));
        let window = Window::contiguous(block.first..block.end)
            .retain(|number| context.sent.get(number).is_some_and(is_worthy));
        actions.extend(window.map(|window| Action::Repair { window, count: block.symbols(path) }));
    }
}

impl Block {
    fn starting_with(context: &PolicyContext<'_>, first: u64, sent: &SentPacket) -> Self {
        let path = context.path;
        let arrives = path.drained_at.before(path.time_to_send((path.sent_bytes - sent.offset) as usize));
        let held_since = arrives.clamp(sent.at, sent.at + SessionParams::PLAYOUT_MARGIN);
        let deadline = held_since + path.latency;
        Self { first, end: first, longest: 0, has_key_frame: false, deadline, closes_at: deadline }
    }

    fn add(&mut self, context: &PolicyContext<'_>, number: u64, sent: &SentPacket) {
        let path = context.path;
        self.end = number + 1;
        self.longest = self.longest.max(sent.len);
        self.has_key_frame |= sent.label.importance == Importance::Key;
        self.closes_at = self.deadline.before(GUARD + path.latency / GUARD_SHARE + self.airtime(path));
    }

    /// A block fails only if it loses more than this, so the fraction is dropped.
    fn symbols(&self, path: &PathEstimate) -> usize {
        let discount = if self.has_key_frame { 0.0 } else { REFERENCE_DISCOUNT };
        ((symbols_for((self.end - self.first) as f64, path, discount) * path.headroom) as usize).max(1)
    }

    fn airtime(&self, path: &PathEstimate) -> Duration {
        path.time_to_send(self.symbols(path) * self.longest)
    }
}

fn symbols_for(packets: f64, path: &PathEstimate, discount: f64) -> f64 {
    margin(packets, path.loss, path.burst, (RecoveryMode::of(path, true).certainty - discount).max(0.0))
}

/// Whether the largest frame still crosses in time with its FEC. If not, that FEC would only make more packets late.
pub(in crate::policy) fn key_frames_fit(path: &PathEstimate) -> bool {
    let packets = MAX_WINDOW as f64;
    let with_fec = path.burst_delay.mul_f64(1.0 + symbols_for(packets, path, 0.0) / packets);
    with_fec + path.cross_delay <= path.repair_span()
}
