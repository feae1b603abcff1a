//! The packets that a sender has put into the tunnel, until the receiver is done with them.

use alloc::vec::Vec;

use crate::io::PathId;
use crate::ring::{MAX_SLOTS, ORIGIN, Ring};
use crate::time::Time;
use crate::wire::Part;

/// The most bytes that are kept: a second of 100 Mbit/s.
const MAX_BYTES: usize = 16 << 20;

/// The most buffers that are kept for further packets.
const MAX_SPARE: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct PathSet(u8);

impl PathSet {
    pub fn has(self, path: PathId) -> bool {
        self.0 & 1 << path.index() != 0
    }

    pub fn with(self, path: PathId) -> Self {
        Self(self.0 | 1 << path.index())
    }

    pub fn without(self, path: PathId) -> Self {
        Self(self.0 & !(1 << path.index()))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

#[derive(Debug)]
pub(super) struct Unacked {
    pub sent: Time,
    pub is_repair: bool,
    pub class: u8,
    pub part: Part,
    pub bytes: Vec<u8>,
    pub has_arrived: bool,
    /// The paths that have ever been given it.
    pub sent_on: PathSet,
    /// The paths that have a copy in flight.
    pub carried_by: PathSet,
    /// Those of them whose copy is no spare, and so is waited for.
    pub awaited_on: PathSet,
    /// When the first copy is expected, as of the latest review. Nothing if only silent paths have one.
    pub expected: Option<Time>,
}

#[derive(Debug)]
pub(super) struct SendWindow {
    pub packets: Ring<Unacked>,
    /// For each path, no packet before this is awaited on any other.
    searched_to: [u64; PathId::LIMIT],
    bytes: usize,
    spare: Vec<Vec<u8>>,
}

impl SendWindow {
    pub fn new() -> Self {
        Self {
            packets: Ring::starting_at(ORIGIN),
            searched_to: [0; PathId::LIMIT],
            bytes: 0,
            spare: Vec::new(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the packet's number.
    pub fn push(&mut self, now: Time, is_repair: bool, class: u8, part: Part, payload: &[u8]) -> u64 {
        while self.packets.len() >= MAX_SLOTS || self.bytes > MAX_BYTES {
            self.pop();
        }
        let mut bytes = self.spare.pop().unwrap_or_default();
        bytes.clear();
        bytes.extend_from_slice(payload);
        self.bytes += bytes.len();
        let none = PathSet::default();
        let packet = Unacked {
            sent: now,
            is_repair,
            class,
            part,
            bytes,
            has_arrived: false,
            sent_on: none,
            carried_by: none,
            awaited_on: none,
            expected: None,
        };
        self.packets.push(packet)
    }

    /// Forgets the packets before this number, and those that were sent before this time.
    pub fn trim(&mut self, number: u64, time: Time) {
        while self.packets.front().is_some_and(|oldest| self.packets.first() < number || oldest.sent < time) {
            self.pop();
        }
    }

    /// Takes note of a copy on a path. Returns how many numbers before it the receiver should wait for.
    pub fn on_sent(&mut self, number: u64, path: PathId, is_spare: bool) -> u16 {
        let packet = &mut self.packets[number];
        packet.carried_by = packet.carried_by.with(path);
        packet.sent_on = packet.sent_on.with(path);
        if !is_spare {
            packet.awaited_on = packet.awaited_on.with(path);
            for other in PathId::all().filter(|&other| other != path) {
                self.searched_to[other.index()] = self.searched_to[other.index()].min(number);
            }
        }
        // What went before it on the same path has arrived by then, or is lost.
        let searched_to = &mut self.searched_to[path.index()];
        let is_elsewhere = |packet: &Unacked| !packet.awaited_on.without(path).is_empty();
        let oldest = self.packets.range(*searched_to..number).find(|(_, packet)| is_elsewhere(packet));
        let oldest = oldest.map_or(number, |(oldest, _)| oldest);
        *searched_to = oldest.max(*searched_to);
        (number - oldest) as u16
    }

    /// A path's copy has arrived, or is lost.
    pub fn on_fate(&mut self, number: u64, path: PathId, has_arrived: bool) {
        if let Some(packet) = self.packets.get_mut(number) {
            packet.has_arrived |= has_arrived;
            packet.carried_by = packet.carried_by.without(path);
            // The receiver may forget a spare, so the others are still waited for.
            let is_settled = has_arrived && packet.awaited_on.has(path);
            packet.awaited_on = if is_settled { PathSet::default() } else { packet.awaited_on.without(path) };
        }
    }

    fn pop(&mut self) {
        let Some(oldest) = self.packets.pop_front() else { return };
        self.bytes -= oldest.bytes.len();
        if self.spare.len() < MAX_SPARE {
            self.spare.push(oldest.bytes);
        }
    }
}
