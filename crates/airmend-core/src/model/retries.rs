//! The loss per attempt, from the radio's count of retries.

/// Solves eq. 4 of Lin, Shieh and Hwang: `packets` needed `retries` more attempts, at most `attempts` each.
///
/// With one attempt there are no retries to learn from, and the answer is zero.
pub fn attempt_loss(packets: f64, retries: f64, attempts: u32) -> f64 {
    if packets <= 0.0 || retries <= 0.0 || attempts < 2 {
        return 0.0;
    }
    let mean_attempts = |loss: f64| (0..attempts).fold(0.0, |sum, _| 1.0 + loss * sum);
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..30 {
        let middle = (low + high) / 2.0;
        if mean_attempts(middle) < 1.0 + retries / packets {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}
