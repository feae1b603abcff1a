//! Makes one sequence of what several paths bring: in order, and each number once.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::time::Duration;

use super::parts::Assembler;
use crate::io::Datagram;
use crate::link::replay::ReplayWindow;
use crate::queue::DatagramQueue;
use crate::time::Time;
use crate::wire::{Data, Part};

/// The most bytes that wait behind gaps: a second of 100 Mbit/s.
const MAX_HELD_BYTES: usize = 16 << 20;

#[derive(Debug)]
struct Held {
    arrived: Time,
    is_spare: bool,
    class: u8,
    part: Part,
    /// Nothing if it has been taken out of turn.
    bytes: Option<Vec<u8>>,
}

impl Held {
    fn len(&self) -> usize {
        self.bytes.as_ref().map_or(0, Vec::len)
    }
}

/// How a datagram comes out of the tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    /// In its turn, for which it has waited this long.
    Waited(Duration),
    /// Out of turn. It is of use only if it repairs a loss above, which must not wait behind the tunnel's own gaps.
    OutOfTurn,
}

#[derive(Debug, Default)]
pub(crate) struct Merger {
    seen: ReplayWindow,
    /// The next number to pass on.
    next: u64,
    /// Numbers that are missing before this are not waited for.
    lost_before: u64,
    held: BTreeMap<u64, Held>,
    held_bytes: usize,
    /// The held numbers, in the order of their arrival.
    arrivals: VecDeque<(Time, u64)>,
    assembler: Assembler,
    /// The held number that has last been offered out of turn.
    offered: Option<u64>,
    output: DatagramQueue<Turn>,
}

impl Merger {
    /// All numbers before this have been passed on or given up. Nothing if none has come.
    pub fn released(&self) -> Option<u32> {
        self.seen.newest().map(|_| self.next as u32)
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// `is_overtaken` says that its own path has reordered it. It is then passed on as it would be with no tunnel.
    pub fn add(&mut self, now: Time, data: &Data<'_>, class: u8, is_overtaken: bool) {
        let is_first = self.seen.newest().is_none();
        let number = self.seen.widen(data.number);
        self.offered = None;
        if let Some(held) = self.held.get_mut(&number).filter(|held| held.is_spare && !data.is_spare) {
            // The copy that counts has come, and starts its own wait.
            self.held_bytes -= held.len();
            self.held.remove(&number);
        } else if !self.seen.admit(number) {
            return;
        }
        self.lost_before = self.lost_before.max(self.seen.oldest());
        if is_first || !data.is_spare {
            self.lost_before = self.lost_before.max(number - u64::from(data.awaited));
        }
        if self.held.is_empty() {
            self.next = self.next.max(self.lost_before);
        }
        if number <= self.next {
            let turn = if number == self.next || is_overtaken {
                Turn::Waited(Duration::ZERO)
            } else {
                Turn::OutOfTurn
            };
            self.next = self.next.max(number + 1);
            if let Some(bytes) = self.assembler.add(data.number, data.part, data.bytes) {
                self.output.push(turn, Datagram { bytes, class });
            }
        } else {
            if data.part == Part::WHOLE {
                self.offered = Some(number);
                self.output.push(Turn::OutOfTurn, Datagram { bytes: data.bytes, class });
            }
            self.held_bytes += data.bytes.len();
            let bytes = Some(data.bytes.into());
            self.held.insert(
                number,
                Held { arrived: now, is_spare: data.is_spare, class, part: data.part, bytes },
            );
            self.arrivals.push_back((now, number));
        }
    }

    /// The next datagram that comes out. Call it until it returns nothing, after each of the other methods.
    pub fn pop(&mut self, now: Time) -> Option<(Turn, Datagram<'_>)> {
        if self.output.is_empty() {
            self.release(now);
        }
        self.output.pop()
    }

    /// The datagram that has just come out of turn was of use, so it does not come again in its turn.
    pub fn on_taken_early(&mut self) {
        if let Some(held) = self.offered.take().and_then(|number| self.held.get_mut(&number)) {
            self.held_bytes -= held.len();
            held.bytes = None;
        }
    }

    /// Starts on a new sender's numbers. All that is held comes out first.
    pub fn restart(&mut self, now: Time) {
        self.give_up(now, now);
        *self = Self { output: core::mem::take(&mut self.output), ..Self::default() };
    }

    /// When the oldest packet that is held arrived.
    pub fn held_since(&self) -> Option<Time> {
        self.arrivals.front().map(|&(arrived, _)| arrived)
    }

    /// Stops waiting for the sake of all that had arrived by `cutoff`.
    pub fn give_up(&mut self, now: Time, cutoff: Time) {
        while let Some(&(_, number)) = self.arrivals.front().filter(|&&(arrived, _)| arrived <= cutoff) {
            if self.held.get(&number).is_some_and(|held| held.is_spare) {
                self.forget(number);
            } else {
                self.lost_before = self.lost_before.max(number);
            }
            self.release(now);
        }
    }

    /// Drops a spare, as if it had never come.
    fn forget(&mut self, number: u64) {
        self.held_bytes -= self.held.remove(&number).map_or(0, |held| held.len());
        self.seen.forget(number);
    }

    fn release(&mut self, now: Time) {
        while let Some(first) = self.held.first_entry()
            && (*first.key() <= self.next.max(self.lost_before) || self.held_bytes > MAX_HELD_BYTES)
        {
            if first.get().is_spare && *first.key() > self.next {
                // Behind a gap, the time that it has waited would be taken from the gap's repair.
                let number = *first.key();
                self.forget(number);
                continue;
            }
            let (number, held) = first.remove_entry();
            self.held_bytes -= held.len();
            self.next = number + 1;
            if let Some(bytes) =
                held.bytes.as_ref().and_then(|bytes| self.assembler.add(number as u32, held.part, bytes))
            {
                self.output.push(Turn::Waited(now - held.arrived), Datagram { bytes, class: held.class });
            }
        }
        self.next = self.next.max(self.lost_before);
        let is_gone = |&(arrived, number): &(Time, u64)| {
            self.held.get(&number).is_none_or(|held| held.arrived != arrived)
        };
        while self.arrivals.front().is_some_and(is_gone) {
            self.arrivals.pop_front();
        }
    }
}
