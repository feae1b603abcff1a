//! The addresses that a receiver knows its sender by: whose media it takes, and where replies and feedback go.

use core::net::SocketAddr;
use core::time::Duration;

use crate::io::{PeerAddr, Port};
use crate::time::{Time, ms};

/// Another address is followed, as after a restart or a NAT's rebinding, only after this much silence from the
/// trusted one. It is short enough to cost no frame. Strangers are greeted at most this often.
const MIGRATION_DELAY: Duration = ms(10);

/// After this much silence, a wrong key from the same host is taken for the sender with its key changed.
const KEY_CHANGE_DELAY: Duration = ms(1000);

/// A keyed hello is this long, and is sent only in answer to as many bytes.
const HELLO_BYTES: usize = 73;

/// What becomes of a media packet, going by where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Accept,
    Refuse,
    /// It may be from the sender, started again elsewhere, which says nothing until it is spoken to.
    RefuseAndGreet,
}

#[derive(Clone, Copy, Debug)]
struct Trusted {
    address: SocketAddr,
    heard: Time,
}

#[derive(Clone, Copy, Debug)]
struct Stranger {
    address: SocketAddr,
    /// What it has sent since it was last greeted.
    bytes: usize,
}

#[derive(Debug, Default)]
pub(crate) struct SenderAddress {
    is_keyed: bool,
    /// Whether agent packets come on a port of their own, and so perhaps from another address than the media.
    has_repair_port: bool,
    /// Where the media comes from.
    upstream: Option<PeerAddr>,
    feedback_to: Option<PeerAddr>,
    /// Where the sender's newest agent packet came from.
    trusted: Option<Trusted>,
    /// Whether it has ever taken that from another receiver.
    has_shared: bool,
    /// The latest address to be refused.
    stranger: Option<Stranger>,
    next_greeting: Time,
}

impl SenderAddress {
    pub fn new(is_keyed: bool, has_repair_port: bool) -> Self {
        Self { is_keyed, has_repair_port, ..Self::default() }
    }

    /// Takes media from nobody until a sender has proved itself, as another receiver's at this address has.
    pub fn distrust_all_but(&mut self, now: Time, other: &Self) {
        let Some(theirs) = other.trusted.filter(|_| self.is_keyed) else { return };
        if !self.has_shared || self.trusted.is_some_and(|ours| ours.address == theirs.address) {
            // A further sender is greeted even while that one speaks.
            self.trusted = Some(Trusted { heard: theirs.heard.min(now.before(MIGRATION_DELAY)), ..theirs });
            self.has_shared = true;
        }
    }

    pub fn upstream(&self) -> Option<PeerAddr> {
        self.upstream
    }

    pub fn feedback_to(&self) -> Option<PeerAddr> {
        self.feedback_to
    }

    pub fn set_feedback_to(&mut self, sender: PeerAddr) {
        self.feedback_to = Some(sender);
    }

    /// With a key, only the trusted address may send media. Without one, any may, but replies stay with that address.
    pub fn on_media(&mut self, now: Time, from: PeerAddr, bytes: usize) -> Admission {
        match &mut self.trusted {
            Some(trusted) if trusted.address == from.remote => trusted.heard = now,
            Some(_) if self.is_keyed => return self.refuse(now, from.remote, bytes),
            Some(trusted) if now - trusted.heard < MIGRATION_DELAY => return Admission::Accept,
            _ => {}
        }
        self.follow(from);
        Admission::Accept
    }

    /// The sender's newest packet has come. `is_live` says that it is known to be no recording, which must not shut
    /// the real sender out.
    pub fn on_sender(&mut self, now: Time, port: Port, from: PeerAddr, is_live: bool) {
        let trusted = Trusted { address: from.remote, heard: now };
        if port == Port::Repair {
            if self.is_keyed && is_live {
                // A NAT, or an agent on an interface, sends the two from different addresses. Then none can be trusted.
                let also_sends_media = self.upstream.is_some_and(|upstream| upstream.remote == from.remote);
                self.trusted = also_sends_media.then_some(trusted);
            }
            self.feedback_to = Some(from);
        } else if !self.has_repair_port {
            if !self.is_keyed || is_live {
                self.trusted = Some(trusted);
            }
            self.follow(from);
        }
    }

    /// The sender's envelopes come from here. Without a key, or with one and no proof, anyone may have sent them.
    pub fn on_tunnel(&mut self, now: Time, from: PeerAddr, is_proven: bool) {
        if is_proven || !self.is_keyed {
            self.trusted = Some(Trusted { address: from.remote, heard: now });
        }
        self.follow(from);
        self.feedback_to.get_or_insert(from);
    }

    /// Media must flow through a change of key. Only a spoofed address could abuse this from another host.
    pub fn on_wrong_key(&mut self, now: Time, from: SocketAddr) {
        self.trusted
            .take_if(|trusted| trusted.address.ip() == from.ip() && now - trusted.heard >= KEY_CHANGE_DELAY);
    }

    fn follow(&mut self, upstream: PeerAddr) {
        self.upstream = Some(upstream);
        if !self.has_repair_port {
            self.feedback_to = Some(upstream);
        }
    }

    fn refuse(&mut self, now: Time, address: SocketAddr, bytes: usize) -> Admission {
        let earlier = self.stranger.filter(|stranger| stranger.address == address);
        let bytes = bytes + earlier.map_or(0, |stranger| stranger.bytes);
        let sender_is_silent = self.trusted.is_none_or(|trusted| now - trusted.heard >= MIGRATION_DELAY);
        if bytes >= HELLO_BYTES && now >= self.next_greeting && sender_is_silent {
            self.stranger = None;
            self.next_greeting = now + MIGRATION_DELAY;
            Admission::RefuseAndGreet
        } else {
            self.stranger = Some(Stranger { address, bytes: bytes.min(HELLO_BYTES) });
            Admission::Refuse
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Time {
        Time::ZERO + ms(milliseconds)
    }

    fn address(text: &str) -> PeerAddr {
        text.parse::<SocketAddr>().unwrap().into()
    }

    fn trusting(sender: &str) -> SenderAddress {
        let mut known = SenderAddress::new(true, false);
        known.on_sender(at(0), Port::Media, address(sender), true);
        known
    }

    #[test]
    fn only_the_senders_own_host_can_change_the_key_and_only_once_the_sender_is_silent() {
        for (from, time, is_accepted) in
            [("192.0.2.1:2", 1000, true), ("192.0.2.1:2", 999, false), ("192.0.2.9:1", 60_000, false)]
        {
            let mut known = trusting("192.0.2.1:1");
            known.on_wrong_key(at(time), address(from).remote);
            let admission = known.on_media(at(time), address(from), 1);
            assert_eq!(admission == Admission::Accept, is_accepted, "{from} at {time}");
        }
    }

    #[test]
    fn a_stranger_is_sent_no_more_bytes_than_it_sent() {
        let mut known = trusting("192.0.2.1:1");
        let admissions = (1..=80).map(|turn| known.on_media(at(20 * turn), address("192.0.2.9:1"), 10));
        assert_eq!(admissions.filter(|&admission| admission == Admission::RefuseAndGreet).count(), 10);
    }
}
