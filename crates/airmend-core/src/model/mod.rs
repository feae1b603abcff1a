//! The analytical models of the papers, shared by the policies and by `airmend plan`.

mod lin;
mod retries;

pub use lin::{LIN_BLOCK, LIN_TARGET, VideoShape, least_repair, residual_loss};
pub use retries::attempt_loss;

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
