//! Tells the operator of changes and faults, at a rate that cannot flood a log.

use std::fmt;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::time::Duration;

use airmend_core::{Format, LARGEST_PROTECTED, Receiver, Rejections, Sender, Time, WIRE_VERSION};

use airmend_linux::radio::CounterFault;

use crate::output::log;
use crate::status::PortCounts;

/// A fault is named at once, and then again at most this often while it goes on.
const REPEAT: Duration = Duration::from_secs(600);

/// A peer that comes and goes is mentioned at most this often.
const FLAPPING: Duration = Duration::from_secs(10);

static HUSHED: AtomicBool = AtomicBool::new(false);

/// Silences all agents in this process, for a command that tells its own story.
#[cfg(feature = "sim")]
pub fn hush() {
    HUSHED.store(true, Ordering::Relaxed);
}

#[derive(Clone, Copy)]
enum Topic {
    Version,
    Key,
    Overruns,
    QueueDrops,
    Refused,
    SendErrors,
    TooLarge,
    Capped,
    Latency,
    NotRtp,
    Oversized,
    Unreadable,
    Last,
}

pub struct Notices {
    name: String,
    /// For each topic, the count when it was last mentioned, and when it may be again.
    topics: [(u64, Time); Topic::Last as usize],
    peer: (bool, Time),
    sends_parity: bool,
}

impl Notices {
    pub fn new(name: String) -> Self {
        Self { name, topics: Default::default(), peer: Default::default(), sends_parity: false }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn say(&self, message: fmt::Arguments<'_>) {
        if !HUSHED.load(Ordering::Relaxed) {
            log(format_args!("{}: {message}", self.name));
        }
    }

    pub fn watch_sender(&mut self, now: Time, sender: &Sender) {
        let stats = sender.stats();
        self.sends_parity = sender.config().format != Format::Native;
        let words = ["the repair agent has been silent for 10 s", "a repair agent has answered"];
        self.watch_peer(now, sender.signals().receivers > 0, words);
        self.watch_rejections(now, &stats.rejected);
        self.watch(now, Topic::TooLarge, stats.too_large, || {
            format!("datagrams over {LARGEST_PROTECTED} bytes are forwarded without repair; have the camera send smaller ones")
        });
        self.watch(now, Topic::NotRtp, (stats.not_rtp >= 10).into(), || {
            "standard parity covers only a port's largest RTP stream, so other datagrams are forwarded unprotected; --format native covers all".into()
        });
        self.watch(now, Topic::Oversized, stats.oversized.min(1), || {
            let config = sender.config();
            let headers = if config.ipv6 { 48 } else { 28 } + config.format.growth();
            format!(
                "parity exceeds the MTU of {} and is fragmented; have the camera send at most {} bytes",
                config.mtu,
                config.mtu - headers
            )
        });
        self.watch(now, Topic::Capped, stats.capped / 100, || {
            "the overhead cap is holding repair back; see --max-overhead".into()
        });
    }

    pub fn watch_receiver(&mut self, now: Time, receiver: &Receiver) {
        let heard = match receiver.format() {
            Format::Native => "a protect agent has been heard",
            _ => "parity has come",
        };
        self.watch_peer(now, receiver.hears_sender(), ["the protect agent has gone silent", heard]);
        let (stats, format, ours) = (receiver.stats(), receiver.format(), receiver.latency());
        self.watch_rejections(now, &stats.rejected);
        let is_unreadable = format != Format::Native && stats.rejected.malformed >= 10 + stats.repair_packets;
        if is_unreadable {
            self.watch(now, Topic::Unreadable, 1, || {
                format!(
                    "most of the parity is not {}; check the sender's format against --format",
                    format.name()
                )
            });
        }
        if let Some(theirs) = receiver.unheeded_latency() {
            self.watch(now, Topic::Latency, theirs.as_millis() as u64, || match format {
Format::Native => format!("protect plans for {theirs:?} and cannot hear that we wait only {ours:?}; give both the same --latency"),
_ => format!("parity came too late to mend a packet, after {} ms; raise --latency from {ours:?}", theirs.as_millis()),
});
        }
    }

    /// Says once, for the whole process, each way in which a driver's counters fail.
    pub fn watch_counters(&self, fault: Option<CounterFault>) {
        static SAID: AtomicU8 = AtomicU8::new(0);
        if let Some(fault) =
            fault.filter(|&fault| SAID.fetch_or(1 << fault as u8, Ordering::Relaxed) & 1 << fault as u8 == 0)
        {
            self.say(format_args!("{fault}, so the loss comes from the repair agent's reports"));
        }
    }

    pub fn watch_ports(&mut self, now: Time, ports: &PortCounts) {
        self.watch(now, Topic::Overruns, ports.overruns, || {
            "datagrams overran our socket buffer; raise net.core.rmem_max, or give airmend more CPU".into()
        });
        self.watch(now, Topic::QueueDrops, ports.queue_drops, || {
            "this host's own queue is dropping packets: the link is full".into()
        });
        let which = if self.sends_parity { " on the stream's port, or on one for parity" } else { "" };
        self.watch(now, Topic::Refused, ports.refused, || {
            format!("the next hop is not listening{which}; we keep sending")
        });
        self.watch(now, Topic::SendErrors, ports.send_errors, || {
            format!(
                "cannot send: {}; we keep trying",
                io::Error::from_raw_os_error(ports.last_error.unwrap_or(0))
            )
        });
    }

    pub fn watch_rejections(&mut self, now: Time, rejected: &Rejections) {
        self.watch(now, Topic::Key, rejected.wrong_key, || "the keys do not match, so sources pass unrepaired; give both agents the same --key-file, or neither".into());
        self.watch(now, Topic::Version, rejected.wrong_version, || {
            let theirs = rejected.their_version.unwrap_or(0);
            format!("the other agent speaks wire version {theirs} and this one {WIRE_VERSION}; sources pass unrepaired until the older is upgraded")
        });
    }

    fn watch_peer(&mut self, now: Time, present: bool, words: [&str; 2]) {
        if present != self.peer.0 && now >= self.peer.1 {
            self.peer = (present, if present { now } else { now + FLAPPING });
            self.say(format_args!("{}", words[usize::from(present)]));
        }
    }

    fn watch(&mut self, now: Time, topic: Topic, count: u64, message: impl FnOnce() -> String) {
        let (mentioned, quiet_until) = self.topics[topic as usize];
        if count != mentioned && now >= quiet_until {
            self.topics[topic as usize] = (count, now + REPEAT);
            self.say(format_args!("{}", message()));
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
        let (mut notices, mut said) = (Notices::new("test".into()), Vec::new());
        for (tick, now) in an_hour_of_ticks() {
            notices.watch(now, Topic::Refused, 1 + tick.min(15_000), || {
                said.push(tick / 600);
                "a fault".into()
            });
        }
        assert_eq!(said, [0, 10, 20, 30]);
    }

    #[test]
    fn a_peer_that_comes_and_goes_is_mentioned_twice_in_ten_seconds_at_most() {
        let (mut notices, mut mentions) = (Notices::new("test".into()), 0);
        for (tick, now) in an_hour_of_ticks().take(200) {
            let before = notices.peer.0;
            notices.watch_peer(now, tick % 2 == 0, ["gone", "back"]);
            mentions += usize::from(notices.peer.0 != before);
        }
        assert_eq!(mentions, 4);
    }
}
