//! What the model says of a flow's way to its receivers. Repair, shedding, encoder control and the status read it.

use core::time::Duration;

use super::segment::Segment;
use crate::time::{Time, ms, seconds};
use crate::wire::SessionParams;

/// A silence longer than this is taken for a dead way back, and no longer for a stall or an outage. Scans and roams
/// end well within it.
const LONGEST_SILENCE: Duration = ms(2000);

/// Below this loss a link counts as clean: one packet in five seconds of a 4 Mbit/s stream.
pub(crate) const CLEAN_LOSS: f64 = 0.0005;

/// Below this share, nothing counts as staying lost.
pub(crate) const NO_RESIDUAL_LOSS: f64 = 1e-5;

/// What a sender believes about its path.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PathEstimate {
    /// Whether agent packets are added to the flow. It takes a receiver that is an agent, or an assumed loss.
    pub protecting: bool,
    /// Whether a group's flow has just begun. Its first reports come only once the first key frame is in the queue.
    pub(crate) is_starting: bool,
    /// Whether key frames have lately held a group's air for longer than its players wait, even without repair.
    pub(crate) is_overloaded: bool,
    /// Whether a lone receiver gets every packet, with no queue or outage. Then fewer packets need go on watching
    /// the link.
    pub(crate) is_calm: bool,
    /// The receivers heard from recently.
    pub receivers: usize,
    /// Whether the flow goes to a multicast group.
    pub group: bool,
    /// Whether receivers still answer.
    pub return_path: bool,
    /// The shorter of the two agents' latency budgets.
    pub latency: Duration,
    /// The longest that the receivers hold video behind a gap.
    pub max_wait: Duration,
    /// Whether the user has said that streams which cannot be recognised are video.
    pub(crate) declares_video: bool,
    /// How long gaps take to fill by themselves, on a link that reorders.
    pub reordering: Duration,
    /// The IP bytes a second that a policer lets through, if one has been found.
    pub policed_rate: Option<f64>,

    /// The share of packets that the link loses, after the radio's own retries. Outages are not in it.
    pub loss: f64,
    /// The same, without regard to the loss that the user says to assume.
    pub measured_loss: f64,
    /// As `loss`, from counted failures or reports alone and never foreseen from retries.
    pub failure_loss: f64,
    /// Whether nothing has shown a loss yet, so that `loss` is only a first guess.
    pub(crate) is_loss_guessed: bool,
    /// The mean length of a run of losses, in packets.
    pub burst: f64,
    /// The share of media packets that stay lost, as reported.
    pub residual_loss: f64,
    /// How many have stayed lost since the start, for the mean receiver.
    pub residual_packets: f64,
    /// Whether a receiver gets datagrams only once IP has put them together.
    pub misses_fragments: bool,
    /// Whether a receiver is a relay, which joins the pieces of a datagram that is cut.
    pub has_relay: bool,
    /// The radio's loss per attempt, where it has counters.
    pub attempt_loss: Option<f64>,
    /// The share of packets lost to full queues and to outages. It is not in `loss`.
    pub congestion_loss: f64,

    /// The round trip with empty queues, once measured.
    pub round_trip: Option<Duration>,
    /// Packets in the queue, as read or as the delay implies.
    pub queue: f64,
    /// The least queueing delay over the last report's interval.
    pub queue_delay: Duration,
    /// The part of that which has lasted for about a second.
    pub standing_delay: Duration,
    /// The greatest queueing delay of the last few seconds.
    pub peak_delay: Duration,
    /// The queueing delay that other traffic causes. Sending less would not shorten it.
    pub cross_delay: Duration,
    /// The IP bytes a second that the path carries for this flow while it has packets waiting, if that is known.
    pub delivery_rate: Option<f64>,
    /// From 0 for a link with room to 1 for one that this flow fills by itself.
    pub congestion: f64,
    /// The share of its wanted FEC that the link has room for.
    pub headroom: f64,

    /// Media packets a second.
    pub packet_rate: f64,
    /// Their IP bytes a second.
    pub byte_rate: f64,
    /// The bytes a second that the overhead cap allows.
    pub capped_rate: f64,

    /// For how long packets are kept for a player's NACKs. Its buffer is not known, and may be longer than our budget.
    pub(crate) player_buffer: Duration,
    /// A round trip from before the stream could fill any queue, if one is known.
    pub(crate) empty_trip: Option<Duration>,
    /// The loss of the worst receiver, however hopeless.
    pub(crate) worst_loss: f64,
    /// The worst loss that players have lately reported, if any has.
    pub(crate) peak_loss: Option<f64>,
    /// The radio's retries for each packet, or those that four attempts would imply.
    pub(crate) retries: f64,
    pub(crate) segment: Option<Segment>,
    /// As `delivery_rate`, over a longer time and with the link's pauses counted in.
    pub(crate) sustained_rate: Option<f64>,
    /// The longest queue that the media has recently built by itself, as a key frame does.
    pub(crate) burst_delay: Duration,
    /// The IP bytes of all that has been sent.
    pub(crate) sent_bytes: u64,
    /// The time that the newest packet known to have crossed spent in the queue, if other traffic shares that.
    pub(crate) latest_delay: Duration,
    /// When the last of them is expected to have left the queue.
    pub(crate) drained_at: Time,
    /// Set while media is unanswered.
    pub(crate) unanswered: Option<Unanswered>,
}

