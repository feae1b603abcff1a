//! The flags that describe a bad link.

use std::path::PathBuf;
use std::time::Duration;

use airmend_sim::input::{read_capacity, read_loss, read_record};
use airmend_sim::{Capacity, Episodes, LinkRecord, LinkSettings, Loss};
use anyhow::anyhow;
use clap::Args;

use super::units;
use crate::output::{bit_rate, percent, printable};
use crate::usage::{Usage, about, bad_flag};

/// A length and a period. Bare numbers are milliseconds and seconds, as `bench/field.py` has them.
fn episodes(text: &str) -> Result<Episodes, &'static str> {
    let duration = |text: &str, usual_unit: &str| {
        let is_bare = text.trim().parse::<f64>().is_ok();
        units::duration(&format!("{text}{}", if is_bare { usual_unit } else { "" })).ok()
    };
    text.split_once('/')
        .and_then(|(length, period)| Some(Episodes::new(duration(length, "ms")?, duration(period, "s")?)))
        .ok_or("write how long it lasts and how often it comes, such as 250ms/2s")
}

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

    /// Each packet takes up to this much longer, so that packets overtake each other
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub jitter: Option<Duration>,

    /// Drop what the sender sends beyond this rate, with a bucket of 150 kB and no queue
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    pub policer: Option<f64>,

    /// The link's bit rate, such as 6Mbit
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    pub rate: Option<f64>,

    /// Replay a measured throughput: a table of seconds and Mbit/s, iperf3's output, or a Mahimahi trace
    #[arg(long, value_name = "FILE")]
    pub capacity: Option<PathBuf>,

    /// Replay a record from 'airmend probe'. Or the loss in the output of ping or iperf3, in a capture, in a log of received sequence numbers, or in a folder of one log a receiver
    #[arg(long, value_name = "PATH", conflicts_with_all = ["loss", "burst", "fade"])]
    pub replay: Option<PathBuf>,

    /// Both directions hold everything for this long, once in each period, as in a scan. Such as 250ms/2s
    #[arg(long, value_name = "LENGTH/PERIOD", value_parser = episodes)]
    pub stall: Option<Episodes>,

    /// Both directions lose everything for this long, once in each period, as in a roam. Such as 400ms/5s
    #[arg(long, value_name = "LENGTH/PERIOD", value_parser = episodes)]
    pub outage: Option<Episodes>,

    /// Endless TCP downloads that share the video's queue
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub tcp: usize,

    /// The packets that may wait [default: 1000, or 50 with --rate]
    #[arg(long, value_name = "PACKETS")]
    pub queue: Option<usize>,

    /// The same seed loses the same packets [default: 1]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

impl ChannelOptions {
    /// The papers' queue of 50 packets would cut the key frames of today's cameras, and most of what a stall holds.
    pub const MODERN_QUEUE: usize = 1000;

    pub fn loss(&self) -> Loss {
        let rate = self.loss.unwrap_or(0.0);
        match (self.burst, self.fade) {
            (_, Some(length)) => Loss::Fades { rate, length },
            (Some(length), _) if length != 1.0 => Loss::Bursts { rate, length },
            _ => Loss::Independent(rate),
        }
    }

    /// What a plain link and a Wi-Fi cell have in common: all but the capacity and the downloads.
    pub fn settings(&self) -> Result<LinkSettings, Usage> {
        let mut link = LinkSettings::default();
        link.loss = self.loss();
        link.rate = self.rate;
        link.delay = self.delay.unwrap_or_default();
        link.attempts = self.attempts.unwrap_or(link.attempts);
        link.jitter = self.jitter.unwrap_or_default();
        link.policer = self.policer;
        link.stall = self.stall;
        link.outage = self.outage;
        link.queue = self.queue.unwrap_or(if self.rate.is_some() { link.queue } else { Self::MODERN_QUEUE });
        link.seed = self.seed.unwrap_or(link.seed);
        link.check().map_err(bad_flag)?;
        Ok(link)
    }

