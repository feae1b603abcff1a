//! The flags that describe a bad link.

use std::time::Duration;

use airmend_sim::{LinkSettings, Loss};
use clap::Args;

use super::units;
use crate::output::percent;
use crate::usage::{Usage, bad_flag};

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Link")]
pub struct ChannelOptions {
    /// The share of attempts that fail, in each direction
    #[arg(long, value_name = "SHARE", value_parser = units::share)]
    pub loss: Option<f64>,

    /// How often the radio tries each packet [default: 1]
    #[arg(long, value_name = "N")]
    pub attempts: Option<u32>,

    /// Losses come in runs of this mean length
    #[arg(long, value_name = "PACKETS", conflicts_with = "fade")]
    pub burst: Option<f64>,

    /// Losses come as outages of both directions, of this mean length
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub fade: Option<Duration>,

    /// The delay each way
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub delay: Option<Duration>,

    /// The link's bit rate, such as 6Mbit
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    pub rate: Option<f64>,

    /// The packets that may wait for a link with a rate [default: 50]
    #[arg(long, value_name = "PACKETS")]
    pub queue: Option<usize>,

    /// The same seed loses the same packets [default: 1]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

impl ChannelOptions {
    pub fn loss(&self) -> Loss {
        let rate = self.loss.unwrap_or(0.0);
        match (self.burst, self.fade) {
            (_, Some(length)) => Loss::Fades { rate, length },
            (Some(length), _) if length != 1.0 => Loss::Bursts { rate, length },
            _ => Loss::Independent(rate),
        }
    }

    pub fn settings(&self) -> Result<LinkSettings, Usage> {
        let mut link = LinkSettings::default();
        link.loss = self.loss();
        link.rate = self.rate;
        link.delay = self.delay.unwrap_or_default();
        link.attempts = self.attempts.unwrap_or(link.attempts);
        link.queue = self.queue.unwrap_or(link.queue);
        link.seed = self.seed.unwrap_or(link.seed);
        link.check().map_err(bad_flag)?;
        Ok(link)
    }

    /// Its loss, in words.
    pub fn describe(&self) -> String {
        let pattern = match self.loss() {
            Loss::Bursts { length, .. } => format!(" in bursts of {length}"),
            Loss::Fades { length, .. } => format!(" in fades of {length:?}"),
            _ => String::new(),
        };
        let attempts = self
            .attempts
            .filter(|&attempts| attempts > 1)
            .map(|attempts| format!(" on each of {attempts} attempts"));
        format!("{} loss{pattern}{}", percent(self.loss.unwrap_or(0.0)), attempts.unwrap_or_default())
    }
}
