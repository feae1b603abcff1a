//! Tells the operator of a flow's changes and faults, at a rate that cannot flood a log, and keeps its history.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use airmend_core::flows::MAX_FLOWS;
use airmend_core::{
    Event, Feedback, Format, Incident, LARGEST_PROTECTED, Receiver, Rejections, Sender, Shedding, Time,
    WIRE_VERSION,
};

use crate::history::{FailoverWatch, Happening, Journal, Trend};
use crate::status::PortCounts;

/// The `tracing` target of the lines about each flow: its peer, and its faults.
pub const FLOW_LOG_TARGET: &str = module_path!();

/// A fault is named at once, and then again at most this often while it goes on.
const REPEAT: Duration = Duration::from_secs(600);

/// A peer that comes and goes is mentioned at most this often.
const FLAPPING: Duration = Duration::from_secs(10);

/// A few odd packets, as at a stream's start, are no fault. This many are.
const MANY: u64 = 10;

/// The overhead cap holds back a packet now and then on any lossy link, so it counts by the hundred.
const CAPPED_STEP: u64 = 100;

/// By this many packets a stream has shown its codec and, in MPEG-TS, its tables.
const RECOGNISED: u64 = 2000;

#[derive(Clone, Copy)]
enum Fault {
    Version,
    Key,
    Encryption,
    Overruns,
    QueueDrops,
    Refused,
    SendErrors,
    TooLarge,
    Capped,
    Latency,
    NotRtp,
    Oversized,
    Encoder,
    CannotShed,
    Crowd,
    Sockets,
    Unreadable,
}

const FAULTS: usize = Fault::Unreadable as usize + 1;

/// What the log last said of something, and when it may speak of it again.
#[derive(Clone, Copy, Default)]
struct Mention<T> {
    value: T,
    quiet_until: Time,
}

pub(crate) struct FlowLog {
    name: Arc<str>,
    journal: Journal,
    trend: Trend,
    failover: FailoverWatch,
    faults: [Mention<u64>; FAULTS],
    is_peer_up: bool,
    peer: Mention<bool>,
    uses_further_ports: bool,
}

impl FlowLog {
    /// For an agent, or for its first flow.
    pub fn new(name: impl Into<Arc<str>>) -> Self {
        Self::in_journal(name, &Journal::default())
    }