    pub fn read_capacity(&self) -> anyhow::Result<Option<Capacity>> {
        let Some(path) = &self.capacity else { return Ok(None) };
        read_capacity(path).map(Some).map_err(|error| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let is_rate = !path.exists() && (units::rate(&name).is_ok() || name.parse::<f64>().is_ok());
            let hint = if is_rate { "; for a constant rate, use --rate" } else { "" };
            anyhow!("{}: {error}{hint}", path.display())
        })
    }

    /// The probe's record that `--replay` names, if it is one.
    pub fn read_record(&self) -> anyhow::Result<Option<LinkRecord>> {
        self.replay.as_deref().map_or(Ok(None), |path| about(path, read_record(path)))
    }

    /// The loss at each receiver, if it names anything else. A log covers `sent` packets.
    pub fn read_losses(&self, sent: Option<u32>) -> anyhow::Result<Vec<Loss>> {
        self.replay.as_deref().map_or(Ok(Vec::new()), |path| about(path, read_loss(path, sent)))
    }

    /// Gives a link what a record has, but for what a flag has set.
    pub fn replay(&self, record: &LinkRecord, link: &mut LinkSettings) -> anyhow::Result<()> {
        let recorded = about(self.replay.as_deref().unwrap_or("".as_ref()), record.link())?;
        link.delay = self.delay.unwrap_or(recorded.delay);
        link.jitter = self.jitter.unwrap_or(recorded.jitter);
        link.policer = self.policer.or(recorded.policer);
        link.queue = self.queue.unwrap_or(recorded.queue);
        link.capacity = link.capacity.take().or(recorded.capacity);
        (link.loss, link.wait) = (recorded.loss, recorded.wait);
        Ok(())
    }

    /// The whole of a plain link, as `link` and `demo` run it.
    pub fn plain_link(&self) -> anyhow::Result<LinkSettings> {
        let mut link = self.settings()?;
        link.capacity = self.read_capacity()?;
        link.downloads = self.tcp;
        match self.read_record()? {
            Some(record) => self.replay(&record, &mut link)?,
            None => link.loss = self.read_losses(None)?.into_iter().next().unwrap_or(link.loss),
        }
        link.check().map_err(bad_flag)?;
        Ok(link)
    }

    /// Its troubles, in words.
    pub fn describe(&self) -> String {
        let mut troubles = vec![self.describe_loss()];
        if let Some(rate) = self.rate {
            troubles.push(format!("a rate of {}", bit_rate(rate)));
        }
        if let Some(jitter) = self.jitter {
            troubles.push(format!("jitter of up to {jitter:?}"));
        }
        if let Some(rate) = self.policer {
            troubles.push(format!("a policer at {}", bit_rate(rate)));
        }
        if let Some(path) = &self.capacity {
            troubles.push(format!("the capacity in {}", printable(&path.to_string_lossy())));
        }
        for (name, episodes) in [("a stall", self.stall), ("an outage", self.outage)] {
            if let Some(Episodes { length, period, .. }) = episodes {
                troubles.push(format!("{name} of {length:?} every {period:?}"));
            }
        }
        match self.tcp {
            0 => {}
            1 => troubles.push("a download".into()),
            count => troubles.push(format!("{count} downloads")),
        }
        troubles.join(", ")
    }

    fn describe_loss(&self) -> String {
        if let Some(path) = &self.replay {
            return format!("the link in {}", printable(&path.to_string_lossy()));
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_in_place_of_a_capacity_file_points_to_its_flag() {
        for (name, has_hint) in [("5Mbit", true), ("5", true), ("missing.csv", false)] {
            let options = ChannelOptions { capacity: Some(name.into()), ..ChannelOptions::default() };
            let error = options.read_capacity().unwrap_err().to_string();
            assert_eq!(error.ends_with("use --rate"), has_hint, "{error}");
        }
    }

    #[test]
    fn episodes_take_units_or_else_milliseconds_and_seconds() {
        let expected = Episodes::new(Duration::from_millis(250), Duration::from_millis(2500));
        for text in ["250ms/2.5s", "250/2.5", "0.25s / 2500ms", "250 / 2s 500ms"] {
            assert_eq!(episodes(text), Ok(expected), "{text}");
        }
        for text in ["250ms", "250ms/", "/2s", "-1/2", "inf/2", "1/2/3", "5%/2s"] {
            assert!(episodes(text).is_err(), "{text}");
        }
    }
}
