//! The models of Shih, Shieh and Hwang, "A Transparent Loss Recovery Scheme Using Packet Redirection for
//! Wireless Video Transmissions".

use core::time::Duration;

use airmend_gf::{MAX_WINDOW, ROWS};
use libm::sqrt;

use super::math::{binomial, least};

/// The paper's bound on the chance that a frame is lost.
pub const SHIH_TARGET: f64 = 1e-6;

/// The bytes a second that TCP would send at this loss to congestion (eq. 1, with a timeout of four round trips).
pub fn tcp_friendly_rate(packet_bytes: f64, round_trip: Duration, loss: f64) -> f64 {
    let rtt = round_trip.as_secs_f64();
    let timeout = 4.0 * rtt;
    packet_bytes
        / (rtt * sqrt(2.0 * loss / 3.0)
            + timeout * 3.0 * sqrt(3.0 * loss / 8.0) * loss * (1.0 + 32.0 * loss * loss))
}

/// The least repair with which `k` packets fail with a chance of at most `target` (eq. 4).
///
/// More than one window's worth is split evenly, and each part must meet the target.
pub fn repair_for_target(k: usize, loss: f64, target: f64) -> usize {
    let windows = k.div_ceil(MAX_WINDOW).max(1);
    windows * least(ROWS, |h| binomial(k.div_ceil(windows) + h, loss).skip(h + 1).sum::<f64>() <= target)
}

/// How far from the I frame in priority the frame at this place in display order is (eq. 10).
///
/// P frames come first, in order. Then comes the first B frame of each group, then the second, and so on.
pub fn priority_distance(place: u32, gop: u32, spacing: u32) -> u32 {
    (place % spacing) * gop.div_ceil(spacing) + place / spacing
}
