//! Says in one line whether an agent helps and, if not, the likely cause and the next step.

use std::time::Duration;

use airmend_core::flows::{MAX_FLOWS, ProtectedFlow};
use airmend_core::{Cause, Feedback, Format, Reason, Receiver, Rejections, Shedding, Time};

use crate::advice::{LONGEST_WAIT, MARK_AS_VIDEO, wait_for};
use crate::flow_log::FlowLog;
use crate::history::Trend;
use crate::sender_context::SenderContext;
use crate::status::{Diagnosis, Health};

/// A flow without media for this long has stopped.
pub(crate) const STOPPED: Duration = Duration::from_secs(5);

/// By this many packets, the first guess at the loss has given way to what was reported.
const ENOUGH_PACKETS: u64 = 1000;

/// With more than this share staying lost, most groups of pictures are damaged.
const TOO_MUCH_LOST: f64 = 0.01;

/// Fewer packets than this may be missing for a camera's restart.
const FEW_MISSING: f64 = 3.0;

/// If fewer datagrams than one in so many are too large, loss has other causes.
const FEW_TOO_LARGE: u64 = 20;

const STAYS_LOST: &str = "packets stay lost, as their repair cannot arrive in time";
const WAIT_LONGER: &str = "raise --latency, or for video --max-wait";
const SEND_LESS: &str = "lower the camera's bit rate, or use --encoder or --shed";
const ADD_PATH: &str = "only a second --path keeps it going; 'airmend status --history' has the times";
const CLEAN: &str = "the link loses nothing, so next to nothing is added";

impl Diagnosis {
    pub(crate) fn working(cause: impl Into<String>) -> Self {
        Self { health: Health::Working, cause: cause.into(), ..Self::default() }
    }

    pub(crate) fn not_needed(cause: impl Into<String>) -> Self {
        Self { health: Health::NotNeeded, cause: cause.into(), ..Self::default() }
    }

    pub(crate) fn not_working(cause: impl Into<String>, next_step: impl Into<String>) -> Self {
        Self {
            health: Health::NotWorking,
            cause: cause.into(),
            next_step: Some(next_step.into()),
            ..Self::default()
        }
    }

    /// The one that the operator most needs to hear of.
    pub(crate) fn gravest(all: impl IntoIterator<Item = Self>) -> Option<Self> {
        all.into_iter().min_by_key(|diagnosis| diagnosis.health)
    }

