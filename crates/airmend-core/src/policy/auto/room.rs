//! How much repair a loss calls for, and whether there is room for it.

use core::time::Duration;

use libm::sqrt;

use crate::link::model::CLEAN_LOSS;
use crate::policy::interface::PolicyContext;
use crate::policy::precedence::Rank;

/// The symbols to add to `packets` so that losses up to `certainty` standard deviations are covered.
pub(super) fn margin(packets: f64, loss: f64, burst: f64, certainty: f64) -> f64 {
    let loss = loss.min(0.7);
    // In Gilbert's model the variance of the losses grows by (1 + r) / (1 − r), for a correlation r.
    let clumping = (2.0 * burst * (1.0 - loss) - 1.0).max(1.0);
    // The Cornish-Fisher correction for the long tail. It fades where hardly one loss is expected, and is scaled to
    // fit the exact sums for windows of 8 to 128.
    let skew = 0.9 * (certainty * certainty - 1.0).max(0.0) / 6.0 * sqrt(clumping);
    let mut symbols = packets * loss / (1.0 - loss);
    // The symbols can be lost too, so iterate.
    for _ in 0..4 {
        let mean = (packets + symbols) * loss;
        let deviation = sqrt(mean * (1.0 - loss) * clumping);
        symbols = mean + certainty * deviation + skew * mean / (mean + 0.05 * clumping);
    }
    symbols
}

/// Whether the link and the overhead cap have room to repair a packet of this rank.
pub(super) fn has_room_for(context: &PolicyContext<'_>, rank: Rank) -> bool {
    context.precedence.admits(rank, context.path.headroom, context.reserve)
}

/// Whether there is room for packets that only speed repair up.
pub(super) fn has_room_for_probes(context: &PolicyContext<'_>) -> bool {
    context.path.headroom > 0.75 && context.reserve > 0.3
}

/// On a link with little room, or with a queue that nears the budget, each packet sent in advance makes further frames
/// late. That is the lesser evil only where most groups of pictures would otherwise meet a loss.
pub(super) fn costs_more_than_it_saves(context: &PolicyContext<'_>) -> bool {
    let path = context.path;
    let is_clean = path.loss + path.congestion_loss < CLEAN_LOSS;
    let queue = path.queue_ahead(context.now).max(if is_clean { path.peak_delay } else { Duration::ZERO });
    path.loses_seldom() && (path.headroom < 1.0 || queue > path.latency / 2)
}
