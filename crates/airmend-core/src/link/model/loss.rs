//! The loss rate and the length of its bursts, over three spans of time: seconds for repair, a few frames for the choice
//! of a path, and a minute for standard parity.

use core::time::Duration;

use crate::time::Time;

/// A report says only whether each packet arrived. At 5% loss, this many give the rate to about a tenth.
const MEMORY_PACKETS: f64 = 1000.0;

/// A slow stream would take minutes to send that many, by when the link is another one.
const MEMORY_SECONDS: f64 = 20.0;

/// An estimate starts as if one of this many packets had been lost. That protects the first frames, and real counts
/// soon outweigh it.
const PRIOR_PACKETS: f64 = 20.0;

/// The link has changed if a report has this many standard deviations more runs of loss than the average explains,
/// which chance does about once an hour.
const CHANGE_DEVIATIONS: f64 = 4.0;

/// It has also changed if this many runs of loss were due and none came. The chance of that is one in a thousand.
const MISSING_RUNS: f64 = 7.0;

/// The weight that the past keeps after such a change, so that two reports replace it.
const AFTER_CHANGE: f64 = 0.25;

/// Counts of media packets, which may be weighted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub expected: f64,
    pub lost: f64,
    pub bursts: f64,
    pub residual: f64,
}

impl Counts {
    /// Fewer losses in a row than this are never taken for an outage, however slow the stream.
    const MIN_OUTAGE: f64 = 8.0;

    /// Leaves out the losses that runs of the `usual_burst` do not explain, if they are more than `longest_fade`.
    /// No FEC spans an outage, so it must not be sized to one.
    pub fn without_outage(self, longest_fade: f64, usual_burst: f64) -> Self {
        let unexplained = self.lost - self.bursts * usual_burst;
        if unexplained <= longest_fade.max(Self::MIN_OUTAGE).max(4.0 * usual_burst) {
            return self;
        }
        let lost = self.lost - unexplained;
        Self {
            expected: self.expected - unexplained,
            lost,
            bursts: self.bursts,
            residual: self.residual.min(lost),
        }
    }

    pub fn weigh(&mut self, weight: f64, fresh: Self) {
        self.expected = self.expected * weight + fresh.expected;
        self.lost = self.lost * weight + fresh.lost;
        self.bursts = self.bursts * weight + fresh.bursts;
        self.residual = self.residual * weight + fresh.residual;
    }
}

#[derive(Debug)]
pub(crate) struct LossAverage {
    counts: Counts,
    updated: Time,
    /// Media packets since the latest loss.
    clean_run: f64,
    pub has_seen_loss: bool,
}

impl LossAverage {
    pub fn new(now: Time) -> Self {
        Self {
            counts: Counts { expected: PRIOR_PACKETS, lost: 1.0, bursts: 1.0, residual: 0.0 },
            updated: now,
            clean_run: 0.0,
            has_seen_loss: false,
        }
    }

    pub fn add(&mut self, now: Time, fresh: Counts) {
        if fresh.expected == 0.0 {
            return;
        }
        self.clean_run = if fresh.lost == 0.0 { self.clean_run + fresh.expected } else { 0.0 };
        let age = (now - self.updated).min(Duration::from_secs(1)).as_secs_f64();
        let weight = libm::exp(-(fresh.expected / MEMORY_PACKETS).max(age / MEMORY_SECONDS));
        self.counts.weigh(if self.is_contradicted_by(fresh) { weight * AFTER_CHANGE } else { weight }, fresh);
        self.updated = now;
        self.has_seen_loss |= fresh.lost > 0.0;
        if !self.has_seen_loss && self.clean_run > MISSING_RUNS * PRIOR_PACKETS {
            // The guess was wrong. Left to fade, it would keep a slow stream's FEC going for many seconds.
            self.counts.lost = 0.0;
            self.counts.bursts = 0.0;
        }
    }

    pub fn loss(&self) -> f64 {
        self.counts.lost / self.counts.expected
    }

    /// With fading weights, the variance is that of twice as many packets.
    pub fn standard_error(&self) -> f64 {
        libm::sqrt(self.counts.lost * self.burst() / 2.0) / self.counts.expected
    }

    pub fn residual(&self) -> f64 {
        self.counts.residual / self.counts.expected
    }

    /// Leans towards single losses while there are too few runs to tell.
    pub fn burst(&self) -> f64 {
        ((self.counts.lost + 0.5) / (self.counts.bursts + 0.5)).max(1.0)
    }

    /// Whether the link has changed: far more runs of loss than the average explains, or none for far too long.
    fn is_contradicted_by(&self, fresh: Counts) -> bool {
        let bursts_per_packet = self.counts.bursts / self.counts.expected;
        let expected_bursts = bursts_per_packet * fresh.expected;
        fresh.bursts > expected_bursts + CHANGE_DEVIATIONS * libm::sqrt(expected_bursts) + 2.0
            || bursts_per_packet * self.clean_run > MISSING_RUNS
    }
}

/// The share of the last few frames' packets that a path has lost.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RecentLoss {
    share: f64,
    run: u64,
}

impl RecentLoss {
    /// The weight of one packet, which makes a memory of a few frames.
    const GAIN: f64 = 1.0 / 64.0;

    /// What a run has beyond this many is an outage, which says nothing of the path once it is over.
    const LONGEST_RUN: u64 = 4;

    pub fn share(self) -> f64 {
        self.share
    }

    pub fn on_lost(&mut self, packets: u64) {
        for _ in self.run..(self.run + packets).min(Self::LONGEST_RUN) {
            self.share += Self::GAIN * (1.0 - self.share);
        }
        self.run += packets;
    }

    pub fn on_arrived(&mut self) {
        self.share -= Self::GAIN * self.share;
        self.run = 0;
    }
}

/// The worst recent loss. A player may report only what stays lost after parity, so a low figure proves little, and a
/// high one is kept for long.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PeakLoss(Option<(f64, Time)>);

impl PeakLoss {
    const HALF_LIFE_SECONDS: f64 = 20.0;

    pub fn add(&mut self, now: Time, counts: Counts) {
        if counts.expected > 0.0 {
            self.0 = Some(((counts.lost / counts.expected).max(self.share(now).unwrap_or(0.0)), now));
        }
    }

    pub fn share(self, now: Time) -> Option<f64> {
        self.0.map(|(loss, at)| loss * libm::exp2(-(now - at).as_secs_f64() / Self::HALF_LIFE_SECONDS))
    }
}