    /// For a flow whose media comes. `unanswered` is for when no receiver is heard, since the cure depends on the set-up.
    pub(crate) fn of_sender(flow: &ProtectedFlow<SenderContext>, unanswered: impl FnOnce() -> Self) -> Self {
        let sender = &flow.sender;
        let config = sender.config();
        let path = sender.estimate();
        let adapts = sender.shedding() == Some(Shedding::Ready) || config.encoder.is_some();
        let trend = flow.context.log.trend();
        let stays_lost = trend.recent().stayed_lost >= 1.0;
        let trouble = Self::of_trouble(trend, stays_lost, path.max_wait);
        let is_silence_to_blame =
            trend.freeze().is_some_and(|freeze| matches!(freeze.cause, Cause::Stall | Cause::Outage));
        match sender.reason() {
            _ if !flow.is_enabled => Self::not_needed("the flow is switched off"),
            _ if trend.recent().missing >= FEW_MISSING => Self::of_loss_before_protect(),
            Reason::Congestion if is_silence_to_blame => trouble.unwrap_or_default(),
            _ if sender.is_stream_refused() => Self::not_working(
                "the receiver is librist, which takes MPEG-TS and drops most of any other RTP",
                "have the camera send MPEG-TS, or receive with 'airmend repair --format rist'",
            ),
            Reason::NoReceiver if !config.encrypt && sender.stats().rejected.wrong_encryption > 0 => {
                Self::not_working(
                    "only one of the two ends encrypts, so nothing is delivered, and this end sends in the clear",
                    "give this one --encrypt and the same --key-file",
                )
            }
            Reason::NoReceiver => mismatch(&sender.stats().rejected).unwrap_or_else(unanswered),
            _ if !sender.can_cut()
                && sender.stats().too_large * FEW_TOO_LARGE > sender.stats().sources
                && (stays_lost || path.misses_fragments && !path.has_relay) =>
            {
                Self::not_working(
                    "datagrams are too large for this pair of agents to repair",
                    "use two relays, or --iface with nftables at both ends; or have the camera send smaller ones",
                )
            }
            Reason::NoRtcp if config.format == Format::Rist => Self::not_working(
                "no RIST receiver answers",
                "have it listen with the Simple Profile, and let UDP through to the stream's port and the next",
            ),
            Reason::NoRtcp => Self::not_working(
                Reason::NoRtcp.to_string(),
                "the stream must be RTP; have the player send its RTCP to the stream's source, or to --rtcp-listen",
            ),
            Reason::PlayerRequests
                if sender.stats().requests == 0
                    && path.loss > TOO_MUCH_LOST
                    && sender.stats().sources > ENOUGH_PACKETS =>
            {
                Self::not_working(
                    "the player reports loss, but asks for nothing",
                    "switch retransmission (NACK, or the profile AVPF) on in the player",
                )
            }
            Reason::PlayerRequests if sender.stats().requests == 0 => {
                Self::not_needed("the player has asked for nothing")
            }
            Reason::NoRtp => Self::not_working(Reason::NoRtp.to_string(), "send RTP, or use --format native"),
            Reason::SlowMulticast => Self::not_working(
                "multicast is sent too slowly for key frames and their repair to arrive in time",
                "raise the access point's multicast (basic) rate or --latency, or lower the camera's bit rate",
            ),
            Reason::Congestion if !adapts && config.shed => Self::not_working(
                format!("the link is too slow, and {}", sender.shedding().unwrap_or(Shedding::Unreadable)),
                "lower the camera's bit rate",
            ),
            Reason::Congestion if path.policed_rate.is_some() && !adapts => Self::not_working(
                "the link drops all beyond a fixed rate, which leaves no room for repair",
                SEND_LESS,
            ),
            Reason::Congestion if adapts => {
                Self::working("the link is too slow, and the stream is being fitted to it")
            }
            Reason::Congestion => {
                Self::not_working("the link has no room for repair beside the stream", SEND_LESS)
            }
            Reason::Off => Self::not_needed("the policy sends no repair, and only measures the link"),
            _ if path.receivers > 0
                && path.round_trip.is_none()
                && config.format == Format::Native
                && config.feedback == Feedback::Native =>
            {
                Self::not_working(
                    "a repair agent is heard, but it does not hear us",
                    "give both agents the same --repair-port, and let that port through the firewall",
                )
            }
            _ if path.is_delayed_by_others() && config.marks.reference.is_none() && !stays_lost => Self {
                next_step: Some(MARK_AS_VIDEO.into()),
                ..Self::working("other traffic fills the link's queue, and makes frames late")
            },
            Reason::Clean => trouble.unwrap_or_else(|| Self::not_needed(CLEAN)),
            _ => trouble.unwrap_or_else(|| Self::working("lost packets are being repaired")),
        }
    }

    /// The same for a receiver. `unheard` is for when no sender is heard.
    pub(crate) fn of_receiver(receiver: &Receiver, trend: &Trend, unheard: impl FnOnce() -> Self) -> Self {
        let stats = receiver.stats();
        let recent = trend.recent();
        let is_rtcp = receiver.feedback() == Feedback::Rtcp || receiver.format() == Format::Rist;
        if !receiver.hears_sender() {
            match receiver.format() {
                Format::Native if is_rtcp => Self::not_working(
                    "the stream is not RTP, so RTCP cannot ask for what it loses",
                    "run 'airmend protect' before the link, and leave out --feedback",
                ),
                Format::Native => mismatch(&stats.rejected).unwrap_or_else(unheard),
                Format::Rist => Self::not_working(
                    "no RTCP comes from a RIST sender, so nothing can be asked for",
                    "have it send with the Simple Profile, and let UDP through to the port above the stream's",
                ),
                _ => Self::not_working(
                    "no parity has come",
                    "check the sender's format and ports against --format",
                ),
            }
        } else if recent.missing >= FEW_MISSING {
            Self::of_loss_before_protect()
        } else if recent.stayed_lost > 0.0 && is_rtcp {
            Self::not_working(
                STAYS_LOST,
                "see that the sender gets our RTCP and answers NACKs; if it does, raise --latency",
            )
        } else if let Some(trouble) = Self::of_trouble(trend, recent.stayed_lost > 0.0, receiver.max_wait()) {
            trouble
        } else if recent.lost_on_link == 0.0 {
            Self::not_needed(CLEAN)
        } else {
            Self::working("lost packets are being recovered")
        }
    }

    fn of_loss_before_protect() -> Self {
        Self::not_working(
            "packets are lost before protect, where airmend cannot repair them",
            "run protect before that hop; if the camera cannot run it and has RTSP over TCP, use that",
        )
    }

