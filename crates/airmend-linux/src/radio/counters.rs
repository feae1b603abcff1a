//! Turns a driver's running totals into what happened in an interval, or says why they cannot be trusted.

use std::fmt;

/// Readings in a row with no packet counted, while we send, that show the counters to be stuck.
const STUCK_READINGS: u32 = 60;

/// No real link sends this many packets without one retry or failure.
const SILENT_PACKETS: u32 = 2000;

/// Frames in flight skew a short interval, so consistency is judged over this many packets.
const CHECKED_PACKETS: u64 = 200;

/// A step this large between two readings is a counter that has started again.
const IMPLAUSIBLE_STEP: u32 = 1 << 24;

/// A station's running totals, as the driver gives them. They wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Frames handed to the driver.
    pub packets: Option<u32>,
    /// Attempts after the first.
    pub retries: Option<u32>,
    /// Frames given up. Some drivers add the retries to this.
    pub failed: Option<u32>,
    /// When the station associated. The totals start again with each association.
    pub(crate) association: Option<u64>,
}

/// What a radio did between two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Frames finished with.
    pub packets: u32,
    /// Attempts after the first. Zero does not prove a clean link: many drivers do not count them.
    pub retries: u32,
    /// Frames given up.
    pub failed: u32,
}

/// Why a driver's counters are of no use. It displays as a phrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CounterFault {
    /// It has no count of packets or of failures.
    Absent,
    /// Its count of packets does not move.
    Stuck,
    /// It has never counted a retry or a failure.
    Silent,
    /// It counts more failures than packets.
    Inconsistent,
}

impl fmt::Display for CounterFault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Absent => "the driver does not count packets and failures",
            Self::Stuck => "the driver's counters are stuck",
            Self::Silent => "the driver has counted no retry or failure at all",
            Self::Inconsistent => "the driver counts more failures than packets",
        })
    }
}

impl Counters {
    /// What one reading alone shows to be wrong.
    pub fn fault(&self) -> Option<CounterFault> {
        match (self.packets, self.retries.unwrap_or(0), self.failed) {
            (None, _, _) | (_, _, None) => Some(CounterFault::Absent),
            (Some(SILENT_PACKETS..), 0, Some(0)) => Some(CounterFault::Silent),
            _ => None,
        }
    }

    /// Whether `failed` includes the retries, as with mt7915. Elsewhere a failure follows several retries, so it is far less.
    pub fn failed_includes_retries(&self) -> bool {
        self.retries.zip(self.failed).is_some_and(|(retries, failed)| {
            retries >= 8 && (retries..=retries.saturating_mul(2)).contains(&failed)
        })
    }
}

/// Follows one station's counters. Read them only while sending to it.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    previous: Option<Counters>,
    /// It stays once seen, as the totals say nothing for a while after they wrap.
    failed_includes_retries: bool,
    idle_readings: u32,
    /// The counts since they were last checked against each other.
    unchecked_packets: u64,
    unchecked_failures: u64,
    /// Whether that check found more failures than packets.
    is_inconsistent: bool,
}

impl Meter {
    /// Takes the next reading.
    pub(crate) fn measure(&mut self, now: Counters) -> Result<Progress, CounterFault> {
        let previous = self
            .previous
            .replace(now)
            .filter(|previous| previous.association == now.association)
            .unwrap_or(now);
        if let Some(fault) = now.fault() {
            return Err(fault);
        }
        let step = |read: fn(&Counters) -> Option<u32>| {
            read(&now).zip(read(&previous)).map_or(0, |(now, before)| now.wrapping_sub(before))
        };
        let packets = step(|counters| counters.packets);
        let retries = step(|counters| counters.retries);
        let failed = step(|counters| counters.failed);
        if packets.max(retries).max(failed) >= IMPLAUSIBLE_STEP {
            return Ok(Progress::default());
        }
        self.failed_includes_retries |= now.failed_includes_retries();
        let failed = if self.failed_includes_retries { failed.saturating_sub(retries) } else { failed };

        self.idle_readings = if packets == 0 { self.idle_readings.saturating_add(1) } else { 0 };
        self.check_consistency(packets, failed);
        if self.idle_readings >= STUCK_READINGS {
            Err(CounterFault::Stuck)
        } else if self.is_inconsistent {
            Err(CounterFault::Inconsistent)
        } else {
            Ok(Progress { packets, retries, failed })
        }
    }

    fn check_consistency(&mut self, packets: u32, failed: u32) {
        self.unchecked_packets += u64::from(packets);
        self.unchecked_failures += u64::from(failed);
        if self.unchecked_packets.max(self.unchecked_failures) >= CHECKED_PACKETS {
            self.is_inconsistent = self.unchecked_failures > self.unchecked_packets + CHECKED_PACKETS / 4;
            self.unchecked_packets = 0;
            self.unchecked_failures = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals(packets: u32, retries: u32, failed: u32) -> Counters {
        Counters {
            packets: Some(packets),
            retries: Some(retries),
            failed: Some(failed),
            association: Some(1),
        }
    }

    fn last(readings: impl IntoIterator<Item = Counters>) -> Result<[u32; 3], CounterFault> {
        let mut meter = Meter::default();
        let progress = readings.into_iter().map(|reading| meter.measure(reading)).last().unwrap();
        progress.map(|Progress { packets, retries, failed }| [packets, retries, failed])
    }

    #[test]
    fn sound_counters_give_their_steps_even_across_a_wrap() {
        assert_eq!(last([totals(5000, 300, 4), totals(5100, 340, 5)]), Ok([100, 40, 1]));
        assert_eq!(last([totals(u32::MAX - 9, u32::MAX, 4), totals(90, 39, 5)]), Ok([100, 40, 1]));
    }

    #[test]
    fn counters_that_start_again_give_nothing_for_that_interval() {
        assert_eq!(last([totals(5000, 300, 4), totals(10, 1, 0)]), Ok([0; 3]));
        assert_eq!(
            last([totals(5, 1, 0), Counters { association: Some(2), ..totals(50, 9, 1) }]),
            Ok([0; 3])
        );
    }

    #[test]
    fn retries_that_a_driver_adds_to_its_failures_are_taken_out() {
        assert_eq!(
            last([totals(400_000, 390_000, 391_500), totals(409_000, 406_000, 407_520)]),
            Ok([9000, 16_000, 20])
        );
    }

    #[test]
    fn failures_without_retries_still_count() {
        assert_eq!(last([totals(12, 0, 3), totals(112, 0, 9)]), Ok([100, 0, 6]));
        assert_eq!(
            last([12, 112].map(|packets| Counters { retries: None, ..totals(packets, 0, packets / 10) })),
            Ok([100, 0, 10])
        );
    }

    #[test]
    fn each_fault_is_named() {
        assert_eq!(last([Counters { failed: None, ..totals(9, 9, 9) }]), Err(CounterFault::Absent));
        assert_eq!(last([totals(400, 0, 0), totals(2400, 0, 0)]), Err(CounterFault::Silent));
        assert_eq!(last([totals(400, 9, 1); 61]), Err(CounterFault::Stuck));
        assert_eq!(last([totals(400, 0, 1), totals(600, 0, 900)]), Err(CounterFault::Inconsistent));
        assert_eq!(last([totals(400, 0, 1), totals(600, 0, 900), totals(900, 0, 903)]), Ok([300, 0, 3]));
    }
}
