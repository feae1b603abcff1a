//! The one way out of a sender. Everything passes the MTU and the overhead cap here.

use airmend_gf::{Kernel, Symbol};

use super::SenderStats;
use super::budget::Budget;
use crate::source::{Datagram, ECN_BITS};
use crate::store::Shelf;
use crate::window::Window;
use crate::wire::{Chunk, Outbox, Part, Repair, Role, StreamId};
use crate::{Config, Time};

/// A repair chunk's own fields, at their longest but for the mask of skipped sources.
const REPAIR_FIELDS: usize = 19;

#[derive(Debug)]
pub(super) struct Emitter {
    pub outbox: Outbox,
    pub budget: Budget,
    kernel: Kernel,
    /// The kernels work best on four outputs at once.
    scratch: [Symbol; 4],
    last_sent: Time,
    /// Our packets take the class of the sources that they are about.
    class: u8,
    ip_header: usize,
}

impl Emitter {
    pub fn new(session: u32, config: &Config) -> Self {
        Self {
            outbox: Outbox::new(Role::Sender, session, config),
            budget: Budget::new(config.max_overhead),
            kernel: Kernel::best(),
            scratch: Default::default(),
            last_sent: Time::ZERO,
            class: 0,
            ip_header: config.header_bytes(),
        }
    }

    pub fn session(&self) -> u32 {
        self.outbox.session()
    }

    pub fn last_sent(&self) -> Time {
        self.last_sent
    }
}

/// An emitter, connected to the caller for the length of one poll.
pub(super) struct Sink<'a> {
    now: Time,
    emitter: &'a mut Emitter,
    pub stats: &'a mut SenderStats,
    send: &'a mut dyn FnMut(Datagram<'_>),
}

impl<'a> Sink<'a> {
    pub fn new(
        now: Time,
        emitter: &'a mut Emitter,
        stats: &'a mut SenderStats,
        send: &'a mut dyn FnMut(Datagram<'_>),
    ) -> Self {
        emitter.budget.advance(now);
        Self { now, emitter, stats, send }
    }

    pub fn set_class(&mut self, class: u8) {
        self.emitter.class = class & !ECN_BITS;
    }

    /// The most bytes of chunks in one packet.
    pub fn capacity(&self) -> usize {
        self.emitter.outbox.capacity()
    }

    /// The counter of the next packet of ours to leave.
    pub fn counter(&self) -> u32 {
        self.emitter.outbox.counter()
    }

    /// Adds a small chunk to the packet being written, or to a new one. Past the cap it is dropped.
    pub fn control(&mut self, chunk: &Chunk<'_>) {
        if !self.emitter.outbox.push(chunk, self.emitter.budget.balance()) {
            self.flush();
            _ = self.emitter.outbox.push(chunk, self.emitter.budget.balance());
        }
    }

    /// Sends `count` symbols over a window whose members are all on the shelf, from `first_row` on.
    pub fn repair(&mut self, stream: StreamId, window: Window, first_row: u8, count: usize, shelf: &Shelf) {
        let sources =
            || window.members().filter_map(|member| Some((member.column, shelf.get(member.number)?)));
        let len = sources().map(|(_, symbol)| symbol.as_bytes().len()).max().unwrap_or(0);
        let fields = REPAIR_FIELDS + if window.skip == 0 { 0 } else { window.count.div_ceil(8).into() };
        let parts = len.div_ceil(self.capacity() - fields);
        let cost = len + parts * (fields + self.emitter.outbox.overhead());
        let affordable = count.min(self.allowance() / cost.max(1));
        self.stats.capped += (count - affordable) as u64;
        self.stats.repair_symbols += affordable as u64;

        let mut scratch = core::mem::take(&mut self.emitter.scratch);
        for done in (0..affordable).step_by(scratch.len()) {
            let batch = (affordable - done).min(scratch.len());
            let row = first_row.wrapping_add(done as u8);
            airmend_gf::encode(self.emitter.kernel, row, sources(), &mut scratch[..batch]);
            for (offset, symbol) in scratch[..batch].iter().enumerate() {
                for index in 0..parts as u8 {
                    let part = Part { index, count: parts as u8, total: len as u16 };
                    let (row, bytes) = (row.wrapping_add(offset as u8), &symbol.as_bytes()[part.range()]);
                    // One symbol to a packet: two would be lost together.
                    self.control(&Chunk::Repair(Repair { stream, window, row, part, bytes }));
                    self.flush();
                }
            }
        }
        self.emitter.scratch = scratch;
    }

    /// Sends a source again as it is.
    pub fn resend(&mut self, source: Datagram<'_>) {
        let cost = source.bytes.len() + self.emitter.ip_header;
        if cost > self.allowance() {
            self.stats.capped += 1;
            return;
        }
        self.stats.resent += 1;
        self.charge(cost);
        (self.send)(source);
    }

    pub fn flush(&mut self) {
        let cost = self.emitter.outbox.cost();
        if let Some(bytes) = self.emitter.outbox.seal(self.now) {
            (self.send)(Datagram { bytes, class: self.emitter.class });
            self.emitter.last_sent = self.now;
            self.charge(cost);
        }
    }

    fn allowance(&self) -> usize {
        self.emitter.budget.allowance().saturating_sub(self.emitter.outbox.cost())
    }

    fn charge(&mut self, bytes: usize) {
        self.emitter.budget.spend(bytes);
        self.stats.added_packets += 1;
        self.stats.added_bytes += bytes as u64;
    }
}
