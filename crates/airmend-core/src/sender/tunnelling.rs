//! Where a sender meets its tunnel.

use core::mem;

use super::Sender;
use crate::fec::SharedMedia;
use crate::io::{Datagram, Transmit, TransmitKind, Verdict};
use crate::link::tunnel::PathStatus;
use crate::time::{Time, is_due};
use crate::wire::{EnvelopeHeader, Protection, Rejection, is_own_packet, without_label};

impl Sender {
    /// Each of its paths, the primary first. There are none unless it has further ones.
    pub fn paths(&self, now: Time) -> impl Iterator<Item = PathStatus> {
        self.tunnel.iter().flat_map(move |tunnel| tunnel.statuses(now))
    }

    /// Whether it has further paths, and a receiver that answers but takes no envelopes, as one on an interface does not.
    pub fn is_confined_to_primary(&self) -> bool {
        /// By then it has been pinged a dozen times.
        const REPORTS: u64 = 10;
        self.stats().feedback_packets >= REPORTS
            && self.tunnel.as_ref().is_some_and(|tunnel| !tunnel.is_answered())
    }

    /// The IP bytes on all paths in both directions beyond the media's, as a share of those, since the start.
    pub fn overhead(&self) -> f64 {
        let stats = self.stats();
        let added = match &self.tunnel {
            Some(tunnel) => tunnel.total_bytes().saturating_sub(stats.source_bytes),
            None => stats.added_bytes + stats.feedback_bytes,
        };
        added as f64 / stats.source_bytes.max(1) as f64
    }

    /// Takes a datagram from the camera. `shared` is the same, if it has come as that. One that would be forwarded goes
    /// through the tunnel, if that is in use.
    pub(super) fn take_media(
        &mut self,
        now: Time,
        media: Datagram<'_>,
        shared: Option<&SharedMedia>,
    ) -> Verdict {
        let verdict = self.on_media(now, media, shared);
        let Some(tunnel) = &mut self.tunnel else { return verdict };
        tunnel.on_media(now);
        let channel = shared.map_or(0, |shared| shared.channel);
        if verdict == Verdict::Forward && tunnel.wrap(now, false, channel, media) {
            Verdict::Consumed
        } else {
            verdict
        }
    }

    pub(super) fn on_packet(&mut self, now: Time, datagram: Datagram<'_>) -> Verdict {
        let bytes = datagram.bytes;
        let outcome = match (EnvelopeHeader::read(bytes), &mut self.tunnel) {
            (None, None) => return self.on_reply(now, datagram),
            (None, Some(tunnel)) if !self.config.encrypt => {
                tunnel.on_bare(now, bytes.len() + self.config.header_bytes());
                return self.on_reply(now, datagram);
            }
            (None, Some(_)) if is_own_packet(bytes) => Err(Rejection::Encryption),
            (None, Some(_)) => return Verdict::Drop,
            (Some(header), None) if header.protection == Protection::Encrypted => Err(Rejection::Encryption),
            (Some(_), None) => Err(Rejection::Malformed),
            (Some(header), Some(tunnel)) => tunnel.on_envelope(now, &header, bytes, &mut self.scratch),
        };
        match outcome {
            Ok(true) => self.on_unwrapped(now, datagram.class),
            Ok(false) => {}
            Err(rejection) => self.reject(now, rejection),
        }
        Verdict::Consumed
    }

    pub(super) fn poll_tunnel(&mut self, now: Time) -> Option<Transmit<'_>> {
        if self.tunnel.as_ref()?.is_empty() {
            self.run_due_timers(now);
            let tunnel = self.tunnel.as_mut()?;
            while let Some(transmit) = self.transmitter.queue.pop() {
                let Transmit { kind, datagram, fills_gap, .. } = transmit;
                let channel = transmit.channel as u8;
                if kind == TransmitKind::Reply || !tunnel.wrap(now, fills_gap, channel, datagram) {
                    tunnel.pass(channel, kind, datagram);
                }
            }
            if is_due(tunnel.deadline(), now) {
                tunnel.on_timeout(now);
            }
        }
        self.tunnel.as_mut()?.pop()
    }

    fn on_unwrapped(&mut self, now: Time, class: u8) {
        let bytes = mem::take(&mut self.scratch);
        let (channel, datagram) = without_label(Datagram { bytes: &bytes, class });
        if self.on_reply(now, datagram) == Verdict::Forward {
            self.transmitter.queue.push_in(channel, TransmitKind::Reply, datagram);
        }
        self.scratch = bytes;
    }
}
