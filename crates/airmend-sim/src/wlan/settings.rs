//! The settings of a cell, and their limits.

use std::time::Duration;

use super::background::Background;
use super::frame::{ACCESS_POINT, GROUP};
use super::phy::{AggregateLimit, Phy};
use super::queues::Queueing;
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
    /// How the access point queues.
    pub queueing: Queueing,
    /// With power saving, the beacons from one DTIM to the next. Multicast waits for that, and a receiver that has been
    /// idle waits for any beacon.
    pub dtim_period: Option<u32>,
    /// Whether agent packets to a lone receiver have a port of their own, as on an interface. A group's always have.
    pub has_repair_port: bool,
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
            queueing: Queueing::Fifo,
            dtim_period: None,
            has_repair_port: false,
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
    pub(crate) fn check(&self) -> Result<(), LinkError> {
        self.link.check_limits()?;
        for loss in &self.own_losses {
            loss.check().map_err(LinkError)?;
        }
        require(self.wired_loss.check().is_ok(), "wired-loss cannot come in runs of that length")?;
        require(
            self.rate() <= self.phy.fastest_rate(),
            "rate must be at most 11Mbit for b, 54Mbit for g, 600Mbit for n, 6933Mbit for ac and 9607Mbit for ax",
        )?;
        require(
            (1e3..=self.rate()).contains(&self.group_rate()),
            "basic-rate must be from 1kbit to the radio's rate",
        )?;
        require(
            self.dtim_period.is_none_or(|period| (1..=255).contains(&period)),
            "dtim must be from 1 to 255",
        )?;
        let Background { rate, stations, station_rate, .. } = self.background;
        require(
            station_rate.is_none_or(|rate| (1e3..=self.phy.fastest_rate()).contains(&rate)),
            "station-rate must be from 1kbit to the most that the generation has",
        )?;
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

    /// The rate between two nodes, one of which is the access point.
    pub(super) fn rate_between(&self, from: usize, to: usize) -> f64 {
        match if to == ACCESS_POINT { from } else { to } {
            GROUP => self.group_rate(),
            station if station > self.link.receivers => self.background.station_rate.unwrap_or(self.rate()),
            _ => self.rate(),
        }
    }

    pub(super) fn aggregate_limit(&self, at: Duration, from: usize, to: usize) -> AggregateLimit {
        if to == GROUP {
            AggregateLimit::ONE_FRAME
        } else {
            // A radio whose throughput is low has a low rate, and so fits less into one turn on the air.
            let throughput = self
                .capacity
                .as_ref()
                .map_or(f64::MAX, |capacity| 8.0 * 1500.0 / capacity.time_for(at, 1500).as_secs_f64());
            self.phy.aggregate_limit(self.rate_between(from, to).min(throughput))
        }
    }

    pub(super) fn group_rate(&self) -> f64 {
        self.basic_rate.unwrap_or(self.phy.basic_rate().min(self.rate()))
    }
}
