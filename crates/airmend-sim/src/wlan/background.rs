//! The other traffic in the cell.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::agenda::Agenda;
use crate::loss::exponential;

/// The IP bytes of a background datagram or segment.
pub const BACKGROUND_BYTES: usize = 1028;

/// The mean length of an on spell and of an off spell, in seconds.
const SPELL: f64 = 0.5;

/// The round trip to a TCP sender, beyond the cell.
const WIRED_ROUND_TRIP: Duration = Duration::from_millis(20);

/// A receive window of 64 KiB, in segments.
const LARGEST_WINDOW: f64 = 64.0;

/// Traffic that shares the air. It suffers collisions and full queues, but not the video's loss.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Background {
    /// The mean bit rate of its datagrams.
    pub rate: f64,
    /// Whether they come at twice that rate for half of the time, in spells of random length.
    pub on_off: bool,
    /// The stations that send them. With none, the access point does, through the video's queue.
    pub stations: usize,
    /// Endless TCP downloads through the access point, each to a station of its own.
    pub downloads: usize,
}

/// A packet of it, with the number of its source or download.
#[derive(Clone, Copy, Debug)]
pub enum Cargo {
    Datagram(usize),
    Segment(usize),
    Ack(usize),
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Datagram {
        source: usize,
        on_until: Time,
    },
    /// A download's sender learns what became of a segment.
    Verdict {
        download: usize,
        arrived: bool,
    },
}

/// Reno's window: slow start, one segment more each round trip, and a half at most once a window.
#[derive(Clone, Copy, Debug)]
struct Download {
    window: f64,
    threshold: f64,
    in_flight: u32,
    /// The verdicts still to come on segments sent before the last cut.
    recovering: u32,
}

impl Download {
    fn learn(&mut self, arrived: bool) {
        self.in_flight -= 1;
        if self.recovering > 0 {
            self.recovering -= 1;
        } else if arrived {
            let growth = if self.window < self.threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + growth).min(LARGEST_WINDOW);
        } else {
            self.threshold = (self.window / 2.0).max(2.0);
            (self.window, self.recovering) = (self.threshold, self.in_flight);
        }
    }
}

#[derive(Debug)]
pub struct Generator {
    on_off: bool,
    gap: Duration,
    downloads: Vec<Download>,
    events: Agenda<Event>,
    rng: Pcg64Mcg,
}

impl Generator {
    pub fn new(background: Background, seed: u64) -> Self {
        let (mut rng, mut events) = (Pcg64Mcg::seed_from_u64(seed), Agenda::default());
        let sources = if background.rate > 0.0 { background.stations.max(1) } else { 0 };
        let peak = background.rate.max(1.0) * if background.on_off { 2.0 } else { 1.0 };
        let gap = Duration::from_secs_f64(8.0 * (BACKGROUND_BYTES * sources) as f64 / peak);
        for source in 0..sources {
            let start = Time::ZERO + gap.mul_f64(rng.random());
            events.book(start, Event::Datagram { source, on_until: start + exponential(&mut rng, SPELL) });
        }
        // Each download starts as its handshake is answered.
        (0..background.downloads)
            .for_each(|download| events.book(Time::ZERO, Event::Verdict { download, arrived: true }));
        let download = Download { window: 1.0, threshold: LARGEST_WINDOW, in_flight: 1, recovering: 0 };
        Self { on_off: background.on_off, gap, downloads: vec![download; background.downloads], events, rng }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.events.next_time()
    }

    /// What the next event sends, and how many of it.
    pub fn step(&mut self, now: Time) -> Option<(Cargo, u32)> {
        Some(match self.events.pop_due(now)? {
            Event::Datagram { source, mut on_until } => {
                let mut next = now + self.gap;
                while self.on_off && next > on_until {
                    let pause = exponential(&mut self.rng, SPELL);
                    (next, on_until) = (next + pause, on_until + pause + exponential(&mut self.rng, SPELL));
                }
                self.events.book(next, Event::Datagram { source, on_until });
                (Cargo::Datagram(source), 1)
            }
            Event::Verdict { download, arrived } => {
                let state = &mut self.downloads[download];
                state.learn(arrived);
                let room = (state.window as u32).saturating_sub(state.in_flight);
                state.in_flight += room;
                (Cargo::Segment(download), room)
            }
        })
    }

    /// Takes the fate of a packet, and returns any answer to it.
    pub fn settle(&mut self, now: Time, cargo: Cargo, arrived: bool) -> Option<Cargo> {
        let verdict = match cargo {
            Cargo::Datagram(_) => return None,
            Cargo::Segment(download) if arrived => return Some(Cargo::Ack(download)),
            Cargo::Segment(download) => Event::Verdict { download, arrived: false },
            // The next acknowledgement covers one that is lost.
            Cargo::Ack(download) => Event::Verdict { download, arrived: true },
        };
        self.events.book(now + WIRED_ROUND_TRIP, verdict);
        None
    }
}
