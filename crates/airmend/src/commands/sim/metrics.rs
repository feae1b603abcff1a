//! The measures of a run: their names in each kind of output, and their means over seeds.

use airmend_sim::{Outcome, Quality};

use crate::output::percent;

/// What one run gave.
pub struct Sample {
    pub outcome: Outcome,
    pub quality: Option<Quality>,
}

#[derive(Clone, Copy, Debug)]
enum Unit {
    Share,
    /// A number, with this many decimals.
    Plain(usize),
}

#[derive(Debug)]
pub struct Metric {
    /// Its name in JSON, CSV and scenarios.
    pub key: &'static str,
    pub heading: &'static str,
    unit: Unit,
    /// Whether the usual table has it.
    pub is_usual: bool,
    pub of: fn(&Sample) -> Option<f64>,
}

const fn metric(
    key: &'static str,
    heading: &'static str,
    unit: Unit,
    is_usual: bool,
    of: fn(&Sample) -> Option<f64>,
) -> Metric {
    Metric { key, heading, unit, is_usual, of }
}

/// A run in which no frame arrived has no delay, which must not read as the best one.
fn delay_ms(seconds: f64) -> Option<f64> {
    (seconds > 0.0).then_some(1e3 * seconds)
}

#[rustfmt::skip]
pub static METRICS: [Metric; 20] = {
    use Unit::{Plain, Share};
    [
        metric("decodable_frames", "decodable", Share, false, |run| Some(run.outcome.decodable_frames)),
        metric("worst_decodable_frames", "decodable at worst", Share, false, |run| Some(run.outcome.worst_decodable_frames)),
        metric("residual_loss", "stays lost", Share, true, |run| Some(run.outcome.residual_loss)),
        metric("freezes", "freezes", Plain(0), true, |run| Some(run.outcome.freezes)),
        metric("longest_freeze_ms", "longest freeze, ms", Plain(0), false, |run| Some(1e3 * run.outcome.longest_freeze)),
        metric("frame_delay_ms", "delay, ms", Plain(1), true, |run| delay_ms(run.outcome.frame_delay)),
        metric("longest_frame_delay_ms", "longest delay, ms", Plain(1), false, |run| delay_ms(run.outcome.longest_frame_delay)),
        metric("byte_overhead", "overhead", Share, true, |run| Some(run.outcome.byte_overhead)),
        metric("airtime_overhead", "airtime overhead", Share, false, |run| run.outcome.has_radio().then_some(run.outcome.airtime_overhead)),
        metric("airtime", "airtime", Share, true, |run| run.outcome.has_radio().then_some(run.outcome.airtime)),
        metric("mean_queue", "queue", Plain(1), true, |run| run.outcome.has_radio().then_some(run.outcome.mean_queue)),
        metric("repair_packets", "repair packets", Plain(0), false, |run| Some(run.outcome.repair_packets)),
        metric("repair_per_block", "repair per block", Plain(2), false, |run| run.outcome.repair_per_block),
        metric("recovery_efficiency", "recovery efficiency", Share, false, |run| run.outcome.recovery_efficiency),
        metric("fec_efficiency", "FEC efficiency", Share, false, |run| Some(run.outcome.fec_efficiency)),
        metric("psnr_db", "PSNR, dB", Plain(2), true, |run| run.quality.map(|quality| quality.psnr)),
        metric("ssim", "SSIM", Plain(4), true, |run| run.quality.map(|quality| quality.ssim)),
        metric("on_time_frames", "on time", Share, true, |run| Some(run.outcome.on_time_frames)),
        metric("further_path_bytes", "on further paths", Share, true, |run| run.outcome.further_path_bytes),
        metric("utilisation", "utilisation", Share, false, |run| Some(run.outcome.utilisation)),
    ]
};

impl Metric {
    /// What it is, if its heading does not say.
    pub fn meaning(&self) -> Option<&'static str> {
        Some(match self.key {
            "decodable_frames" => "The frames that came whole and in time, with all that they depend on",
            "worst_decodable_frames" => "The decodable frames at the worst receiver",
            "residual_loss" => "The packets that came late or never",
            "freezes" => "The runs of frames that were not on time",
            "frame_delay_ms" => "The mean time that a frame took to cross",
            "byte_overhead" => "The bytes that were added, in both directions, as a share of the stream's",
            "airtime" => "The share of the time for which the stream and its repair held the channel",
            "mean_queue" => "The packets waiting at the access point",
            "recovery_efficiency" => "The repair packets that recovered a lost one",
            "fec_efficiency" => "Media and recovered packets, as a share of media and repair packets",
            "on_time_frames" => {
                "The frames that a viewer sees whole by their deadline. A late reference still serves them."
            }
            "psnr_db" => "How close the picture is to the undamaged one. 50 is exact.",
            _ => return None,
        })
    }

    /// Whether its format shows this number in full, as an axis needs of its step.
    pub fn can_show(&self, value: f64) -> bool {
        match self.unit {
            Unit::Share => true,
            Unit::Plain(decimals) => {
                let digits = value * 10f64.powi(decimals as i32);
                (digits - digits.round()).abs() < 1e-6 * digits
            }
        }
    }

    pub fn format(&self, value: f64) -> String {
        match self.unit {
            Unit::Share => percent(value),
            Unit::Plain(decimals) => format!("{value:.decimals$}"),
        }
    }

    pub fn format_estimate(&self, estimate: Option<Estimate>) -> String {
        match estimate {
            Some(Estimate { mean, margin: Some(margin) }) => {
                format!("{} ±{}", self.format(mean), self.format(margin))
            }
            Some(Estimate { mean, margin: None }) => self.format(mean),
            None => "-".into(),
        }
    }
}

/// A mean, and half of its 95% confidence interval if there were several seeds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    pub margin: Option<f64>,
}

impl Estimate {
    pub fn of(values: &[f64]) -> Option<Self> {
        let freedom = values.len().checked_sub(1)?;
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
        Some(Self { mean, margin: (freedom > 0).then(|| student(freedom) * (variance / count).sqrt()) })
    }
}

/// Student's t at 97.5%: a table, and then its expansion around the normal quantile.
fn student(freedom: usize) -> f64 {
    let inverse = 1.0 / freedom as f64;
    let expansion = 1.96 + inverse * (2.372 + inverse * (2.822 + inverse * 2.556));
    [12.706, 4.303, 3.182, 2.776].get(freedom - 1).copied().unwrap_or(expansion)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_follow_students_t() {
        for (freedom, t) in [(5, 2.571), (10, 2.228), (30, 2.042)] {
            assert!((student(freedom) - t).abs() < 0.004, "{freedom} degrees of freedom");
        }
        assert_eq!(Estimate::of(&[1.0, 3.0]), Some(Estimate { mean: 2.0, margin: Some(12.706) }));
        assert_eq!(
            [Estimate::of(&[]), Estimate::of(&[1.0])],
            [None, Some(Estimate { mean: 1.0, margin: None })]
        );
    }
}
