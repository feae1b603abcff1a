//! What a probe has found: the picture with and without repair, the link's figures, and its record.

use std::ops::Range;
use std::time::Duration;

use airmend_core::Time;

use super::queue;
use super::trace::{Crossing, Logs, Trace};
use crate::frame_trace::FrameTrace;
use crate::input::record::LinkRecord;
use crate::loss::Bursts;
use crate::score::{GRACE, Player, Score, SendLog};

/// The seconds over which a record's loss is measured.
const LOSS_SLICE: f64 = 5.0;

/// A link has jitter if this share of its packets is overtaken. Fewer may be a host's own hiccups.
const REORDERING_SHARE: f64 = 0.01;

/// After this many seconds without a packet, a policer's bucket has room for one.
const REFILL: f64 = 0.01;

/// A link, as a stream has met it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkFigures {
    /// The share of packets that it lost, for any cause.
    pub loss: f64,
    /// Its loss apart from outages, a full queue and a policer.
    pub random_loss: Bursts,
    /// The times that it held everything, from the start of the stream.
    pub stalls: Vec<Range<Duration>>,
    /// The times that it lost everything.
    pub outages: Vec<Range<Duration>>,
    /// The shortest round trip. Nothing if no feedback has come.
    pub round_trip: Option<Duration>,
    /// Whether the stream's own bursts have overflowed the queue.
    pub overflows: bool,
    /// The median of the time that other traffic kept packets waiting.
    pub wait: Duration,
    /// The most by which a packet was overtaken.
    pub reordering: Duration,
    /// The median of the bits a second that it carries. Nothing if that is more than bursts of about 75 Mbit/s can show.
    pub room: Option<f64>,
    /// The share of the time for which it carried less than the stream.
    pub too_slow: f64,
    /// Whether `room` is a policer's.
    pub is_policed: bool,
}

impl LinkFigures {
    /// Its longest stall or outage.
    pub fn longest_silence(&self) -> Duration {
        self.stalls
            .iter()
            .chain(&self.outages)
            .map(|silence| silence.end - silence.start)
            .max()
            .unwrap_or_default()
    }
}

/// One second of the link.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Second {
    /// The share of its packets that was lost.
    pub loss: f64,
    /// The longest that one took, beyond the link's own delay.
    pub delay: Duration,
}

/// The result of a probe.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Findings {
    /// What a player would have had with no agents.
    pub bare: Score,
    /// What it had with them.
    pub airmend: Score,
    /// The bytes that they added in both directions, as a share of the stream's.
    pub byte_overhead: f64,
    /// The stream's bits a second, with its IP headers.
    pub stream_rate: f64,
    /// The link as a whole.
    pub link: LinkFigures,
    /// The link, second by second.
    pub seconds: Vec<Second>,
    /// The link, to be played back.
    pub record: LinkRecord,
}

