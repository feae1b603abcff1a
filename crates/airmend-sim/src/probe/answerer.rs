//! The listening end of a probe.

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::{
    Datagram, Key, PeerAddr, Port, Received, Receiver, ReceiverConfig, ReceiverInput, Time, Verdict,
};

use super::packet::{self, Kind, MAX_PACKETS, NEVER, OVERHEAD, PAGE_TIMES, Packet};

/// A prober that has been silent for this long makes way for another. Once it has fetched results, it may be done.
const PATIENCE: Duration = Duration::from_secs(15);
const PATIENCE_AFTER_RESULTS: Duration = Duration::from_secs(2);

/// What the operator of the listening end is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visit {
    /// A prober has begun.
    Began(PeerAddr),
    /// It has its results.
    Ended(PeerAddr),
}

#[derive(Debug)]
struct Session {
    id: u32,
    prober: PeerAddr,
    began: Time,
    heard: Time,
    has_fetched: bool,
    /// The bytes that have come, less those that have been sent.
    credit: usize,
    receiver: Receiver,
    /// The stamp at which each packet came, and each media packet was delivered.
    times: [Vec<u32>; 2],
}

/// Answers one prober at a time, and never with more bytes than that has sent.
#[derive(Debug)]
pub struct Answerer {
    key: Key,
    session: Option<Session>,
    output: VecDeque<(PeerAddr, Vec<u8>, u8)>,
}

impl Answerer {
    /// With a key, it answers only those that have it too.
    pub fn new(key: Option<Key>) -> Self {
        Self { key: packet::key_or_none(key), session: None, output: VecDeque::new() }
    }

    /// Takes any datagram.
    pub fn handle(&mut self, now: Time, from: PeerAddr, datagram: Datagram<'_>) -> Option<Visit> {
        let (packet, has_our_key) = packet::read(datagram.bytes, &self.key)?;
        let is_known = |session: &Session| session.id == packet.session && session.prober == from;
        if packet.kind == Kind::Hello {
            let mut visit = None;
            if has_our_key
                && self.session.as_ref().is_none_or(|session| !is_known(session) && session.is_over(now))
            {
                self.session = Session::new(now, packet.session, from);
                visit = Some(Visit::Began(from));
            }
            // To a prober with another key, either answer shows just that.
            let kind = if self.session.as_ref().is_some_and(is_known) { Kind::Welcome } else { Kind::Busy };
            self.output.push_back((from, Packet { kind, body: &[], ..packet }.write(&self.key), 0));
            return visit;
        }
        let session = self.session.as_mut().filter(|session| has_our_key && is_known(session))?;
        session.heard = now;
        session.credit = session.credit.saturating_add(datagram.bytes.len());
        match packet.kind {
            Kind::Media | Kind::Agent => {
                session.receive(now, packet.number, Datagram { bytes: packet.body, ..datagram })
            }
            Kind::Fetch => {
                session.has_fetched = true;
                let body = session.page(packet.number as usize);
                let page = Packet { kind: Kind::Page, body: &body, ..packet }.write(&self.key);
                self.output.extend(spend(&mut session.credit, &page).then_some((from, page, 0)));
            }
            Kind::Bye => return self.session.take().map(|_| Visit::Ended(from)),
            _ => {}
        }
        None
    }

    /// The next datagram to send: where to, its bytes and its traffic class.
    pub fn poll_transmit(&mut self, now: Time) -> Option<(PeerAddr, Vec<u8>, u8)> {
        if let Some(session) = &mut self.session {
            let stamp = session.stamp(now);
            while let Some(transmit) = session.receiver.poll_transmit(now) {
                let Datagram { bytes: body, class } = transmit.datagram;
                if transmit.destination.is_none() {
                    note(&mut session.times[1], packet::media_index(body), stamp);
                    continue;
                }
                let feedback = Packet { kind: Kind::Agent, session: session.id, number: 0, stamp, body }
                    .write(&self.key);
                self.output.extend(spend(&mut session.credit, &feedback).then_some((
                    session.prober,
                    feedback,
                    class,
                )));
            }
        }
        self.output.pop_front()
    }

    /// When [`poll_transmit`](Self::poll_transmit) is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.session.as_ref()?.receiver.poll_timeout()
    }
}

impl Session {
    fn new(now: Time, id: u32, prober: PeerAddr) -> Option<Self> {
        // Its times are the defaults, which yield to those that the prober's sender was given.
        let mut config = ReceiverConfig::default();
        config.waits_for_start = true;
        config.mtu -= OVERHEAD;
        let receiver = config.build(id.into()).ok()?;
        Some(Self {
            id,
            prober,
            began: now,
            heard: now,
            has_fetched: false,
            credit: 0,
            receiver,
            times: Default::default(),
        })
    }

    fn is_over(&self, now: Time) -> bool {
        now - self.heard >= if self.has_fetched { PATIENCE_AFTER_RESULTS } else { PATIENCE }
    }

    fn stamp(&self, now: Time) -> u32 {
        (now - self.began).as_micros().try_into().unwrap_or(NEVER)
    }

    fn receive(&mut self, now: Time, number: u32, datagram: Datagram<'_>) {
        let stamp = self.stamp(now);
        note(&mut self.times[0], Some(number), stamp);
        let input = ReceiverInput::Packet(Received::new(Port::Media, self.prober, datagram));
        if self.receiver.handle(now, input) == Verdict::Forward {
            note(&mut self.times[1], packet::media_index(datagram.bytes), stamp);
        }
    }

    fn page(&self, number: usize) -> Vec<u8> {
        let times = self.times[number % 2].iter().skip((number / 2).saturating_mul(PAGE_TIMES));
        times.chain(std::iter::repeat(&NEVER)).take(PAGE_TIMES).flat_map(|time| time.to_be_bytes()).collect()
    }
}

/// Keeps the first time for an index.
fn note(times: &mut Vec<u32>, index: Option<u32>, stamp: u32) {
    if let Some(index) = index.map(|index| index as usize).filter(|&index| index < MAX_PACKETS) {
        times.resize(times.len().max(index + 1), NEVER);
        times[index] = times[index].min(stamp);
    }
}

/// Takes a packet's bytes from the credit, if that has so many.
fn spend(credit: &mut usize, packet: &[u8]) -> bool {
    credit.checked_sub(packet.len()).map(|left| *credit = left).is_some()
}