    /// For a further flow of the agent that has this journal.
    pub fn in_journal(name: impl Into<Arc<str>>, journal: &Journal) -> Self {
        Self {
            name: name.into(),
            journal: journal.clone(),
            trend: Trend::default(),
            failover: FailoverWatch::default(),
            faults: Default::default(),
            is_peer_up: false,
            peer: Mention::default(),
            uses_further_ports: false,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn trend(&self) -> &Trend {
        &self.trend
    }

    /// Adds an event that began at `start` to the history, and to the log if that has room.
    pub fn record(&self, now: Time, start: Time, happening: Happening) {
        self.journal.add_event(start, &self.name, happening);
        let note = match self.journal.take_log_line(now) {
            None => return,
            Some(0) => String::new(),
            Some(count) => format!(" ({count} earlier events are only in 'airmend status --history')"),
        };
        match happening {
            Happening::PeerDown(_) => self.warn(format_args!("{happening}{note}")),
            _ => self.info(format_args!("{happening}{note}")),
        }
    }

    pub fn info(&self, message: impl fmt::Display) {
        tracing::info!("{}: {message}", self.name);
    }

    pub fn warn(&self, message: impl fmt::Display) {
        tracing::warn!("{}: {message}", self.name);
    }

    /// Looks at a sender's counts. Its events come through [`on_event`](Self::on_event).
    pub fn watch_sender(&mut self, now: Time, sender: &mut Sender) {
        while let Some(incident) = sender.poll_incident() {
            self.on_incident(now, incident);
        }
        if let Some((start, happening)) = self.failover.look(now, sender.paths(now)) {
            self.record(now, start, happening);
        }
        self.trend.follow_sender(now, sender, &self.journal);
        let stats = sender.stats();
        let config = sender.config();
        if config.feedback == Feedback::Rtcp || config.format == Format::Rist {
            self.watch_peer(now, "a receiver has answered", "the receiver has been silent for 10 s");
        } else {
            self.watch_peer(now, "a repair agent has answered", "the repair agent has been silent for 10 s");
        }
        self.uses_further_ports = config.format != Format::Native;
        self.watch_rejections(now, &stats.rejected);
        // Until a relay has answered, large datagrams pass whole. That is no fault.
        if sender.estimate().round_trip.is_some() && !sender.can_cut() {
            self.watch(now, Fault::TooLarge, stats.too_large, || {
            format!("IP fragments or datagrams over {LARGEST_PROTECTED} bytes pass without repair; that needs two relays, or --iface at both ends")
        });
        }
        self.watch(now, Fault::NotRtp, (stats.not_rtp >= MANY).into(), || {
            "a standard format covers only a port's largest RTP stream, so other datagrams are forwarded unprotected; \
             --format native covers all".into()
        });
        self.watch(now, Fault::Oversized, stats.oversized.min(1), || {
            let mtu = config.mtu;
            let headers = if config.ipv6 { 48 } else { 28 } + config.format.growth();
            let largest = mtu - headers;
            let what = if config.format.has_parity() { "parity" } else { "a datagram with its RTP header" };
            format!("{what} exceeds the MTU of {mtu} and is fragmented; have the camera send at most {largest} bytes")
        });
        if stats.sources >= RECOGNISED && sender.shedding() == Some(Shedding::Unreadable) {
            self.watch(now, Fault::CannotShed, 1, || format!("--shed is set, but {}", Shedding::Unreadable));
        }
        self.watch(now, Fault::Capped, stats.capped / CAPPED_STEP, || {
            "the overhead cap is holding repair back; see --max-overhead".into()
        });
    }

    /// Takes a receiver's events, and looks at its counts.
    pub fn watch_receiver(&mut self, now: Time, receiver: &mut Receiver) {
        while let Some(event) = receiver.poll_event() {
            self.on_event(event);
        }
        while let Some(incident) = receiver.poll_incident() {
            self.on_incident(now, incident);
        }
        if let Some((start, happening)) = self.failover.look(now, receiver.paths(now)) {
            self.record(now, start, happening);
        }
        self.trend.follow_receiver(now, receiver, &self.journal);
        let format = receiver.format();
        let is_native = format == Format::Native;
        let [heard, silent] = match format {
            Format::Native if receiver.feedback() == Feedback::Rtcp => {
                ["RTP has come", "the sender has gone silent"]
            }
            Format::Native => ["a protect agent has been heard", "the protect agent has gone silent"],
            Format::Rist => ["a RIST sender has been heard", "the RIST sender has gone silent"],
            _ => ["parity has come", "the sender has gone silent"],
        };
        self.watch_peer(now, heard, silent);
        let stats = receiver.stats();
        self.watch_rejections(now, &stats.rejected);
        if format.has_parity() && stats.rejected.malformed >= MANY + stats.repair_packets {
            self.watch(now, Fault::Unreadable, 1, || {
                format!(
                    "most of the parity is not {}; check the sender's format against --format",
                    format.name()
                )
            });
        }
        if let Some(theirs) = receiver.unheeded_latency() {
            let ours = receiver.latency();
            let millis = theirs.as_millis() as u64;
            self.watch(now, Fault::Latency, millis, || {
                if is_native {
                    format!("protect plans for {theirs:?} and cannot hear that we wait only {ours:?}; give both the same --latency")
                } else {
                    format!("parity came too late to recover a packet, after {millis} ms; raise --latency from {ours:?}")
                }
            });
        }
    }

    pub fn watch_encoder(&mut self, now: Time, fault: Option<&str>) {
        if let Some(fault) = fault {
            self.watch(now, Fault::Encoder, 1, || fault.into());
        }
    }

    pub fn watch_crowd(&mut self, now: Time, dropped: u64) {
        self.watch(now, Fault::Crowd, dropped, || {
            format!("this relay has {MAX_FLOWS} senders, so a further one is refused; run another relay on another port")
        });
    }

    pub fn watch_sockets(&mut self, now: Time, error: &impl fmt::Display) {
        self.watch(now, Fault::Sockets, 1, || format!("{error}; a further sender shares another's port"));
    }

    pub fn watch_ports(&mut self, now: Time, ports: &PortCounts) {
        self.watch(now, Fault::Overruns, ports.overruns, || {
            "datagrams overran our socket buffer; raise net.core.rmem_max, or give airmend more CPU".into()
        });
        self.watch(now, Fault::QueueDrops, ports.queue_drops, || {
            "this host's own queue is dropping packets: the link is full".into()
        });
        let which = if self.uses_further_ports { " on the stream's port, or on one above it" } else { "" };
        self.watch(now, Fault::Refused, ports.refused, || {
            format!("the next hop is not listening{which}; we keep sending")
        });
        self.watch(now, Fault::SendErrors, ports.send_errors, || {
            let error = io::Error::from_raw_os_error(ports.last_error.unwrap_or(0));
            format!("cannot send: {error}; we keep trying")
        });
    }

    /// Anyone may call, so a refusal is no fault of the stream's.
    pub fn watch_callers(&mut self, now: Time, rejected: &Rejections) {
        self.watch(now, Fault::Key, rejected.wrong_key, || {
            "a caller has another key, and gets nothing; if it is a viewer, give it the same --key-file"
                .into()
        });
    }

    pub fn watch_rejections(&mut self, now: Time, rejected: &Rejections) {
        self.watch(now, Fault::Key, rejected.wrong_key, || {
            "the keys do not match, so media passes unrepaired, or with --encrypt not at all; \
             give both agents the same --key-file"
                .into()
        });
        self.watch(now, Fault::Encryption, rejected.wrong_encryption, || {
            "packets are dropped, since only one of the two ends encrypts; unless they are a stranger's, give both \
             agents --encrypt, or neither"
                .into()
        });
        self.watch(now, Fault::Version, rejected.wrong_version, || {
            let theirs = rejected.their_version.unwrap_or(0);
            format!(
                "the other agent speaks wire version {theirs} and this one {WIRE_VERSION}; \
                 media passes unrepaired until the older is upgraded"
            )
        });
    }

    pub fn on_event(&mut self, event: Event) {
        match event {
            Event::PeerUp => self.is_peer_up = true,
            Event::PeerDown => self.is_peer_up = false,
            Event::TargetBitrate { .. } | Event::KeyFrameWanted => {}
            // A mismatch can come with every packet, so the log goes by its count.
            _ => return tracing::trace!("{}: {event:?}", self.name),
        }
        tracing::debug!("{}: {event:?}", self.name);
    }

    fn on_incident(&mut self, now: Time, incident: Incident) {
        self.trend.on_incident(incident);
        self.record(now, incident.start, Happening::Incident(incident));
    }

    fn watch_peer(&mut self, now: Time, up: &'static str, down: &'static str) {
        if self.is_peer_up == self.peer.value || now < self.peer.quiet_until {
            return;
        }
        self.peer.value = self.is_peer_up;
        if self.is_peer_up {
            self.record(now, now, Happening::PeerUp(up));
        } else {
            self.peer.quiet_until = now + FLAPPING;
            self.record(now, now, Happening::PeerDown(down));
        }
    }

    /// Names a fault whose count has changed, unless it was named lately.
    fn watch(&mut self, now: Time, fault: Fault, count: u64, message: impl FnOnce() -> String) {
        let mention = &mut self.faults[fault as usize];
        if count != mention.value && now >= mention.quiet_until {
            *mention = Mention { value: count, quiet_until: now + REPEAT };
            self.warn(message());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn an_hour_of_ticks() -> impl Iterator<Item = (u64, Time)> {
        (0..36_000).map(|tick| (tick, Time::ZERO + Duration::from_millis(100 * tick)))
    }

    #[test]
    fn a_fault_is_named_at_once_and_then_every_ten_minutes_while_it_lasts() {
        let mut log = FlowLog::new("test");
        let mut minutes = Vec::new();
        for (tick, now) in an_hour_of_ticks() {
            log.watch(now, Fault::Refused, 1 + tick.min(15_000), || {
                minutes.push(tick / 600);
                "a fault".into()
            });
        }
        assert_eq!(minutes, [0, 10, 20, 30]);
    }

    #[test]
    fn a_peer_that_comes_and_goes_is_mentioned_twice_in_ten_seconds_at_most() {
        let mut log = FlowLog::new("test");
        let mut mentions = 0;
        for (tick, now) in an_hour_of_ticks().take(200) {
            let before = log.peer.value;
            log.on_event(if tick % 2 == 0 { Event::PeerUp } else { Event::PeerDown });
            log.watch_peer(now, "back", "gone");
            if log.peer.value != before {
                mentions += 1;
            }
        }
        assert_eq!(mentions, 4);
    }
}
