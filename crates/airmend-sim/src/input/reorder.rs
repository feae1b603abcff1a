//! Puts a captured RTP stream back in order, so that its frames are read as they were sent.

use std::collections::BTreeMap;
use std::time::Duration;

/// A gap is given up once this many packets wait behind it.
const DEPTH: usize = 32;

/// The most bytes that wait in all streams together.
const MAX_BYTES: usize = 16 << 20;

pub(super) type Take<'a> = &'a mut dyn FnMut(Duration, &[u8]);

#[derive(Debug, Default)]
pub(super) struct Reorderer {
    next: Option<i64>,
    waiting: BTreeMap<i64, (Duration, Vec<u8>)>,
}

impl Reorderer {
    /// `held` counts the bytes that wait in all streams.
    pub fn add(&mut self, sequence: u16, at: Duration, packet: &[u8], held: &mut usize, take: Take<'_>) {
        let next = *self.next.get_or_insert(sequence.into());
        match sequence.wrapping_sub(next as u16) as i16 {
            0 => {
                self.next = Some(next + 1);
                take(at, packet);
            }
            ahead @ 1..1000 => {
                self.waiting.entry(next + i64::from(ahead)).or_insert_with(|| {
                    *held += packet.len();
                    (at, packet.into())
                });
            }
            -1000..0 => take(at, packet),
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
            let Some((number, (at, packet))) = self.waiting.pop_first() else { break };
            (self.next, *held) = (Some(number + 1), *held - packet.len());
            take(at, &packet);
        }
    }
}
