//! Makes one sequence of what several paths bring: in order, and each number once.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::time::Duration;

use super::parts::Assembler;
use crate::io::Datagram;
use crate::ring::{MAX_SLOTS, ORIGIN, Ring, widen32};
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

/// Returns whether it has taken the datagram.
pub(crate) type Sink<'a> = dyn FnMut(Datagram<'_>, Turn) -> bool + 'a;

#[derive(Debug)]
pub(super) struct Merger {
    /// Whether each recent number has come. It is empty before the first.
    seen: Ring<bool>,
    /// The next number to pass on.
    next: u64,
    /// Numbers that are missing before this are not waited for.
    lost_before: u64,
    held: BTreeMap<u64, Held>,
    held_bytes: usize,
    /// The held numbers, in the order of their arrival.
    arrivals: VecDeque<(Time, u64)>,
    assembler: Assembler,
}

impl Merger {
    pub fn new() -> Self {
        Self {
            seen: Ring::starting_at(0),
            next: 0,
            lost_before: 0,
            held: BTreeMap::new(),
            held_bytes: 0,
            arrivals: VecDeque::new(),
            assembler: Assembler::default(),
        }
    }

    /// All numbers before this have been passed on or given up. Nothing if none has come.
    pub fn released(&self) -> Option<u32> {
        (self.seen.len() > 0).then_some(self.next as u32)
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// `is_overtaken` says that its own path has reordered it. It is then passed on as it would be with no tunnel.
    pub fn add(&mut self, now: Time, data: &Data<'_>, class: u8, is_overtaken: bool, sink: &mut Sink<'_>) {
        let is_first = self.seen.len() == 0;
        let number = if is_first { ORIGIN + u64::from(data.number) } else { widen32(data.number, self.next) };
        if let Some(held) = self.held.get_mut(&number).filter(|held| held.is_spare && !data.is_spare) {
            // The copy that counts has come, and starts its own wait.
            self.held_bytes -= held.len();
            self.held.remove(&number);
        } else if !self.note(number) {
            return;
        }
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
                sink(Datagram { bytes, class }, turn);
            }
        } else {
            let is_taken =
                data.part == Part::WHOLE && sink(Datagram { bytes: data.bytes, class }, Turn::OutOfTurn);
            let bytes = (!is_taken).then(|| data.bytes.into());
            self.held_bytes += if is_taken { 0 } else { data.bytes.len() };
            self.held.insert(
                number,
                Held { arrived: now, is_spare: data.is_spare, class, part: data.part, bytes },
            );
            self.arrivals.push_back((now, number));
        }
        self.release(now, sink);
    }

    /// When the oldest packet that is held arrived.
    pub fn held_since(&self) -> Option<Time> {
        self.arrivals.front().map(|&(arrived, _)| arrived)
    }

    /// Stops waiting for the sake of all that had arrived by `cutoff`.
    pub fn give_up(&mut self, now: Time, cutoff: Time, sink: &mut Sink<'_>) {
        while let Some(&(_, number)) = self.arrivals.front().filter(|&&(arrived, _)| arrived <= cutoff) {
            if self.held.get(&number).is_some_and(|held| held.is_spare) {
                self.forget(number);
            } else {
                self.lost_before = self.lost_before.max(number);
            }
            self.release(now, sink);
        }
    }

    /// Drops a spare, as if it had never come.
    fn forget(&mut self, number: u64) {
        self.held_bytes -= self.held.remove(&number).map_or(0, |held| held.len());
        if let Some(seen) = self.seen.get_mut(number) {
            *seen = false;
        }
    }

    /// Returns whether a number is new, and not too old to tell.
    fn note(&mut self, number: u64) -> bool {
        if number >= self.seen.end() + MAX_SLOTS {
            self.seen.restart_at(number - MAX_SLOTS);
        }
        self.seen.extend_to(number + 1, || false);
        while self.seen.len() > MAX_SLOTS {
            self.seen.pop_front();
        }
        self.lost_before = self.lost_before.max(self.seen.first());
        self.seen.get_mut(number).is_some_and(|seen| !core::mem::replace(seen, true))
    }

    fn release(&mut self, now: Time, sink: &mut Sink<'_>) {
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
                sink(Datagram { bytes, class: held.class }, Turn::Waited(now - held.arrived));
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
