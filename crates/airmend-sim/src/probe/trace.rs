//! Puts the two ends' logs on one clock, and finds the link's silences in them.

use std::ops::Range;
use std::time::Duration;

use super::packet::NEVER;

/// No two clocks differ in pace by more than this. A steeper trend is the link's own.
const MOST_DRIFT: f64 = 500e-6;

/// A shorter pause, in seconds, may be the time between two frames.
const SHORTEST_SILENCE: f64 = 0.06;

/// Fewer packets than this are a run of loss, however slowly they were sent.
const LEAST_LOST_IN_OUTAGE: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sent {
    pub at: Duration,
    pub ip_bytes: usize,
    /// The index of a media packet that is on its first way.
    pub media: Option<u32>,
}

/// What a prober has. Its own times count from the start of the stream.
#[derive(Debug, Default)]
pub(super) struct Logs {
    /// When the camera made each media packet, and its frame.
    pub media: Vec<(Duration, usize)>,
    pub sent: Vec<Sent>,
    /// When each packet of feedback came, and the answerer's stamp in it.
    pub feedback: Vec<(Duration, u32)>,
    pub feedback_bytes: usize,
    /// The answerer's stamps: for each packet's arrival, and for each media packet's delivery.
    pub times: [Vec<u32>; 2],
    /// The bits a second of a policer that the sender has found.
    pub policed_rate: Option<f64>,
}

/// The answerer's clock, as read at the arrival of a packet that has met no queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    offset: f64,
    drift: f64,
}

impl Clock {
    /// Goes by the quickest packet of the first and of the last third. Nothing if no packet has come.
    fn fit(logs: &Logs) -> Option<Self> {
        let arrived = logs.sent.iter().zip(&logs.times[0]).filter(|&(_, &stamp)| stamp != NEVER);
        let transits: Vec<_> = arrived
            .map(|(sent, &stamp)| (sent.at.as_secs_f64(), f64::from(stamp) / 1e6 - sent.at.as_secs_f64()))
            .collect();
        let quickest = |part: &[(f64, f64)]| part.iter().copied().min_by(|a, b| a.1.total_cmp(&b.1));
        let third = transits.len().div_ceil(3);
        let (early, late) = (quickest(&transits[..third])?, quickest(&transits[transits.len() - third..])?);
        let drift = ((late.1 - early.1) / (late.0 - early.0).max(1.0)).clamp(-MOST_DRIFT, MOST_DRIFT);
        Some(Self {
            offset: transits.iter().map(|(at, transit)| transit - drift * at).reduce(f64::min)?,
            drift,
        })
    }

    /// A stamp as the prober's seconds, less the link's own delay.
    pub fn read(&self, stamp: u32) -> Option<f64> {
        (stamp != NEVER).then(|| (f64::from(stamp) / 1e6 - self.offset) / (1.0 + self.drift))
    }
}

/// One packet, in seconds on the prober's clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Crossing {
    pub sent: f64,
    /// When it came, less the link's own delay.
    pub arrived: Option<f64>,
    pub bits: f64,
    /// Whether an outage or a full queue explains its loss.
    pub is_explained: bool,
}

#[derive(Debug)]
pub(super) struct Trace {
    pub clock: Clock,
    pub packets: Vec<Crossing>,
    pub stalls: Vec<Range<f64>>,
    pub outages: Vec<Range<f64>>,
}

impl Trace {
    pub fn new(logs: &Logs) -> Option<Self> {
        let clock = Clock::fit(logs)?;
        let crossing = |(sent, &stamp): (&Sent, _)| {
            let at = sent.at.as_secs_f64();
            let arrived = clock.read(stamp).map(|arrived| arrived.max(at));
            Crossing { sent: at, arrived, bits: 8.0 * sent.ip_bytes as f64, is_explained: false }
        };
        let packets = logs.sent.iter().zip(&logs.times[0]).map(crossing).collect();
        let mut trace = Self { clock, packets, stalls: Vec::new(), outages: Vec::new() };
        trace.find_silences();
        Some(trace)
    }

    /// The time and the index of each packet that came, in the order of their arrival.
    pub fn arrivals(&self) -> Vec<(f64, usize)> {
        let arrived =
            self.packets.iter().enumerate().filter_map(|(index, packet)| Some((packet.arrived?, index)));
        let mut arrivals: Vec<_> = arrived.collect();
        arrivals.sort_by(|a, b| a.0.total_cmp(&b.0));
        arrivals
    }

    /// For each packet that was overtaken, by how many seconds.
    pub fn overtakings(&self) -> Vec<f64> {
        let mut earliest_later = f64::INFINITY;
        let arrivals = self.packets.iter().rev().filter_map(|packet| packet.arrived);
        let behind = arrivals.map(|arrived| {
            earliest_later = earliest_later.min(arrived);
            arrived - earliest_later
        });
        behind.filter(|&behind| behind > 1e-4).collect()
    }

    /// A silence is seen only where packets are sent, so each of its edges is taken to lie midway between two of them.
    fn find_silences(&mut self) {
        let mut arrivals = self.arrivals();
        // An outage may last beyond the last packet.
        arrivals.extend(
            self.packets
                .last()
                .filter(|last| last.arrived.is_none())
                .map(|last| (last.sent, self.packets.len())),
        );
        arrivals.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut newest = 0;
        for pair in arrivals.windows(2) {
            let [(before, earlier), (after, later)] = [pair[0], pair[1]];
            newest = newest.max(earlier);
            let Some(first_missed) = self.packets.get(newest + 1).map(|packet| packet.sent.max(before))
            else {
                continue;
            };
            if after - first_missed < SHORTEST_SILENCE {
                continue;
            }
            let start = before.midpoint(first_missed);
            let was_held =
                self.packets.get(later).is_some_and(|packet| after - packet.sent >= SHORTEST_SILENCE);
            let lost = self.packets.get_mut(newest + 1..later).unwrap_or_default();
            match lost {
                [first, .., last] if last.sent - first.sent >= (after - first_missed) / 2.0 => {
                    let end = last.sent.clamp(first_missed, after).midpoint(after);
                    if lost.len() >= LEAST_LOST_IN_OUTAGE {
                        lost.iter_mut().for_each(|packet| packet.is_explained = packet.arrived.is_none());
                        self.outages.push(start..end);
                    }
                }
                _ if was_held => self.stalls.push(start..after),
                _ => {}
            }
        }
    }
}
