//! The loss in players' reception reports (RFC 3550, section 6.4).

use arrayvec::ArrayVec;
use libm::exp2;

use crate::format::rtcp::{self, Item, ReportBlock};
use crate::time::Time;

/// A player may report what is lost after parity, so a low figure proves little, and a high one is kept for long.
const HALF_LIFE_SECONDS: f64 = 20.0;

/// The players whose counts are remembered. Others are taken by their fraction alone.
const MAX_PLAYERS: usize = 16;

/// The step of a report's fraction.
const STEP: f64 = 1.0 / 256.0;

#[derive(Debug, Default)]
pub struct Reports {
    /// Each with its player's SSRC.
    latest: ArrayVec<(u32, ReportBlock), MAX_PLAYERS>,
    /// The worst recent loss, and when.
    worst: Option<(f64, Time)>,
}

impl Reports {
    pub fn loss(&self, now: Time) -> Option<f64> {
        self.worst.map(|(loss, at)| loss * exp2(-(now - at).as_secs_f64() / HALF_LIFE_SECONDS))
    }

    /// Returns whether a compound packet reports on this source.
    pub fn hear(&mut self, now: Time, compound: &[u8], ssrc: u32) -> bool {
        let mut found = None;
        rtcp::read(compound, |item| match item {
            Item::Reception { reporter, block } if block.source == ssrc => found = Some((reporter, block)),
            _ => {}
        });
        let Some((reporter, block)) = found else { return false };
        let known = self.latest.iter().position(|&(player, old)| (player, old.source) == (reporter, ssrc));
        let old = known.or(self.latest.is_full().then_some(0)).map(|index| self.latest.remove(index));
        self.latest.push((reporter, block));
        // The fraction is rounded down, so only the counts show a loss of less than one step.
        let counted = old.filter(|_| known.is_some()).map_or(0.0, |(_, old)| {
            f64::from(block.lost - old.lost) / f64::from(block.highest.wrapping_sub(old.highest).max(1))
        });
        let loss = (f64::from(block.fraction) * STEP).max(counted.min(STEP));
        self.worst = Some((loss.max(self.loss(now).unwrap_or(0.0)), now));
        true
    }
}
