//! The settings of a link, and their limits.

use std::time::Duration;

use crate::capacity::Capacity;
use crate::cycle::Cycle;
use crate::episodes::Episodes;
use crate::link_error::{LinkError, require};
use crate::loss::Loss;

/// How a [`Link`](super::Link) behaves, in each direction. Start from the default, which is perfect.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkSettings {
    /// The loss of each attempt.
    pub loss: Loss,
    /// How often a packet is tried. Packets to several receivers go once.
    pub attempts: u32,
    /// The time in flight.
    pub delay: Duration,
    /// Each packet takes up to this much longer, so that packets overtake each other.
    pub jitter: Duration,
    /// The time that the sender's packets spend behind other traffic.
    pub wait: Option<Cycle<Duration>>,
    /// Bits a second beyond which a token bucket drops what the sender sends, before the queue.
    pub policer: Option<f64>,
    /// Bits a second, counting IP headers and every attempt. Without it nothing queues.
    pub rate: Option<f64>,
    /// A rate that changes, away from the sender. The way back only waits while it is zero.
    pub capacity: Option<Capacity>,
    /// Times at which both directions hold everything, as in a scan.
    pub stall: Option<Episodes>,
    /// Times at which both directions lose everything, as in a roam.
    pub outage: Option<Episodes>,
    /// Endless TCP downloads that share the sender's queue.
    pub downloads: usize,
    /// The packets that may wait.
    pub queue: usize,
    /// How many receivers there are. Each has its own loss.
    pub receivers: usize,
    /// Whether everything towards the sender is lost.
    pub one_way: bool,
    /// The same seed loses the same packets.
    pub seed: u64,
}

impl Default for LinkSettings {
    fn default() -> Self {
        let loss = Loss::Independent(0.0);
        Self {
            loss,
            attempts: 1,
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            wait: None,
            policer: None,
            rate: None,
            capacity: None,
            stall: None,
            outage: None,
            downloads: 0,
            queue: 50,
            receivers: 1,
            one_way: false,
            seed: 1,
        }
    }
}

impl LinkSettings {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), LinkError> {
        self.check_limits()?;
        require(
            self.downloads == 0 || self.rate.is_some() || self.capacity.is_some(),
            "tcp needs a rate or a capacity to share",
        )
    }

    /// What holds for a cell too, whose radio always has a rate.
    pub(crate) fn check_limits(&self) -> Result<(), LinkError> {
        self.loss.check().map_err(LinkError)?;
        require((1..=64).contains(&self.attempts), "attempts must be from 1 to 64")?;
        require(self.delay <= Duration::from_secs(10), "delay must be at most 10s")?;
        require(self.jitter <= Duration::from_secs(10), "jitter must be at most 10s")?;
        require(self.policer.is_none_or(|rate| rate >= 1e3), "policer must be at least 1kbit")?;
        require(self.rate.is_none_or(|rate| rate >= 1e3), "rate must be at least 1kbit")?;
        require(
            self.stall.is_none_or(|stall| stall.is_within_limits()),
            "stall must last from 1ms to 90% of its period, which must be at most 3600s",
        )?;
        require(
            self.outage.is_none_or(|outage| outage.is_within_limits()),
            "outage must last from 1ms to 90% of its period, which must be at most 3600s",
        )?;
        require(self.downloads <= 200, "tcp must be at most 200 downloads")?;
        require((1..=100_000).contains(&self.queue), "queue must be from 1 to 100000 packets")?;
        require((1..=200).contains(&self.receivers), "receivers must be from 1 to 200")
    }
}
