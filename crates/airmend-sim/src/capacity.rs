//! A measured throughput that changes with time.

use std::sync::Arc;
use std::time::Duration;

use crate::link_error::{LinkError, require};

/// What a channel could carry, sample by sample. It repeats after its end.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    /// At least one rate is above zero.
    samples: Arc<[Sample]>,
}

/// A rate that holds from the end of the sample before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample {
    pub end: Duration,
    pub bits_per_second: f64,
}

impl Capacity {
    /// Rates in bits a second, each of which holds from its time on. The first time is zero, and at `period`
    /// they start again. A rate may be zero.
    pub fn from_steps(steps: &[(Duration, f64)], period: Duration) -> Result<Self, LinkError> {
        require(steps.first().is_some_and(|(start, _)| start.is_zero()), "capacity must start at time zero")?;
        let mut samples = Vec::with_capacity(steps.len());
        let mut bits = 0.0;
        for (index, &(start, bits_per_second)) in steps.iter().enumerate() {
            let end = steps.get(index + 1).map_or(period, |&(next_start, _)| next_start);
            require(start < end, "capacity must have rising times")?;
            require(
                (0.0..f64::INFINITY).contains(&bits_per_second),
                "capacity must have finite rates from 0 up",
            )?;
            bits += bits_per_second * (end - start).as_secs_f64();
            samples.push(Sample { end, bits_per_second });
        }
        require(bits >= 1e3 * period.as_secs_f64(), "capacity must have a mean rate of at least 1kbit")?;
        Ok(Self { samples: samples.into() })
    }

    /// The same recording from this far in, with each rate multiplied by `scale`. What is skipped comes last.
    pub fn excerpt(&self, start: Duration, scale: f64) -> Result<Self, LinkError> {
        let start = self.phase(start);
        let mut steps = Vec::new();
        let mut at = start;
        while at < start + self.period() {
            let sample = self.sample_at(at);
            steps.push((at - start, sample.bits_per_second * scale));
            at = sample.end;
        }
        Self::from_steps(&steps, self.period())
    }

    fn period(&self) -> Duration {
        self.samples[self.samples.len() - 1].end
    }

    /// Its lowest rate in bits a second, but for the times when it carries nothing.
    pub fn least_rate(&self) -> f64 {
        self.samples
            .iter()
            .map(|sample| sample.bits_per_second)
            .filter(|&rate| rate > 0.0)
            .fold(f64::MAX, f64::min)
    }

    /// How far into the recording this time is.
    fn phase(&self, at: Duration) -> Duration {
        Duration::from_nanos((at.as_nanos() % self.period().as_nanos()) as u64)
    }

    /// The rate at this time, with its end on the same clock.
    pub(crate) fn sample_at(&self, at: Duration) -> Sample {
        let phase = self.phase(at);
        let sample = self.samples[self.samples.partition_point(|sample| sample.end <= phase)];
        Sample { end: at + (sample.end - phase), ..sample }
    }

    /// How long these bytes take if they start at this time.
    pub(crate) fn time_for(&self, start: Duration, bytes: usize) -> Duration {
        time_to_send(start, bytes, |at| self.sample_at(at))
    }
}

/// How long these bytes take from `start`, where `sample_at` gives the rate at any time.
pub(crate) fn time_to_send(
    start: Duration,
    bytes: usize,
    sample_at: impl Fn(Duration) -> Sample,
) -> Duration {
    let mut at = start;
    let mut bits = 8.0 * bytes as f64;
    loop {
        let Sample { end, bits_per_second } = sample_at(at);
        let room = bits_per_second * (end - at).as_secs_f64();
        if room > bits {
            return at - start + Duration::from_secs_f64(bits / bits_per_second);
        }
        bits -= room;
        at = end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_wait_out_an_outage_and_the_trace_repeats() {
        let seconds = Duration::from_secs_f64;
        let sample = |end, bits_per_second| Sample { end: seconds(end), bits_per_second };
        let capacity = Capacity { samples: [sample(1.0, 8e3), sample(2.0, 0.0)].into() };
        assert_eq!(capacity.time_for(seconds(2.0), 500), seconds(0.5));
        assert_eq!(capacity.time_for(seconds(0.75), 500), seconds(1.5));
    }

    #[test]
    fn an_excerpt_starts_later_and_wraps_around() {
        let steps = |steps: &[(u64, f64)]| {
            let steps: Vec<_> =
                steps.iter().map(|&(start, rate)| (Duration::from_secs(start), rate)).collect();
            Capacity::from_steps(&steps, Duration::from_secs(4))
        };
        let excerpt = steps(&[(0, 1e6), (2, 0.0)]).unwrap().excerpt(Duration::from_secs(5), 2.0);
        assert_eq!(excerpt, steps(&[(0, 2e6), (1, 0.0), (3, 2e6)]));
        for impossible in [&[][..], &[(1, 1e6)], &[(0, 1e6), (4, 1e6)], &[(0, 0.0)], &[(0, f64::NAN)]] {
            assert!(steps(impossible).is_err(), "{impossible:?}");
        }
    }
}
