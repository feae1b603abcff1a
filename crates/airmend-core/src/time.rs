//! Monotonic time, always passed in.

use core::fmt;
use core::num::NonZeroU64;
use core::ops::{Add, AddAssign, Sub};
use core::time::Duration;

/// A moment on the caller's monotonic clock, whose origin does not matter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(
    /// Nanoseconds, counted from one. Each remembered packet has several optional times, which then take no extra room.
    NonZeroU64,
);

impl Time {
    /// The clock's origin.
    pub const ZERO: Self = Self(NonZeroU64::MIN);

    /// Microseconds, wrapping, as packets carry them.
    pub(crate) fn stamp(self) -> u32 {
        (self.since_origin() / 1000) as u32
    }

    /// The latest multiple of `step` that is not after this moment.
    pub(crate) fn rounded_down(self, step: Duration) -> Self {
        self.before(Duration::from_nanos(self.since_origin() % nanos(step)))
    }

    /// The moment that long before this one, or the origin.
    pub(crate) fn before(self, span: Duration) -> Self {
        NonZeroU64::new(self.0.get().saturating_sub(nanos(span))).map_or(Self::ZERO, Self)
    }

    fn since_origin(self) -> u64 {
        self.0.get() - 1
    }
}

impl Default for Time {
    fn default() -> Self {
        Self::ZERO
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Time").field(&self.since_origin()).finish()
    }
}

#[inline]
fn nanos(span: Duration) -> u64 {
    span.as_secs().saturating_mul(1_000_000_000).saturating_add(span.subsec_nanos().into())
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

/// The time since an earlier moment, or zero if that moment is later.
impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.get().saturating_sub(earlier.0.get()))
    }
}

pub(crate) const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// As [`Duration::from_secs_f64`], whose exactness is too dear for each packet. It saturates where that panics.
pub(crate) fn seconds(seconds: f64) -> Duration {
    Duration::from_nanos((seconds * 1e9 + 0.5) as u64)
}

/// The first of some timers, any of which may be off.
#[inline]
pub(crate) fn earliest(timers: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    // It runs several times for each packet, and `flatten` was not inlined.
    timers.into_iter().fold(None, |first, timer| match (first, timer) {
        (Some(first), Some(timer)) => Some(first.min(timer)),
        _ => first.or(timer),
    })
}

/// Whether a timer is on and has run out.
pub(crate) fn is_due(timer: Option<Time>, now: Time) -> bool {
    timer.is_some_and(|due| due <= now)
}
