//! A measured throughput that changes with time.

use std::sync::Arc;
use std::time::Duration;

/// What a channel could carry, sample by sample. It repeats after its end.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    /// At least one rate is above zero.
    pub(crate) samples: Arc<[Sample]>,
}

/// A rate that holds from the end of the sample before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample {
    pub end: Duration,
    pub bits_per_second: f64,
}

impl Capacity {
    /// How long these bytes take if they start at this time.
    pub(super) fn time_for(&self, start: Duration, bytes: usize) -> Duration {
        let period = self.samples[self.samples.len() - 1].end;
        let mut at = Duration::from_nanos((start.as_nanos() % period.as_nanos()) as u64);
        let first = self.samples.partition_point(|sample| sample.end <= at);
        let mut bits = 8.0 * bytes as f64;
        let mut taken = Duration::ZERO;
        for &Sample { end, bits_per_second } in
            self.samples[first..].iter().chain(self.samples.iter().cycle())
        {
            let room = bits_per_second * (end - at).as_secs_f64();
            if room > bits {
                return taken + Duration::from_secs_f64(bits / bits_per_second);
            }
            bits -= room;
            taken += end - at;
            at = if end == period { Duration::ZERO } else { end };
        }
        taken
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
}
