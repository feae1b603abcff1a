//! The analytical models of the papers, shared by the policies and by `airmend plan`.

mod bianchi;
mod feng;
mod gilbert;
mod lin;
mod retries;
mod shih;

pub use bianchi::Contention;
pub use feng::{FengGoal, utilisation};
pub use gilbert::{ExtendedGilbert, GILBERT_STATES};
pub use lin::{LIN_BLOCK, LIN_TARGET, VideoShape, least_repair, residual_loss};
pub use retries::attempt_loss;
pub use shih::{SHIH_TARGET, priority_distance, repair_for_target, tcp_friendly_rate};

/// The chance that `k` sources with `h` repair packets can be rebuilt.
pub fn frame_success(k: usize, h: usize, loss: f64) -> f64 {
    binomial(k + h, loss).take(h + 1).sum::<f64>().min(1.0)
}

/// The least number up to `most` that is enough, where more never does worse.
pub(crate) fn least(most: usize, is_enough: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, most);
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