    /// Why packets have lately stayed lost or the picture has frozen, if either is so.
    fn of_trouble(trend: &Trend, stays_lost: bool, max_wait: Duration) -> Option<Self> {
        // Outages recur, and one that broke frames still counts while the link is good for a moment.
        let stays_lost = stays_lost
            || trend.freeze().is_some_and(|freeze| freeze.cause == Cause::Outage && freeze.broken_frames > 0);
        let needed_wait = trend.silence().map(|silence| wait_for(silence.duration));
        let (cause, next_step) = match (trend.freeze().map(|freeze| freeze.cause), needed_wait) {
            (Some(Cause::Queue), _) => ("the link is too slow, and frames queue", SEND_LESS.into()),
            (None, _) if trend.recent().frames_late > 0.0 && trend.recent().frames_on_time == 0.0 => {
                ("the link is too slow, and frames queue", SEND_LESS.into())
            }
            (_, Some(wait)) if stays_lost && max_wait < wait && wait <= LONGEST_WAIT => {
                ("an outage has outlasted the wait for its repair", format!("give --max-wait {wait:?}"))
            }
            (Some(Cause::Stall | Cause::Outage), _) => {
                ("the link falls silent, and the picture freezes for as long", ADD_PATH.into())
            }
            _ if stays_lost => (STAYS_LOST, format!("{WAIT_LONGER}; if the link is full, {SEND_LESS}")),
            (Some(_), _) => ("some repair comes after its frame's deadline", "raise --latency".into()),
            (None, _) => return None,
        };
        let health = if stays_lost { Health::NotWorking } else { Health::Working };
        Some(Self { health, ..Self::not_working(cause, next_step) })
    }
}

/// Why no peer is heard, if one has been refused.
pub(crate) fn mismatch(rejected: &Rejections) -> Option<Diagnosis> {
    if rejected.wrong_encryption > 0 {
        Some(Diagnosis::not_working(
            "only one of the two ends encrypts, so nothing is delivered",
            "give both --encrypt and the same --key-file, or neither",
        ))
    } else if rejected.wrong_key > 0 {
        Some(Diagnosis::not_working("the other agent has another key", "give both the same --key-file"))
    } else if rejected.wrong_version > 0 {
        Some(Diagnosis::not_working("the other agent speaks another wire version", "upgrade the older one"))
    } else {
        None
    }
}

/// What a receiver has refused since it last went without for [`STOPPED`]. A stray packet of long ago explains nothing.
#[derive(Debug, Default)]
pub(crate) struct Refusals {
    before: Rejections,
    latest: Rejections,
    latest_at: Time,
}

impl Refusals {
    /// More than a sender loses while it answers its challenge.
    const MANY_REPLAYS: u64 = 100;

    pub fn update(&mut self, now: Time, rejected: &Rejections) {
        if *rejected != self.latest {
            if now - self.latest_at >= STOPPED {
                self.before = self.latest;
            }
            (self.latest, self.latest_at) = (*rejected, now);
        }
    }

    /// Why no media is delivered, if that is for what is being refused.
    pub fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        if now - self.latest_at >= STOPPED {
            return None;
        }
        let mut recent = self.latest;
        recent.wrong_encryption -= self.before.wrong_encryption;
        recent.wrong_key -= self.before.wrong_key;
        recent.wrong_version -= self.before.wrong_version;
        mismatch(&recent).or_else(|| {
            (recent.replayed - self.before.replayed >= Self::MANY_REPLAYS).then(|| {
                Diagnosis::not_working(
                    "a sender has our key, but does not answer our challenge, and so may be a recording",
                    "open the way back to protect; on a one-way link, restart this agent",
                )
            })
        })
    }
}

/// Whether a relay has lately dropped a sender's datagrams, because it has as many senders as it takes.
#[derive(Debug, Default)]
pub(crate) struct TooManySenders {
    dropped: u64,
    latest: Option<Time>,
}

impl TooManySenders {
    pub fn update(&mut self, now: Time, dropped: u64, log: &mut FlowLog) {
        if dropped != self.dropped {
            (self.dropped, self.latest) = (dropped, Some(now));
            log.watch_crowd(now, dropped);
        }
    }

    pub fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        self.latest.filter(|&latest| now - latest < STOPPED)?;
        Some(Diagnosis::not_working(
            format!("a relay takes {MAX_FLOWS} senders, and a further one is refused"),
            "run another relay on another port for the further senders",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_being_refused_explains_a_silence() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let (mut refusals, mut rejected) = (Refusals::default(), Rejections::default());
        rejected.wrong_encryption = 1;
        refusals.update(at(10), &rejected);
        assert!(refusals.diagnose(at(11)).unwrap().cause.contains("encrypts"));
        assert_eq!(refusals.diagnose(at(20)), None);

        rejected.replayed = 2;
        refusals.update(at(30), &rejected);
        assert_eq!(refusals.diagnose(at(30)), None);
        rejected.replayed = 500;
        refusals.update(at(31), &rejected);
        assert!(refusals.diagnose(at(31)).unwrap().cause.contains("challenge"));
    }
}
