//! A measured throughput that changes with time.

use std::sync::Arc;
use std::time::Duration;

/// What a channel could carry, sample by sample. It repeats after its end.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    /// When each sample ends, and its bits a second. At least one rate is above zero.
    pub(crate) samples: Arc<[(Duration, f64)]>,
}

impl Capacity {
    /// How long these bytes take if they start at this time.
    pub(super) fn time_for(&self, start: Duration, bytes: usize) -> Duration {
        let period = self.samples[self.samples.len() - 1].0;
        let mut at = Duration::from_nanos((start.as_nanos() % period.as_nanos()) as u64);
        let first = self.samples.partition_point(|&(end, _)| end <= at);
        let (mut bits, mut taken) = (8.0 * bytes as f64, Duration::ZERO);
        for &(end, rate) in self.samples[first..].iter().chain(self.samples.iter().cycle()) {
            let room = rate * (end - at).as_secs_f64();
            if room > bits {
                return taken + Duration::from_secs_f64(bits / rate);
            }
            (bits, taken, at) =
                (bits - room, taken + (end - at), if end == period { Duration::ZERO } else { end });
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_wait_out_a_dead_spell_and_the_trace_repeats() {
        let seconds = Duration::from_secs_f64;
        let capacity = Capacity { samples: [(seconds(1.0), 8e3), (seconds(2.0), 0.0)].into() };
        assert_eq!(capacity.time_for(seconds(2.0), 500), seconds(0.5));
        assert_eq!(capacity.time_for(seconds(0.75), 500), seconds(1.5));
    }
}
