//! The probabilities and searches that the models share.

use core::ops::Range;

/// The chance that `k` media packets with `h` repair packets can all be recovered.
pub fn frame_success(k: usize, h: usize, loss: f64) -> f64 {
    binomial(k + h, loss).take(h + 1).sum::<f64>().min(1.0)
}

/// The least number up to `most` that is enough, where more never does worse.
pub(crate) fn least(most: usize, is_enough: impl Fn(usize) -> bool) -> usize {
    let mut low = 0;
    let mut high = most;
    while low < high {
        let middle = (low + high) / 2;
        if is_enough(middle) {
            high = middle;
        } else {
            low = middle + 1;
        }
    }
    high
}

/// Narrows the range from 0 to 1 around the point at which `is_too_low` stops holding.
pub(super) fn bisect(steps: u32, is_too_low: impl Fn(f64) -> bool) -> Range<f64> {
    let mut range = 0.0..1.0;
    for _ in 0..steps {
        let middle = (range.start + range.end) / 2.0;
        if is_too_low(middle) {
            range.start = middle;
        } else {
            range.end = middle;
        }
    }
    range
}

/// Where a value lies between two bounds, from 0 to 1.
pub(crate) fn ramp(value: f64, low: f64, high: f64) -> f64 {
    ((value - low) / (high - low)).clamp(0.0, 1.0)
}

/// The probabilities of exactly 0, 1, ... `n` losses among `n` packets.
pub(crate) fn binomial(n: usize, loss: f64) -> impl Iterator<Item = f64> {
    // In logarithms, as the first terms underflow for long blocks on bad links.
    let loss = loss.clamp(f64::MIN_POSITIVE, 1.0 - f64::EPSILON);
    let log_odds = libm::log(loss) - libm::log1p(-loss);
    (0..=n).scan(n as f64 * libm::log1p(-loss), move |log_chance, lost| {
        let chance = libm::exp(*log_chance);
        *log_chance += log_odds + libm::log((n - lost) as f64 / (lost + 1) as f64);
        Some(chance)
    })
}
