//! Who gets the channel next: the back-off of DCF, and of EDCA's four categories.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::phy::Phy;

/// Each node has this many queues: background, best effort, video and voice.
pub const CATEGORIES: usize = 4;
pub const BEST_EFFORT: usize = 1;

const LARGEST_WINDOW: u32 = 1024;

/// The category of a traffic class, by its three top bits. Expedited forwarding is voice, as in RFC 8325.
pub fn category(class: u8) -> usize {
    if class >> 2 == 46 { 3 } else { [1, 0, 0, 1, 2, 2, 3, 3][usize::from(class >> 5)] }
}

#[derive(Debug)]
struct Contender {
    /// The idle slots after SIFS before its back-off counts.
    deferral: u64,
    windows: [u32; 2],
    window: u32,
    backoff: u64,
    /// The slot of this idle spell at which it got something to send.
    first_slot: u64,
}

impl Contender {
    fn turn(&self) -> u64 {
        self.first_slot.max(self.deferral + self.backoff)
    }
}

/// The back-off of every queue. A queue is known by its node times [`CATEGORIES`], plus its category.
#[derive(Debug)]
pub struct Access {
    phy: Phy,
    contenders: Vec<Contender>,
    /// Those with something to send.
    waiting: Vec<usize>,
    /// When the slots of this idle spell began, or nothing while the channel is busy.
    idle_from: Option<Time>,
    rng: Pcg64Mcg,
}

impl Access {
    pub fn new(phy: Phy, has_categories: bool, nodes: usize, seed: u64) -> Self {
        let (mut rng, least) = (Pcg64Mcg::seed_from_u64(seed), phy.window());
        let contender = |queue: usize| {
            let (deferral, windows) = match queue % CATEGORIES {
                _ if !has_categories => (2, [least, LARGEST_WINDOW]),
                0 => (7, [least, LARGEST_WINDOW]),
                1 => (3, [least, LARGEST_WINDOW]),
                2 => (2, [least / 2, least]),
                _ => (2, [least / 4, least / 2]),
            };
            let backoff = rng.random_range(0..windows[0]).into();
            Contender { deferral, windows, window: windows[0], backoff, first_slot: 0 }
        };
        let contenders = (0..nodes * CATEGORIES).map(contender).collect();
        Self { phy, contenders, waiting: Vec::new(), idle_from: Some(Time::ZERO), rng }
    }

    /// An empty queue has got a packet.
    pub fn join(&mut self, now: Time, queue: usize) {
        let idle = self.idle_from.map_or(Duration::ZERO, |from| now - from);
        self.contenders[queue].first_slot = idle.as_nanos().div_ceil(self.phy.slot().as_nanos()) as u64;
        self.waiting.push(queue);
    }

    /// A queue has run empty.
    pub fn leave(&mut self, queue: usize) {
        self.waiting.retain(|&other| other != queue);
    }

    fn next_turn(&self) -> Option<u64> {
        self.waiting.iter().map(|&queue| self.contenders[queue].turn()).min()
    }

    /// When the next transmission starts, if nothing else comes first.
    pub fn next_start(&self) -> Option<Time> {
        Some(self.idle_from? + Duration::from_nanos(self.phy.slot().as_nanos() as u64 * self.next_turn()?))
    }

    /// Makes the channel busy, and returns the queues that transmit. More than one is a collision.
    pub fn seize(&mut self) -> Vec<usize> {
        let (turn, mut ready) = (self.next_turn().unwrap_or(0), Vec::new());
        for &queue in &self.waiting {
            let contender = &mut self.contenders[queue];
            ready.extend((contender.turn() == turn).then_some(queue));
            contender.backoff = contender.backoff.saturating_sub(turn.saturating_sub(contender.deferral));
            contender.first_slot = 0;
        }
        self.idle_from = None;
        // Within one node the highest category goes, and the others back off as after a collision.
        ready.sort_unstable_by(|a, b| b.cmp(a));
        ready.dedup_by(|lower, higher| {
            let yields = *lower / CATEGORIES == *higher / CATEGORIES;
            if yields {
                self.back_off(*lower, true);
            }
            yields
        });
        ready
    }

    /// Draws a queue's next back-off, from a doubled window if it must try again.
    pub fn back_off(&mut self, queue: usize, tries_again: bool) {
        let Contender { windows: [least, most], window, backoff, .. } = &mut self.contenders[queue];
        *window = if tries_again { (*window * 2).min(*most) } else { *least };
        *backoff = self.rng.random_range(0..*window).into();
    }

    /// The channel is idle again.
    pub fn release(&mut self, now: Time) {
        self.idle_from = Some(now + self.phy.sifs());
    }
}
