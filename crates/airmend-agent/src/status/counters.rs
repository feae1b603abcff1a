//! Every counter, once: its key, its meaning and where it comes from.

use airmend_core::{ReceiverStats, Rejections, SenderStats};
use airmend_net::UdpPort;

pub(super) struct Counter<T> {
    pub key: &'static str,
    pub meaning: &'static str,
    pub read: fn(&T) -> u64,
}

macro_rules! counters {
    ($name:ident of $type:ty: $($field:ident $meaning:literal,)*) => {
        pub(super) const $name: &[Counter<$type>] = &[$(Counter { key: stringify!($field), meaning: $meaning, read: |stats| stats.$field }),*];
    };
}

counters! { SENDER of SenderStats:
    sources "media packets from the camera",
    source_bytes "IP bytes of media packets",
    missing "packets missing before the protect agent",
    shed "media packets shed",
    shed_frames "frames shed",
    blocks "blocks or windows decided on",
    repair_symbols "repair symbols sent",
    resent "retransmissions",
    added_packets "packets added in all",
    added_bytes "IP bytes added",
    feedback_packets "reports and NACKs",
    feedback_bytes "IP bytes of reports and NACKs",
    requests "NACKs",
    capped "repair held back by the overhead cap",
    too_large "media packets too large to protect",
    not_rtp "media packets that a standard format cannot cover",
    oversized "packets of a standard format beyond the MTU",
    mended_replies "replies that came only by a repeat",
    late_replies "replies dropped as late",
    local_drops "media packets dropped by this host's own queue",
}

counters! { RECEIVER of ReceiverStats:
    received "media packets that arrived, copies included",
    delivered "media packets delivered",
    mended "of those, recovered",
    lost "media packets that stayed lost",
    late "dropped as late",
    duplicates "dropped as copies",
    never_sent "shed by the protect agent, or missing before it",
    missing "packets missing before the protect agent",
    frames_on_time "frames on time",
    frames_late "frames whole, but late",
    frames_broken "frames broken",
    failed_checks "recovered, and dropped by their check",
    repair_packets "repair packets received",
    repeated_replies "repeats of the player's replies",
    received_bytes "IP bytes of media packets that arrived",
    added_bytes "IP bytes added",
    feedback_packets "reports and NACKs",
    feedback_bytes "IP bytes of reports and NACKs",
}

counters! { REJECTIONS of Rejections:
    malformed "malformed repair, parity or reports",
    wrong_version "packets of another wire version",
    wrong_key "packets with another key",
    wrong_encryption "packets refused as only one end encrypts",
    replayed "packets that were replayed",
}

counters! { ENCODER of EncoderCounts:
    bitrate_requests "bit rates asked of the encoder",
    key_frame_requests "key frames asked of the encoder",
    encoder_failures "failures to reach the encoder",
}

counters! { PORTS of PortCounts:
    returned "replies passed back towards the camera",
    strays "stray datagrams dropped",
    overruns "datagrams that overran a socket buffer",
    queue_drops "packets dropped by this host's own queue",
    refused "packets that the next hop refused",
    send_errors "packets that could not be sent",
}

/// The key and meaning of every counter in [`FlowStatus::counts`](super::FlowStatus::counts), in the order in which they are shown.
pub fn counter_meanings() -> impl Iterator<Item = (&'static str, &'static str)> {
    fn of<T>(table: &'static [Counter<T>]) -> impl Iterator<Item = (&'static str, &'static str)> {
        table.iter().map(|counter| (counter.key, counter.meaning))
    }
    let senders_own = of(SENDER).filter(|(key, _)| of(RECEIVER).all(|(shared, _)| shared != *key));
    senders_own.chain(of(RECEIVER)).chain(of(REJECTIONS)).chain(of(ENCODER)).chain(of(PORTS))
}

/// What was asked of a flow's encoder.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct EncoderCounts {
    pub bitrate_requests: u64,
    pub key_frame_requests: u64,
    pub encoder_failures: u64,
}

/// What happened at an agent's sockets.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PortCounts {
    pub returned: u64,
    pub strays: u64,
    pub overruns: u64,
    pub queue_drops: u64,
    pub refused: u64,
    pub send_errors: u64,
    pub last_error: Option<i32>,
}

impl PortCounts {
    pub fn of<'a>(ports: impl IntoIterator<Item = &'a UdpPort>) -> Self {
        Self::default().and(ports)
    }

    /// Counts a reply that was passed back, or else had nowhere to go.
    pub fn count_reply(&mut self, was_returned: bool) {
        *if was_returned { &mut self.returned } else { &mut self.strays } += 1;
    }

    /// Where the far end may come and go, its refusals are no fault.
    pub fn without_refusals(self) -> Self {
        Self { refused: 0, ..self }
    }

    /// With the faults of further ports added.
    pub fn and<'a>(self, ports: impl IntoIterator<Item = &'a UdpPort>) -> Self {
        ports.into_iter().map(UdpPort::stats).fold(self, |sum, port| Self {
            overruns: sum.overruns + port.overruns,
            queue_drops: sum.queue_drops + port.queue_drops,
            refused: sum.refused + port.refused,
            send_errors: sum.send_errors + port.send_errors,
            last_error: port.last_error.or(sum.last_error),
            ..sum
        })
    }
}
