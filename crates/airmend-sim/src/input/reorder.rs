//! Puts a captured RTP stream back in order, so that its frames are read as they were sent.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

/// A gap is given up once this many packets wait behind it.
const DEPTH: usize = 32;

/// The most bytes that wait in all streams together.
const MAX_BYTES: usize = 16 << 20;

/// A sequence number this far from the expected one is a restart of the stream.
const RESTART: i16 = 1000;

/// Takes a packet, and the time at which it was captured.
pub(super) type Take<'a> = &'a mut dyn FnMut(Duration, &[u8]);

#[derive(Debug)]
struct Waiting {
    at: Duration,
    packet: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct ReorderBuffer {
    next: Option<i64>,
    waiting: BTreeMap<i64, Waiting>,
}

impl ReorderBuffer {
    /// `held` counts the bytes that wait in all streams.
    pub fn add(&mut self, sequence: u16, at: Duration, packet: &[u8], held: &mut usize, take: Take<'_>) {
        let next = *self.next.get_or_insert(sequence.into());
        match sequence.wrapping_sub(next as u16) as i16 {
            0 => {
                self.next = Some(next + 1);
                take(at, packet);
            }
            ahead @ 1..RESTART => {
                if let Entry::Vacant(entry) = self.waiting.entry(next + i64::from(ahead)) {
                    *held += packet.len();
                    entry.insert(Waiting { at, packet: packet.into() });
                }
            }
            behind if (-RESTART..0).contains(&behind) => take(at, packet),
            _ => {
                self.release(0, held, take);
                self.next = Some(i64::from(sequence) + 1);
                take(at, packet);
            }
        }
        self.release(if *held > MAX_BYTES { 0 } else { DEPTH }, held, take);
    }

    /// Hands on all that is in order, and more until no more than `keep` wait.
    pub fn release(&mut self, keep: usize, held: &mut usize, take: Take<'_>) {
        while self.waiting.len() > keep || self.next.is_some_and(|next| self.waiting.contains_key(&next)) {
            let Some((number, Waiting { at, packet })) = self.waiting.pop_first() else { break };
            self.next = Some(number + 1);
            *held -= packet.len();
            take(at, &packet);
        }
    }
}
