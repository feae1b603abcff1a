//! Who is at the other end of a receiver's link.
//!
//! A sender is known by its session, in agent packets and in envelopes alike. A recording is as authentic as a live
//! sender, so a session *proves* itself by repeating something that only this receiver can have told it. Its address
//! is wherever its newest packet came from, and anyone else who sends is asked who they are.

use alloc::collections::VecDeque;
use core::time::Duration;

use super::address::{ReturnAddress, Strangers};
use super::replay::ReplayWindow;
use crate::config::{PathKind, ReceiverConfig};
use crate::io::{PeerAddr, Port};
use crate::ring::is_newer;
use crate::time::{Time, ms};
use crate::wire::{Header, Rejection};

/// A sender repeats its parameters each second while media flows, so one that is silent this long is gone.
pub(crate) const SENDER_TIMEOUT: Duration = ms(5000);

/// How long packets may still arrive from a session that has been replaced, or from an address that has been left.
pub(crate) const DRAIN_TIME: Duration = ms(1000);

/// A session that cannot prove itself takes the place of one that has been silent this long: a few frames.
const TAKE_OVER_TIME: Duration = ms(200);

/// A stranger is asked who it is at most this often, which is about a round trip.
const CHALLENGE_SPACING: Duration = ms(5);

/// A stranger is shown at most this often that its key, version or encryption differs.
pub(crate) const MISMATCH_SPACING: Duration = ms(500);

/// How many earlier sessions are remembered, so that their packets cannot be replayed.
const MAX_FORMER: usize = 64;

/// What a packet shows of its sender's being live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Proof {
    /// It names this receiver's session, or answers its challenge.
    Given,
    /// Its sender says that it hears a receiver, and so could give one.
    Owed,
    /// Nothing either way, as on a one-way link.
    Absent,
}

/// What senders have proved so far. The receivers on one port share it, so that a recording cannot get in by a new one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Trust {
    /// A sender has proved itself with the key, so each later one must.
    pub demands_proof: bool,
    /// That sender's media comes from its own address, so media from any other is refused.
    pub filters_media: bool,
}

/// What becomes of a media packet, going by where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Accept,
    /// It may be from the sender, moved or restarted, which says nothing until it is spoken to.
    AcceptAndChallenge,
    RefuseAndChallenge,
}

#[derive(Debug)]
struct KnownSender {
    session: u32,
    heard: Time,
    is_proven: bool,
    /// The counters of its agent packets, once one has come.
    counters: Option<ReplayWindow>,
}

#[derive(Debug)]
struct FormerSender {
    session: u32,
    newest_counter: Option<u32>,
    replaced: Time,
}

#[derive(Debug)]
pub(crate) struct Peer {
    is_keyed: bool,
    is_group: bool,
    /// Whether the sender's own packets use another port than its media, and so perhaps another address.
    has_side_port: bool,
    /// Whether a hello would get an answer. A sender that reads RTCP is asked in RTCP, at the media's address.
    can_challenge: bool,
    pub trust: Trust,
    sender: Option<KnownSender>,
    /// The latest comes first.
    former: VecDeque<FormerSender>,
    /// Where the media comes from.
    upstream: Option<PeerAddr>,
    /// Where feedback goes.
    way_back: Option<ReturnAddress>,
    /// Each kind of answer has its own spacing, so that junk cannot hold up a challenge.
    pub challenges: Strangers,
    pub mismatches: Strangers,
}

impl Peer {
    pub fn new(config: &ReceiverConfig) -> Self {
        Self {
            is_keyed: config.key.is_some(),
            is_group: config.path == PathKind::Group,
            has_side_port: config.path != PathKind::Shared || !config.format.port_offsets().is_empty(),
            can_challenge: !config.feedback.is_rtcp(config.format),
            trust: Trust::default(),
            sender: None,
            former: VecDeque::new(),
            upstream: None,
            way_back: None,
            challenges: Strangers::new(CHALLENGE_SPACING),
            mismatches: Strangers::new(MISMATCH_SPACING),
        }
    }

    pub fn session(&self) -> Option<u32> {
        self.sender.as_ref().map(|sender| sender.session)
    }

