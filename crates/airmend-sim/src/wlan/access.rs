//! Who gets the channel next: the back-off of DCF, and of EDCA's four categories.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::phy::Phy;

/// Each node has this many queues: background, best effort, video and voice.
pub const CATEGORIES: usize = 4;
const BACKGROUND: usize = 0;
pub const BEST_EFFORT: usize = 1;
const VIDEO: usize = 2;
const VOICE: usize = 3;

/// 802.11's aCWmax, plus one.
const LARGEST_WINDOW: u32 = 1024;

/// The DSCP of expedited forwarding (RFC 3246).
const EXPEDITED: u8 = 46;

/// The category of a traffic class, by its three top bits. Expedited forwarding is voice, as in RFC 8325.
pub fn category(class: u8) -> usize {
    match class >> 5 {
        _ if class >> 2 == EXPEDITED => VOICE,
        1 | 2 => BACKGROUND,
        0 | 3 => BEST_EFFORT,
        4 | 5 => VIDEO,
        _ => VOICE,
    }
}

#[derive(Debug)]
struct Contender {
    /// The idle slots after SIFS before its back-off counts.
    aifsn: u64,
    min_window: u32,
    max_window: u32,
    /// The contention window, in slots.
    window: u32,
    /// The slots of back-off that are left.
    backoff: u64,
    /// The slot of this idle period at which it got something to send.
    first_slot: u64,
}

impl Contender {
    /// The slot of this idle period in which it transmits, unless another is first.
    fn turn(&self) -> u64 {
        self.first_slot.max(self.aifsn + self.backoff)
    }
}

/// The back-off of every queue. A queue is known by its node times [`CATEGORIES`], plus its category.
#[derive(Debug)]
pub struct Access {
    phy: Phy,
    contenders: Vec<Contender>,
    /// Those with something to send.
    waiting: Vec<usize>,
    /// When the slots of this idle period began, or nothing while the channel is busy.
    idle_from: Option<Time>,
    rng: Pcg64Mcg,
}

impl Access {
    pub fn new(phy: Phy, has_categories: bool, nodes: usize, seed: u64) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let base = phy.min_window();
        let contender = |queue: usize| {
            // DCF's DIFS, and then the default EDCA parameter set of 802.11.
            let (aifsn, min_window, max_window) = match queue % CATEGORIES {
                _ if !has_categories => (2, base, LARGEST_WINDOW),
                BACKGROUND => (7, base, LARGEST_WINDOW),
                BEST_EFFORT => (3, base, LARGEST_WINDOW),
                VIDEO => (2, base / 2, base),
                _ => (2, base / 4, base / 2),
            };
            let backoff = rng.random_range(0..min_window).into();
            Contender { aifsn, min_window, max_window, window: min_window, backoff, first_slot: 0 }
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
        let turn = self.next_turn().unwrap_or(0);
        let mut ready = Vec::new();
        for &queue in &self.waiting {
            let contender = &mut self.contenders[queue];
            if contender.turn() == turn {
                ready.push(queue);
            }
            contender.backoff = contender.backoff.saturating_sub(turn.saturating_sub(contender.aifsn));
            contender.first_slot = 0;
        }
        self.idle_from = None;
        // Within one node the highest category goes, and the others back off as after a collision.
        ready.sort_unstable_by(|a, b| b.cmp(a));
        let mut senders: Vec<usize> = Vec::new();
        for queue in ready {
            if senders.last().is_some_and(|higher| higher / CATEGORIES == queue / CATEGORIES) {
                self.back_off(queue, true);
            } else {
                senders.push(queue);
            }
        }
        senders
    }

    /// Draws a queue's next back-off, from a doubled window if it must try again.
    pub fn back_off(&mut self, queue: usize, tries_again: bool) {
        let contender = &mut self.contenders[queue];
        contender.window =
            if tries_again { (contender.window * 2).min(contender.max_window) } else { contender.min_window };
        contender.backoff = self.rng.random_range(0..contender.window).into();
    }

    /// The channel is idle again.
    pub fn release(&mut self, now: Time) {
        self.idle_from = Some(now + self.phy.sifs());
    }
}
