//! The flags of the simulated Wi-Fi cell.

use airmend_sim::{Phy, Queueing, WlanSettings};
use clap::{Args, ValueEnum, value_parser};

use super::strategy::Strategy;
use crate::options::{ChannelOptions, units};
use crate::usage::Usage;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum PhyFlag {
    B,
    G,
    N,
    Ac,
    Ax,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum QueueingFlag {
    /// One queue for all stations, which drops at its tail
    Fifo,
    /// As Linux: equal airtime for each station, and a queue with CoDel for each flow
    Fair,
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Wi-Fi")]
pub struct CellFlags {
    /// The generation of 802.11. --rate is the radio's rate [default: n at 144.4Mbit, or g for a --rate up to 54Mbit]
    #[arg(long)]
    phy: Option<PhyFlag>,

    /// The rate of multicast [default: 2Mbit for b, else 6Mbit]
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    basic_rate: Option<f64>,

    /// One queue for all traffic classes, as b always has
    #[arg(long)]
    dcf: bool,

    /// How the access point queues [default: fair for ac and ax, else fifo]
    #[arg(long, value_name = "KIND")]
    queueing: Option<QueueingFlag>,

    /// Stations save power. Multicast waits for every Nth beacon, which are 102.4 ms apart, and an idle receiver for any
    #[arg(long, value_name = "N")]
    dtim: Option<u32>,

    /// Agent packets have a port of their own, as on an interface. To a fair queue they are then another flow
    #[arg(long)]
    own_port: bool,

    /// More than one makes the stream multicast [default: 1, or one for each replayed log]
    #[arg(long, value_name = "N")]
    pub receivers: Option<usize>,

    /// Nothing gets back to the sender
    #[arg(long)]
    one_way: bool,

    /// The sender cannot read the radio's counters and queue, as when it is not on the radio's host
    #[arg(long)]
    no_counters: bool,

    /// The mean rate of other datagrams
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    background: Option<f64>,

    /// They come in on and off periods, at twice the rate for half of the time
    #[arg(long)]
    on_off: bool,

    /// The stations that send them. With 0 they share the video's queue
    #[arg(long, value_name = "N", default_value_t = 0)]
    stations: usize,

    /// The radio rate of those stations, and of those with --tcp downloads [default: --rate]
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    station_rate: Option<f64>,

    /// The attempts of the more-retries baseline
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u32).range(1..=64))]
    more_attempts: u32,
}

/// 802.11's default limit on attempts.
const USUAL_ATTEMPTS: u32 = 7;

/// The queue of the papers' 802.11b access points, in packets.
const LEGACY_QUEUE: usize = 50;

/// The packets that Linux's fair queue holds for one radio.
const FAIR_QUEUE: usize = 8192;

impl CellFlags {
    /// The cell for one strategy, with the plain loss of `channel`.
    pub fn settings(
        &self,
        channel: &ChannelOptions,
        strategy: Strategy,
        receivers: usize,
    ) -> Result<WlanSettings, Usage> {
        let mut cell = WlanSettings::default();
        cell.link = channel.settings()?;
        cell.link.receivers = receivers;
        cell.link.one_way = self.one_way;

        cell.phy = match self.phy {
            Some(PhyFlag::B) => Phy::B,
            Some(PhyFlag::G) => Phy::G,
            Some(PhyFlag::N) => Phy::N,
            Some(PhyFlag::Ac) => Phy::Ac,
            Some(PhyFlag::Ax) => Phy::Ax,
            None if cell.link.rate.is_some_and(|rate| rate <= Phy::G.usual_rate()) => Phy::G,
            None => Phy::N,
        };
        cell.queueing = match self.queueing {
            Some(QueueingFlag::Fair) => Queueing::Fair,
            None if matches!(cell.phy, Phy::Ac | Phy::Ax) => Queueing::Fair,
            Some(QueueingFlag::Fifo) | None => Queueing::Fifo,
        };
        cell.basic_rate = self.basic_rate;
        cell.edca = !self.dcf && cell.phy != Phy::B;
        cell.counters = !self.no_counters;
        cell.dtim_period = self.dtim;
        cell.has_repair_port = self.own_port;
        if channel.queue.is_none() && cell.queueing == Queueing::Fair {
            cell.link.queue = FAIR_QUEUE;
        } else if channel.queue.is_none() && cell.phy == Phy::B {
            cell.link.queue = LEGACY_QUEUE;
        }

        cell.background.rate = self.background.unwrap_or(0.0);
        cell.background.on_off = self.on_off;
        cell.background.stations = self.stations;
        cell.background.station_rate = self.station_rate;

        match strategy {
            Strategy::Policy(_) => {}
            Strategy::MoreRetries => cell.link.attempts = self.more_attempts,
            Strategy::Unicast => {
                cell.unicast_copies = true;
                cell.link.attempts = channel.attempts.unwrap_or(USUAL_ATTEMPTS);
                if cell.queueing == Queueing::Fifo {
                    // An access point keeps a queue for each station.
                    cell.link.queue = cell.link.queue.saturating_mul(receivers).clamp(1, 100_000);
                }
            }
        }
        cell.background.downloads = channel.tcp;
        Ok(cell)
    }
}
