//! The other traffic in the cell.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::event_queue::EventQueue;
use crate::loss::exponential;

/// The IP bytes of a background datagram or segment: 1000 of payload, behind IPv4 and UDP headers.
pub const BACKGROUND_BYTES: usize = 1028;

/// The mean length of an on period and of an off period, in seconds.
const MEAN_PERIOD: f64 = 0.5;

/// The round trip to a TCP sender, beyond the cell.
const WIRED_ROUND_TRIP: Duration = Duration::from_millis(20);

/// Traffic that shares the air. It suffers collisions and full queues, but not the video's loss.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Background {
    /// The mean bit rate of its datagrams.
    pub rate: f64,
    /// Whether they come at twice that rate for half of the time, in periods of random length.
    pub on_off: bool,
    /// The stations that send them. With none, the access point does, through the video's queue.
    pub stations: usize,
    /// Endless TCP downloads through the access point, each to a station of its own.
    pub downloads: usize,
    /// The radio rate of all those stations, in bits a second, if it is not the receivers'.
    pub station_rate: Option<f64>,
}

/// A background packet, with the number of its sender or download.
#[derive(Clone, Copy, Debug)]
pub enum BackgroundPacket {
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
    /// A download's sender learns that a segment was acknowledged or lost.
    Feedback {
        download: usize,
        arrived: bool,
    },
}

/// Reno's window: slow start, one segment more each round trip, and a half at most once a window.
#[derive(Clone, Copy, Debug)]
struct Download {
    window: f64,
    largest_window: f64,
    slow_start_threshold: f64,
    in_flight: u32,
    /// The segments still in flight that were sent before the window was last halved.
    recovering: u32,
}

impl Download {
    fn on_feedback(&mut self, arrived: bool) {
        self.in_flight -= 1;
        if self.recovering > 0 {
            self.recovering -= 1;
        } else if arrived {
            let growth = if self.window < self.slow_start_threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + growth).min(self.largest_window);
        } else {
            self.slow_start_threshold = (self.window / 2.0).max(2.0);
            self.window = self.slow_start_threshold;
            self.recovering = self.in_flight;
        }
    }
}

#[derive(Debug)]
pub struct Generator {
    on_off: bool,
    gap: Duration,
    downloads: Vec<Download>,
    events: EventQueue<Event>,
    rng: Pcg64Mcg,
}

impl Generator {
    /// `largest_window` is the downloads' receive window, in segments.
    pub fn new(background: Background, largest_window: f64, seed: u64) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let mut events = EventQueue::default();
        let sources = if background.rate > 0.0 { background.stations.max(1) } else { 0 };
        let peak = background.rate.max(1.0) * if background.on_off { 2.0 } else { 1.0 };
        let gap = Duration::from_secs_f64(8.0 * (BACKGROUND_BYTES * sources) as f64 / peak);
        for source in 0..sources {
            let start = Time::ZERO + gap.mul_f64(rng.random());
            events.schedule(
                start,
                Event::Datagram { source, on_until: start + exponential(&mut rng, MEAN_PERIOD) },
            );
        }
        // Each download starts as its handshake is answered.
        for download in 0..background.downloads {
            events.schedule(Time::ZERO, Event::Feedback { download, arrived: true });
        }
        let download = Download {
            window: 1.0,
            largest_window,
            slow_start_threshold: largest_window,
            in_flight: 1,
            recovering: 0,
        };
        Self { on_off: background.on_off, gap, downloads: vec![download; background.downloads], events, rng }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.events.next_time()
    }

    /// What the next event sends, and how many of it.
    pub fn step(&mut self, now: Time) -> Option<(BackgroundPacket, u32)> {
        Some(match self.events.pop_due(now)? {
            Event::Datagram { source, mut on_until } => {
                let mut next = now + self.gap;
                while self.on_off && next > on_until {
                    let pause = exponential(&mut self.rng, MEAN_PERIOD);
                    next += pause;
                    on_until = on_until + pause + exponential(&mut self.rng, MEAN_PERIOD);
                }
                self.events.schedule(next, Event::Datagram { source, on_until });
                (BackgroundPacket::Datagram(source), 1)
            }
            Event::Feedback { download, arrived } => {
                let state = &mut self.downloads[download];
                state.on_feedback(arrived);
                let room = (state.window as u32).saturating_sub(state.in_flight);
                state.in_flight += room;
                (BackgroundPacket::Segment(download), room)
            }
        })
    }

    /// Learns whether a packet was delivered, and returns any answer to it.
    pub fn on_outcome(
        &mut self,
        now: Time,
        packet: BackgroundPacket,
        arrived: bool,
    ) -> Option<BackgroundPacket> {
        let feedback = match packet {
            BackgroundPacket::Datagram(_) => return None,
            BackgroundPacket::Segment(download) if arrived => return Some(BackgroundPacket::Ack(download)),
            BackgroundPacket::Segment(download) => Event::Feedback { download, arrived: false },
            // The next acknowledgement covers one that is lost.
            BackgroundPacket::Ack(download) => Event::Feedback { download, arrived: true },
        };
        self.events.schedule(now + WIRED_ROUND_TRIP, feedback);
        None
    }
}
