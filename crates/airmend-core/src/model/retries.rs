//! The loss per attempt, from the radio's count of retries.

use super::math::bisect;

/// Solves eq. 4 of Lin, Shieh and Hwang: `packets` needed `retries` more attempts, at most `attempts` each.
///
/// With one attempt there are no retries to learn from, and the answer is zero.
pub fn attempt_loss(packets: f64, retries: f64, attempts: u32) -> f64 {
    if packets <= 0.0 || retries <= 0.0 || attempts < 2 {
        return 0.0;
    }
    let mean_attempts = |loss: f64| (0..attempts).fold(0.0, |sum, _| 1.0 + loss * sum);
    bisect(30, |loss| mean_attempts(loss) < 1.0 + retries / packets).end
}