    pub fn is_proven(&self) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.is_proven)
    }

    pub fn is_heard(&self, now: Time) -> bool {
        self.sender.as_ref().is_some_and(|sender| now - sender.heard < SENDER_TIMEOUT)
    }

    pub fn upstream(&self) -> Option<PeerAddr> {
        self.upstream
    }

    pub fn way_back(&self) -> Option<PeerAddr> {
        self.way_back.map(|way_back| way_back.address)
    }

    /// Decides whether a packet of this session is taken. If so, that session is the sender from now on.
    pub fn admit(&mut self, now: Time, session: u32, proof: Proof) -> Result<(), Rejection> {
        let is_current = self.session() == Some(session);
        let is_admitted = match proof {
            _ if self.has_just_replaced(now, session) => false,
            Proof::Given => true,
            Proof::Owed if self.is_keyed => is_current && self.is_proven(),
            Proof::Owed | Proof::Absent => is_current || self.is_open_to_unproven(now),
        };
        if !is_admitted {
            return Err(if self.is_keyed { Rejection::Replay } else { Rejection::OtherSender });
        }
        if !is_current {
            self.retire_sender(now, session);
        }
        let sender =
            self.sender.get_or_insert(KnownSender { session, heard: now, is_proven: false, counters: None });
        sender.heard = now;
        if proof == Proof::Given {
            sender.is_proven = true;
            self.trust.demands_proof |= self.is_keyed && !self.is_group;
        }
        Ok(())
    }

    /// The same for an agent packet, which with a key is taken only once. Returns whether it is the sender's newest.
    pub fn admit_packet(&mut self, now: Time, header: &Header, proof: Proof) -> Result<bool, Rejection> {
        if self.is_keyed && self.has_had_before_replacement(header) {
            return Err(Rejection::Replay);
        }
        self.admit(now, header.session, proof)?;
        let sender = self.sender.as_mut().expect("a session that is admitted is the sender");
        let Some(counters) = &mut sender.counters else {
            sender.counters = Some(ReplayWindow::after(header.counter));
            return Ok(true);
        };
        let counter = counters.widen(header.counter);
        let is_newest = Some(counter) > counters.newest();
        let is_new = counters.admit(counter);
        if self.is_keyed && !is_new { Err(Rejection::Replay) } else { Ok(is_newest) }
    }

    /// Media names no session, so it is judged by its address.
    pub fn admit_media(&mut self, now: Time, from: PeerAddr) -> Admission {
        let is_upstream = self.upstream.is_some_and(|upstream| upstream.remote == from.remote);
        if !is_upstream && self.trust.filters_media {
            return Admission::RefuseAndChallenge;
        }
        let sender_shows_its_address = self.is_heard(now) && self.can_challenge && !self.has_side_port;
        if !is_upstream && sender_shows_its_address {
            return Admission::AcceptAndChallenge;
        }
        self.move_upstream(from);
        Admission::Accept
    }

    /// The sender's newest packet has come from this address, to this port.
    pub fn follow(&mut self, port: Port, from: PeerAddr) {
        let is_verified = self.is_keyed && self.is_proven();
        if port != Port::Media {
            self.move_way_back(from);
            if is_verified {
                // A NAT, or an agent on an interface, sends the two from different addresses. Then neither shows the other.
                self.trust.filters_media =
                    self.upstream.is_some_and(|upstream| upstream.remote == from.remote);
            }
        } else if is_verified || !self.trust.filters_media {
            self.move_upstream(from);
            self.trust.filters_media = is_verified;
        }
    }

    /// Sends feedback to this address, until the sender is heard elsewhere.
    pub fn move_way_back(&mut self, to: PeerAddr) {
        self.way_back.get_or_insert(ReturnAddress::new(to)).move_to(to);
    }

    /// This many IP bytes have been taken from the link, and pay for as much feedback.
    pub fn earn(&mut self, ip_bytes: usize) {
        if let Some(way_back) = &mut self.way_back {
            way_back.credit.earn(ip_bytes);
        }
    }

    /// Where feedback of this many IP bytes goes, if it is paid for.
    pub fn spend(&mut self, ip_bytes: usize) -> Option<PeerAddr> {
        let way_back = self.way_back.as_mut()?;
        way_back.credit.spend(ip_bytes).then_some(way_back.address)
    }

    fn move_upstream(&mut self, to: PeerAddr) {
        self.upstream = Some(to);
        if !self.has_side_port {
            self.move_way_back(to);
        }
    }

    fn is_open_to_unproven(&self, now: Time) -> bool {
        let is_vacant = self.sender.as_ref().is_none_or(|sender| now - sender.heard >= TAKE_OVER_TIME);
        is_vacant && !self.trust.demands_proof
    }

    fn has_just_replaced(&self, now: Time, session: u32) -> bool {
        self.former.iter().any(|former| former.session == session && now - former.replaced < DRAIN_TIME)
    }

    fn has_had_before_replacement(&self, header: &Header) -> bool {
        let former = self.former.iter().find(|former| former.session == header.session);
        former
            .and_then(|former| former.newest_counter)
            .is_some_and(|newest| !is_newer(header.counter, newest))
    }

    fn retire_sender(&mut self, now: Time, successor: u32) {
        self.former.retain(|former| former.session != successor);
        let Some(KnownSender { session, counters, .. }) = self.sender.take() else { return };
        let newest_counter = counters.and_then(|counters| counters.newest()).map(|newest| newest as u32);
        self.former.truncate(MAX_FORMER - 1);
        self.former.push_front(FormerSender { session, newest_counter, replaced: now });
    }
}
