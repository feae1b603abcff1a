//! Where a receiver meets its tunnel.

use core::time::Duration;

use super::{Decoder, Receiver};
use crate::io::{Datagram, Received, TransmitKind, Verdict};
use crate::link::tunnel::{PathStatus, Sink, TunnelReceiver, Turn, may_hold_symbol};
use crate::time::{Time, is_due, ms};
use crate::wire::{EnvelopeHeader, Rejection, is_own_packet};

/// A sender whose settings differ is told so this often.
const REFUSAL_INTERVAL: Duration = ms(500);

impl Receiver {
    /// Each path by which envelopes have come, in the sender's order.
    pub fn paths(&self, now: Time) -> impl Iterator<Item = PathStatus> {
        self.tunnel.iter().flat_map(move |tunnel| tunnel.statuses(now))
    }

    /// The session of the sender whose envelopes it takes.
    pub(crate) fn tunnel_session(&self) -> Option<u64> {
        self.tunnel.as_ref()?.sender()
    }

    /// The session of the sender whose agent packets it takes.
    pub(crate) fn bare_session(&self) -> Option<u32> {
        let Decoder::Native(decoder) = &self.decoder else { return None };
        decoder.session.sender_session()
    }

    /// Returns a verdict, unless the datagram is none of the tunnel's business.
    pub(super) fn offer_to_tunnel(
        &mut self,
        header: Option<EnvelopeHeader>,
        received: &Received<'_>,
    ) -> Option<Verdict> {
        let encrypts = self.tunnel.as_ref()?.encrypts();
        let now = self.context.now;
        let outcome = match header {
            Some(header) => {
                self.with_tunnel(|tunnel, sink| tunnel.on_envelope(now, &header, received, sink))?
            }
            None if encrypts => Err(Rejection::Encryption),
            None => return None,
        };
        if let Err(rejection) = outcome {
            self.refuse(rejection, received);
            return Some(Verdict::Drop);
        }
        if let Some((upstream, is_proven)) = self.tunnel.as_ref()?.upstream() {
            self.address.on_tunnel(now, upstream, is_proven);
        }
        self.context.events.set_peer_up(self.hears_sender());
        Some(Verdict::Consumed)
    }

    pub(super) fn on_bare_media(&mut self, media: Datagram<'_>) {
        if let Some(tunnel) = &mut self.tunnel {
            tunnel.on_bare(self.context.now, media.bytes.len() + self.context.ip_header);
        }
    }

    pub(super) fn on_reply(&mut self, reply: Datagram<'_>) -> Verdict {
        let Some(tunnel) = self.tunnel.as_mut().filter(|tunnel| tunnel.is_in_use()) else {
            return Verdict::Forward;
        };
        tunnel.send(reply);
        Verdict::Consumed
    }

    pub(super) fn run_tunnel_timers(&mut self, now: Time) {
        if self.tunnel.as_ref().is_some_and(|tunnel| is_due(tunnel.deadline(), now)) {
            self.context.now = now;
            self.with_tunnel(|tunnel, sink| tunnel.on_timeout(now, sink));
        }
    }

    pub(super) fn flush_tunnel(&mut self) {
        let now = self.context.now;
        self.with_tunnel(|tunnel, sink| tunnel.flush(now, sink));
    }

    /// Has the tunnel take the feedback that is next to leave, if it is in use.
    pub(super) fn wrap_feedback(&mut self) {
        let Some(tunnel) = self.tunnel.as_mut().filter(|tunnel| tunnel.is_in_use()) else { return };
        while self.context.output.next_kind() == Some(TransmitKind::Feedback)
            && let Some(feedback) = self.context.output.pop()
        {
            tunnel.send(feedback.datagram);
        }
    }

    /// Lets the tunnel hand its datagrams to the decoder. It has checked where they come from.
    fn with_tunnel<T>(&mut self, action: impl FnOnce(&mut TunnelReceiver, &mut Sink<'_>) -> T) -> Option<T> {
        let mut tunnel = self.tunnel.take()?;
        let outcome = action(&mut tunnel, &mut |datagram, turn| {
            let held_for = match turn {
                Turn::Waited(held_for) => held_for,
                Turn::OutOfTurn if self.is_repaired_by(datagram.bytes) => Duration::ZERO,
                Turn::OutOfTurn => return false,
            };
            if is_own_packet(datagram.bytes) {
                self.decode_agent_packet(datagram);
            } else {
                self.context.held_below = held_for;
                self.decode_media(datagram);
                self.context.held_below = Duration::ZERO;
            }
            true
        });
        self.tunnel = Some(tunnel);
        Some(outcome)
    }

    /// Whether a datagram may fill a gap that is waited for.
    fn is_repaired_by(&self, bytes: &[u8]) -> bool {
        let Decoder::Native(decoder) = &self.decoder else { return false };
        decoder.is_waiting()
            && if is_own_packet(bytes) { may_hold_symbol(bytes) } else { decoder.lacks(bytes) }
    }

    /// The sender learns that its settings differ only from a packet of ours, which is no larger than its own.
    fn refuse(&mut self, rejection: Rejection, received: &Received<'_>) {
        let now = self.context.now;
        self.context.accounting.stats.rejected.count(rejection);
        self.context.events.on_rejection(rejection);
        if !matches!(rejection, Rejection::Key | Rejection::Encryption) || now < self.next_refusal {
            return;
        }
        let (Some(tunnel), Decoder::Native(decoder)) = (&mut self.tunnel, &mut self.decoder) else { return };
        let refusal = if tunnel.encrypts() { tunnel.write_refusal() } else { decoder.hello(now) };
        if refusal.len() <= received.datagram.bytes.len() {
            self.next_refusal = now + REFUSAL_INTERVAL;
            self.context.output.push(TransmitKind::Envelope, Some(received.from), refusal.into());
        }
    }
}
