//! How much standard parity a link calls for.

use airmend_media::Importance;
use libm::{ceil, floor, pow, sqrt};

use super::packet::ULP_HEADERS;
use crate::config::{Format, Matrix, SenderConfig};
use crate::reason::Reason;

/// The loss that may be left.
const TARGET: f64 = 2e-4;

/// What is assumed until anything is known. Whoever asks for parity expects loss.
const UNKNOWN_LOSS: f64 = 0.05;

/// The sizes of the latest media packets. A sum is as long as its longest packet, so it outweighs a mean one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    mean: f64,
    peak: f64,
    count: u8,
}

impl Sizes {
    pub fn add(&mut self, ip_bytes: usize) {
        self.count = self.count.saturating_add(1);
        self.mean += (ip_bytes as f64 - self.mean) / f64::from(self.count);
        self.peak = (0.99 * self.peak).max(ip_bytes as f64);
    }

    /// The fewest packets under each sum that keep within the overhead cap.
    fn shortest_sum(self, config: &SenderConfig) -> f64 {
        let second_level = match config.format {
            Format::Ulpfec if config.ulp_start > 0 => config.header_bytes() + ULP_HEADERS + config.ulp_start,
            _ => 0,
        };
        (self.peak + (config.format.growth() + second_level) as f64) / self.mean / config.max_overhead
    }
}

/// Which sums of the matrix are sent.
#[derive(Clone, Copy, Debug)]
pub struct Directions {
    pub columns: bool,
    pub rows: bool,
}

/// What parity is planned for.
#[derive(Clone, Copy, Debug)]
pub struct ParityPlan {
    loss: f64,
    /// Where that figure comes from.
    basis: Reason,
    queue: f64,
}

impl ParityPlan {
    /// Plans for the higher of the loss that was measured and the loss that the user gave.
    pub fn new(measured: Option<f64>, config: &SenderConfig, queue: f64) -> Self {
        let (loss, basis) = match (measured, config.assume_loss) {
            (measured, Some(assumed)) if measured < Some(assumed) => (assumed, Reason::AssumedLoss),
            (Some(measured), _) => (measured, Reason::MeasuredLoss),
            _ => (UNKNOWN_LOSS, Reason::UnknownLoss),
        };
        Self { loss, basis, queue }
    }

    pub fn reason(self, config: &SenderConfig) -> Reason {
        if self.loss <= TARGET {
            Reason::Clean
        } else if self.is_congested(config) {
            Reason::Congestion
        } else {
            self.basis
        }
    }

    fn wants_parity(self, config: &SenderConfig) -> bool {
        self.loss > TARGET && self.queue < config.queue_high as f64
    }

    fn is_congested(self, config: &SenderConfig) -> bool {
        self.queue > config.queue_low as f64
    }

    /// The matrix whose columns are done within the budget at this packet rate, and no larger than the loss allows.
    /// Where those columns would pass the cap they grow longer, and so fewer.
    pub fn matrix(self, config: &SenderConfig, sizes: Sizes, packet_rate: f64) -> Matrix {
        let packets = (0.8 * packet_rate * config.latency.as_secs_f64()).clamp(16.0, 100.0);
        let side = (0.25 / self.loss).clamp(4.0, sqrt(packets));
        let columns = floor(side.max(config.assume_burst).min(packets / 4.0).min(20.0));
        let rows = floor(side.min(packets / columns)).max(ceil(sizes.shortest_sum(config))).min(20.0);
        Matrix { columns: columns.min(packets / rows).max(1.0) as u8, rows: rows as u8 }
    }

    /// The cheapest choice of columns and rows that is enough.
    pub fn directions(self, config: &SenderConfig, sizes: Sizes, matrix: Matrix) -> Directions {
        let is_enough = |packets: u8| self.loss * (1.0 - pow(1.0 - self.loss, packets.into())) <= TARGET;
        // Rows do nothing against a burst.
        let rows_may_go_alone = matrix.has_rows() && config.assume_burst < 1.5;
        let sums_per_packet = 1.0 / f64::from(matrix.rows) + 1.0 / f64::from(matrix.columns);
        let must_save = self.is_congested(config) || sums_per_packet * sizes.shortest_sum(config) > 1.0;
        let rows_are_cheaper = rows_may_go_alone && matrix.columns > matrix.rows;
        if !self.wants_parity(config) {
            Directions { columns: false, rows: false }
        } else if rows_are_cheaper && (must_save || is_enough(matrix.columns)) {
            Directions { columns: false, rows: true }
        } else if must_save || is_enough(matrix.rows) {
            Directions { columns: true, rows: false }
        } else if rows_may_go_alone && is_enough(matrix.columns) {
            Directions { columns: false, rows: true }
        } else {
            Directions { columns: true, rows: matrix.has_rows() }
        }
    }

    /// The packets under one sum of RFC 5109, if any is to be sent.
    pub fn group(self, config: &SenderConfig, sizes: Sizes, importance: Importance) -> Option<u8> {
        let usual = config.block.map_or((0.25 / self.loss).min(16.0), |packets| packets as f64);
        let weight = match importance {
            Importance::Key => 0.5,
            Importance::Reference => 1.0,
            Importance::Disposable => 2.0,
        };
        let packets = usual * weight * if self.is_congested(config) { 2.0 } else { 1.0 };
        self.wants_parity(config)
            .then(|| packets.max(ceil(weight * sizes.shortest_sum(config))).clamp(2.0, 16.0) as u8)
    }
}
