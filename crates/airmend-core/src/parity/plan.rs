//! How much standard parity a link calls for.

use airmend_media::Importance;
use libm::{pow, sqrt};

use super::Matrix;
use crate::Config;

/// The loss that may be left.
const TARGET: f64 = 2e-4;

/// What is assumed until anything is known. Whoever asks for parity expects loss.
pub const UNKNOWN_LOSS: f64 = 0.05;

/// What parity is planned for.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    pub loss: f64,
    pub queue: f64,
}

impl Outlook {
    fn wants_parity(self, config: &Config) -> bool {
        self.loss > TARGET && self.queue < config.queue_high as f64
    }

    fn is_crowded(self, config: &Config) -> bool {
        self.queue > config.queue_low as f64
    }

    /// The matrix whose columns are done within the budget at this packet rate, and no larger than the loss allows.
    pub fn matrix(self, config: &Config, packet_rate: f64) -> Matrix {
        let packets = (0.8 * packet_rate * config.latency.as_secs_f64()).clamp(16.0, 100.0);
        let side = (0.25 / self.loss).clamp(4.0, sqrt(packets));
        let columns = side.max(config.assume_burst).min(packets / 4.0).min(20.0) as u8;
        Matrix { columns, rows: side.min(packets / f64::from(columns)) as u8 }
    }

    /// Whether to send the columns, and the rows: the cheapest choice that is enough.
    pub fn directions(self, config: &Config, matrix: Matrix) -> [bool; 2] {
        let is_enough = |packets: u8| self.loss * (1.0 - pow(1.0 - self.loss, packets.into())) <= TARGET;
        // Rows do nothing against a burst.
        let rows_may_go_alone = matrix.has_rows() && config.assume_burst < 1.5;
        let overhead = 1.0 / f64::from(matrix.rows) + 1.0 / f64::from(matrix.columns);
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
        self.wants_parity(config)
            .then(|| packets.max(weight * 1.2 / config.max_overhead).clamp(2.0, 16.0) as u8)
    }
}