/// What several paths can do together. Rates are in IP bytes a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pooled {
    pub delivery_rate: f64,
    pub sustained_rate: f64,
    pub cross_delay: Duration,
    /// When the best of them could take a further packet.
    pub drained_at: Time,
}

/// Media that has left since the latest feedback.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Unanswered {
    pub since: Time,
    /// By then two reports should have come, so the link has stalled or dropped out.
    pub overdue_at: Time,
    pub bytes: usize,
}

impl PathEstimate {
    /// How long a packet sent now would wait behind this flow's own packets. It grows while the link is silent.
    pub fn queue_ahead(&self, now: Time) -> Duration {
        let draining = self.forecast_queue(now);
        match self.unanswered.filter(|_| self.is_silent(now)) {
            Some(unanswered) => draining.max(now - unanswered.since + self.time_to_send(unanswered.bytes)),
            None => draining,
        }
    }

    /// The same, if the link has gone on at its last known rate.
    pub(crate) fn forecast_queue(&self, now: Time) -> Duration {
        (self.drained_at - now).saturating_sub(self.cross_delay)
    }

    /// Whether other traffic keeps a queue standing. Less delay than this may be jitter, or the time that one packet takes.
    pub(crate) fn is_shared(&self) -> bool {
        self.cross_delay > ms(5) + self.time_to_send(1500)
    }

    /// The packets that the link has room for beside each of the media's, if its rate is known.
    pub(crate) fn spare_share(&self) -> Option<f64> {
        self.sustained_rate
            .filter(|_| self.byte_rate > 0.0)
            .map(|rate| (rate / self.byte_rate - 1.0).max(0.0))
    }

    /// Whether frames are late because of the queue that other traffic keeps.
    pub fn is_delayed_by_others(&self) -> bool {
        self.is_shared() && self.peak_delay > self.latency
    }

    /// The longest that receivers hold a stream's packets behind a gap.
    pub(crate) fn longest_hold(&self, is_video: bool) -> Duration {
        if is_video { self.max_wait } else { self.latency }
    }

    /// Whether the link loses nothing, as far as is known.
    pub(crate) fn is_clean(&self) -> bool {
        self.loss < CLEAN_LOSS || self.is_loss_guessed
    }

    /// Whether most seconds pass without a loss.
    pub(crate) fn loses_seldom(&self) -> bool {
        self.packet_rate * self.loss / self.burst < 1.0
    }

    /// Whether the loss is as heavy as that of a queue that overflows. It is all that shows one to a player without a clock.
    pub(crate) fn may_be_overflowing(&self) -> bool {
        self.loss >= 0.1
    }

    /// For how long after a packet has left its repair can still be in time. A group's queue adds to the budget.
    pub(crate) fn repair_span(&self) -> Duration {
        if self.group { self.latency + SessionParams::PLAYOUT_MARGIN } else { self.latency }
    }

    /// Whether a group's largest frames hold the air for a good part of the budget.
    pub(crate) fn is_slow_group(&self) -> bool {
        self.group && self.burst_delay > self.latency / 4
    }

    /// Whether the link has stalled or dropped out, as far as can be told by now.
    pub(crate) fn is_silent(&self, now: Time) -> bool {
        self.unanswered.is_some_and(|media| now > media.overdue_at && now - media.since < LONGEST_SILENCE)
    }

    /// How long the link takes over this many IP bytes. Zero if its rate is unknown.
    pub(crate) fn time_to_send(&self, bytes: usize) -> Duration {
        self.delivery_rate.map_or(Duration::ZERO, |rate| seconds(bytes as f64 / rate))
    }

    /// How long a packet sent now would wait in all.
    pub(crate) fn wait(&self, now: Time) -> Duration {
        match self.delivery_rate {
            Some(_) => self.cross_delay + self.forecast_queue(now),
            None => self.standing_delay,
        }
    }

    /// When a retransmission sent now counts as lost, if the receiver still asks for it.
    pub(crate) fn overdue_at(&self, now: Time) -> Time {
        let wait = if self.delivery_rate.is_some() {
            self.wait(now).max(self.latest_delay) * 3 / 2
        } else {
            2 * self.peak_delay
        };
        // The time threshold of QUIC's loss detection (RFC 9002, section 6.1.2).
        now + self.round_trip.unwrap_or(self.latency / 10) * 9 / 8 + ms(1) + wait + self.reordering
    }

    /// Whether a lone receiver's NACK could be answered within the budget.
    pub(crate) fn receiver_can_nack(&self) -> bool {
        self.return_path
            && !self.group
            && self.round_trip.is_none_or(|trip| trip + self.cross_delay < self.latency)
    }
}
