//! How much standard parity a link calls for.

use airmend_media::Importance;
use libm::{ceil, floor, pow, sqrt};

use super::Matrix;
use crate::{Config, Reason};

/// The loss that may be left.
const TARGET: f64 = 2e-4;

/// What is assumed until anything is known. Whoever asks for parity expects loss.
const UNKNOWN_LOSS: f64 = 0.05;

/// A sum is as long as its longest packet and has a header, so it outweighs a mean packet by about this.
const SUM_WEIGHT: f64 = 1.2;

/// What parity is planned for.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    loss: f64,
    /// Where that figure comes from.
    basis: Reason,
    queue: f64,
}

impl Outlook {
    /// Plans for the higher of the loss that was measured and the loss that the user gave.
    pub fn new(measured: Option<f64>, config: &Config, queue: f64) -> Self {
        let (loss, basis) = match (measured, config.assume_loss) {
            (measured, Some(assumed)) if measured < Some(assumed) => (assumed, Reason::AssumedLoss),
            (Some(measured), _) => (measured, Reason::MeasuredLoss),
            _ => (UNKNOWN_LOSS, Reason::UnknownLoss),
        };
        Self { loss, basis, queue }
    }

    pub fn reason(self, config: &Config) -> Reason {
        match () {
            () if self.loss <= TARGET => Reason::Clean,
            () if self.is_crowded(config) => Reason::Congestion,
            () => self.basis,
        }
    }

    fn wants_parity(self, config: &Config) -> bool {
        self.loss > TARGET && self.queue < config.queue_high as f64
    }

    fn is_crowded(self, config: &Config) -> bool {
        self.queue > config.queue_low as f64
    }

    /// The matrix whose columns are done within the budget at this packet rate, and no larger than the loss allows.
    /// Where those columns would pass the cap they grow longer, and so fewer.
    pub fn matrix(self, config: &Config, packet_rate: f64) -> Matrix {
        let packets = (0.8 * packet_rate * config.latency.as_secs_f64()).clamp(16.0, 100.0);
        let side = (0.25 / self.loss).clamp(4.0, sqrt(packets));
        let columns = floor(side.max(config.assume_burst).min(packets / 4.0).min(20.0));
        let rows = floor(side.min(packets / columns)).max(shortest_sum(config)).min(20.0);
        Matrix { columns: columns.min(packets / rows).max(1.0) as u8, rows: rows as u8 }
    }

    /// Whether to send the columns, and the rows: the cheapest choice that is enough.
    pub fn directions(self, config: &Config, matrix: Matrix) -> [bool; 2] {
        let is_enough = |packets: u8| self.loss * (1.0 - pow(1.0 - self.loss, packets.into())) <= TARGET;
        // Rows do nothing against a burst.
        let rows_may_go_alone = matrix.has_rows() && config.assume_burst < 1.5;
        let overhead = SUM_WEIGHT / f64::from(matrix.rows) + SUM_WEIGHT / f64::from(matrix.columns);
        let must_save = self.is_crowded(config) || overhead > config.max_overhead;
        match () {
            () if !self.wants_parity(config) => [false, false],
            () if rows_may_go_alone
                && matrix.columns > matrix.rows
                && (must_save || is_enough(matrix.columns)) =>
            {
                [false, true]
            }
            () if must_save || is_enough(matrix.rows) => [true, false],
            () if rows_may_go_alone && is_enough(matrix.columns) => [false, true],
            () => [true, matrix.has_rows()],
        }
    }

    /// The packets under one sum of RFC 5109, if any is to be sent.
    pub fn group(self, config: &Config, importance: Importance) -> Option<u8> {
        let usual = config.block.map_or((0.25 / self.loss).min(16.0), |packets| packets as f64);
        let weight = match importance {
            Importance::Key => 0.5,
            Importance::Reference => 1.0,
            Importance::Disposable => 2.0,
        };
        let packets = usual * weight * if self.is_crowded(config) { 2.0 } else { 1.0 };
        self.wants_parity(config).then(|| packets.max(weight * shortest_sum(config)).clamp(2.0, 16.0) as u8)
    }
}

/// The fewest packets under each sum that keep one direction within the overhead cap.
fn shortest_sum(config: &Config) -> f64 {
    ceil(SUM_WEIGHT / config.max_overhead)
}