impl Findings {
    /// Nothing if no packet has crossed.
    pub(super) fn of(logs: &Logs, film: &FrameTrace, latency: Duration) -> Option<Self> {
        let mut trace = Trace::new(logs)?;
        let length = film.duration().max(Duration::from_secs(1));
        let round_trip =
            logs.feedback.iter().filter_map(|&(at, stamp)| Some(at.as_secs_f64() - trace.clock.read(stamp)?));
        let round_trip = round_trip.reduce(f64::min).map(seconds);
        let overtakings = trace.overtakings();
        let reordering = overtakings.iter().copied().fold(0.0, f64::max);
        let has_jitter = overtakings.len() as f64 > REORDERING_SHARE * trace.packets.len() as f64;
        let jitter = if has_jitter { reordering.min(10.0) } else { 0.0 };

        let mut record = LinkRecord::perfect(length);
        (record.delay, record.jitter) = (round_trip.unwrap_or_default() / 2, seconds(jitter));
        record.queue = queue::find_limit(&mut trace).unwrap_or(record.queue);
        record.policer = logs.policed_rate;
        record.bit_rate = film.bit_rate();
        let loss_in = |packets: &[Crossing]| random_loss(packets, record.policer.is_some());
        for slice in
            trace.packets.chunk_by(|a, b| (a.sent / LOSS_SLICE).floor() == (b.sent / LOSS_SLICE).floor())
        {
            record.loss.set_from(seconds((slice[0].sent / LOSS_SLICE).floor() * LOSS_SLICE), loss_in(slice));
        }
        let random_loss = loss_in(&trace.packets);
        record.rate = queue::find_rate(&trace, length, jitter, random_loss.rate);
        record.wait = queue::find_wait(&trace, length, &record.rate);
        [record.stalls, record.outages] = [&trace.stalls, &trace.outages].map(|silences| {
            silences.iter().map(|silence| seconds(silence.start)..seconds(silence.end)).collect()
        });

        let bytes = |media_only: bool| {
            logs.sent
                .iter()
                .filter(|sent| !media_only || sent.media.is_some())
                .map(|sent| sent.ip_bytes as f64)
                .sum::<f64>()
        };
        let stream_rate = 8.0 * bytes(true) / length.as_secs_f64();
        let moments = || (0..100).map(|percent| length * percent / 100);
        let mut rates: Vec<_> =
            moments().map(|at| record.rate.at(at).min(record.policer.unwrap_or(f64::MAX))).collect();
        let mut waits: Vec<_> = moments().map(|at| record.wait.at(at)).collect();
        rates.sort_by(f64::total_cmp);
        waits.sort();
        let link = LinkFigures {
            loss: share_lost(&trace.packets),
            random_loss,
            stalls: record.stalls.clone(),
            outages: record.outages.clone(),
            round_trip,
            overflows: record.queue < LinkRecord::LONG_QUEUE,
            wait: waits[waits.len() / 2],
            reordering: seconds(reordering),
            room: Some(rates[rates.len() / 2]).filter(|&rate| rate < LinkRecord::FAST),
            too_slow: rates.partition_point(|&rate| rate < stream_rate) as f64 / rates.len() as f64,
            is_policed: record.policer.is_some(),
        };

        let first_arrivals =
            logs.sent.iter().zip(&trace.packets).filter_map(|(sent, packet)| sent.media.zip(packet.arrived));
        let deliveries =
            (0..).zip(&logs.times[1]).filter_map(|(index, &stamp)| Some((index, trace.clock.read(stamp)?)));
        Some(Self {
            bare: score(logs, film, latency, first_arrivals),
            airmend: score(logs, film, latency, deliveries),
            byte_overhead: (bytes(false) + logs.feedback_bytes as f64) / bytes(true).max(1.0) - 1.0,
            stream_rate,
            link,
            seconds: trace.packets.chunk_by(|a, b| a.sent.floor() == b.sent.floor()).map(second_of).collect(),
            record,
        })
    }
}

/// `arrivals` has the index of each media packet that the player got, and when.
fn score(
    logs: &Logs,
    film: &FrameTrace,
    latency: Duration,
    arrivals: impl Iterator<Item = (u32, f64)>,
) -> Score {
    let (mut log, mut player) = (SendLog::default(), Player::default());
    for (index, &(at, frame)) in (0u32..).zip(&logs.media) {
        log.note(Time::ZERO + at, frame, &index.to_be_bytes());
    }
    arrivals.for_each(|(index, at)| player.receive(&log, Time::ZERO + seconds(at), &index.to_be_bytes()));
    player.score(&log, &film.frames, 0, Duration::ZERO, latency + GRACE)
}

/// Behind a policer, only the first packet after a pause shows it.
fn random_loss(packets: &[Crossing], is_policed: bool) -> Bursts {
    let judged = packets
        .windows(2)
        .filter(|pair| !pair[1].is_explained && (!is_policed || pair[1].sent - pair[0].sent >= REFILL));
    let losses: Vec<bool> = judged.map(|pair| pair[1].arrived.is_none()).collect();
    let lost = losses.iter().filter(|&&is_lost| is_lost).count() as f64;
    let runs = losses.split(|&is_lost| !is_lost).filter(|run| !run.is_empty()).count() as f64;
    Bursts { rate: lost / losses.len().max(1) as f64, length: (lost / runs.max(1.0)).max(1.0) }
}

fn share_lost(packets: &[Crossing]) -> f64 {
    packets.iter().filter(|packet| packet.arrived.is_none()).count() as f64 / packets.len() as f64
}

fn second_of(packets: &[Crossing]) -> Second {
    let delays = packets.iter().filter_map(|packet| Some(packet.arrived? - packet.sent));
    Second { loss: share_lost(packets), delay: seconds(delays.fold(0.0, f64::max)) }
}

fn seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or_default()
}
