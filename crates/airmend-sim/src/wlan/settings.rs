//! The settings of a cell, and their limits.

use super::background::Background;
use super::phy::Phy;
use crate::capacity::Capacity;
use crate::link::LinkSettings;
use crate::link_error::{LinkError, require};
use crate::loss::Loss;

const MAX_STATIONS: usize = 200;

/// How a [`Wlan`](super::Wlan) behaves. Start from the default: an idle 802.11g cell without loss.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct WlanSettings {
    /// What it shares with a plain link. The rate is the radio's, and the delay is the wire's before it.
    pub link: LinkSettings,
    /// The generation.
    pub phy: Phy,
    /// The rate for multicast, if not the usual one.
    pub basic_rate: Option<f64>,
    /// Whether there are EDCA's four queues, or DCF's one.
    pub edca: bool,
    /// Whether each of several receivers gets a copy of its own, with retries.
    pub unicast_copies: bool,
    /// Whether the sender may read the radio's counters and queue.
    pub counters: bool,
    /// The losses of the first receivers, in place of the link's.
    pub own_losses: Vec<Loss>,
    /// Loss on the wire before the access point, which the radio does not see.
    pub wired_loss: Loss,
    /// A limit on the cell's throughput, in place of the link's.
    pub capacity: Option<Capacity>,
    /// The other traffic.
    pub background: Background,
}

impl Default for WlanSettings {
    fn default() -> Self {
        Self {
            link: LinkSettings::default(),
            phy: Phy::G,
            basic_rate: None,
            edca: true,
            unicast_copies: false,
            counters: true,
            own_losses: Vec::new(),
            wired_loss: Loss::Independent(0.0),
            capacity: None,
            background: Background::default(),
        }
    }
}

impl WlanSettings {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), LinkError> {
        self.link.check_limits()?;
        for loss in &self.own_losses {
            loss.check().map_err(LinkError)?;
        }
        require(self.wired_loss.check().is_ok(), "wired-loss cannot come in runs of that length")?;
        require(
            self.rate() <= self.phy.fastest_rate(),
            "rate must be at most 11Mbit for b, 54Mbit for g and 600Mbit for n",
        )?;
        require(
            (1e3..=self.rate()).contains(&self.group_rate()),
            "basic-rate must be from 1kbit to the radio's rate",
        )?;
        let Background { rate, stations, .. } = self.background;
        let downloads = self.downloads();
        require(rate == 0.0 || (1e3..=1e9).contains(&rate), "background must be from 1kbit to 1Gbit")?;
        require(
            self.link.receivers.saturating_add(stations).saturating_add(downloads) <= MAX_STATIONS,
            "stations, receivers and tcp downloads must together be at most 200",
        )
    }

    /// The rate for unicast, in bits a second.
    pub fn rate(&self) -> f64 {
        self.link.rate.unwrap_or(self.phy.usual_rate())
    }

    /// The link's downloads and the background's are of one kind here.
    pub(super) fn downloads(&self) -> usize {
        self.background.downloads.saturating_add(self.link.downloads)
    }

    pub(super) fn group_rate(&self) -> f64 {
        self.basic_rate.unwrap_or(self.phy.basic_rate().min(self.rate()))
    }
}
