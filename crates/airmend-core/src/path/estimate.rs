//! The one estimate of a path that all decisions read.

use core::time::Duration;

use super::segment::Segment;

/// What a sender believes about its link.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PathEstimate {
    /// Whether anything is added to the flow. It takes a receiver, or an assumed loss.
    pub protecting: bool,
    /// The receivers heard from lately.
    pub receivers: usize,
    /// Whether the flow goes to a multicast group.
    pub group: bool,
    /// Whether receivers still answer.
    pub return_path: bool,
    /// The shorter of the two agents' budgets.
    pub latency: Duration,
    /// The share of packets that the link loses, after the radio's own retries.
    pub loss: f64,
    /// The same, without regard to the loss that the user says to assume.
    pub measured_loss: f64,
    /// As `loss`, from counted failures or reports alone and never foreseen from retries.
    pub failure_loss: f64,
    /// The mean length of a run of losses, in packets.
    pub burst: f64,
    /// The share of media packets that stay lost, as reported.
    pub residual_loss: f64,
    /// The radio's loss per attempt, where it has counters.
    pub attempt_loss: Option<f64>,
    /// Packets in the queue, as read or as the delay implies.
    pub queue: f64,
    /// The least queueing delay over the last report's interval.
    pub queue_delay: Duration,
    /// The part of that which has lasted for about a second.
    pub standing_delay: Duration,
    /// The greatest queueing delay of the last few seconds.
    pub peak_delay: Duration,
    /// From 0 for an idle link to 1 for one with no room for repair.
    pub congestion: f64,
    /// The share of its wanted repair that the link has lately had room for.
    pub headroom: f64,
    /// The share of packets lost to full queues. It is not in `loss`.
    pub congestion_loss: f64,
    /// The round trip without that queue, once measured.
    pub round_trip: Option<Duration>,
    /// Media packets a second.
    pub packet_rate: f64,
    /// Their IP bytes a second.
    pub byte_rate: f64,
    /// The bytes a second that the overhead cap allows.
    pub capped_rate: f64,
    /// The loss of the worst receiver, however hopeless.
    pub(crate) worst_loss: f64,
    /// The radio's retries for each packet, or those that four attempts would imply.
    pub(crate) retries: f64,
    pub(crate) segment: Option<Segment>,
}

impl PathEstimate {
    /// Whether a lone receiver's request could be answered within the budget.
    pub(crate) fn can_be_asked(&self) -> bool {
        self.return_path && !self.group && self.round_trip.is_none_or(|trip| trip < self.latency)
    }
}
