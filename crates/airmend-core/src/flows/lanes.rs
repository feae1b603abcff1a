//! Tells apart the senders that share a relay's port. Each that needs one gets a *lane*: a flow of its own.
//!
//! An address alone does not show a second sender, since a NAT may move the first one at any time.

use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use airmend_media::Rtp;
use arrayvec::ArrayVec;

use crate::io::PathId;
use crate::receiver::Receiver;
use crate::stream::probation::MAX_RTP_STREAMS;
use crate::time::{Time, ms};
use crate::wire::{EnvelopeHeader, is_own_packet};

/// The most lanes of one relay. Further senders share them.
pub const MAX_LANES: usize = 16;

/// A sender that has been silent this long is taken to have gone. Cameras send at least two frames a second.
const SILENCE: Duration = ms(500);

/// Packets from a sender's former address may still come for this long.
const DRAIN_TIME: Duration = ms(100);

/// The most addresses that are remembered, and for how long.
const MAX_ADDRESSES: usize = 4 * MAX_LANES;
const ADDRESS_MEMORY: Duration = Duration::from_secs(30);

/// How far an RTP stream's numbers can move on while its address changes: an outage's worth at a receiver, and what a
/// wire loses at a sender.
const LONGEST_OUTAGE: u16 = 3000;
const LONGEST_WIRED_GAP: u16 = 64;

/// The newest packet of one RTP stream.
#[derive(Clone, Copy, Debug)]
struct Newest {
    ssrc: u32,
    sequence: u16,
    from: SocketAddr,
    at: Time,
}

impl Newest {
    fn is_followed_by(&self, rtp: &Rtp<'_>, longest_gap: u16) -> bool {
        (1..=longest_gap).contains(&rtp.sequence().wrapping_sub(self.sequence))
    }
}

#[derive(Debug, Default)]
struct Streams(ArrayVec<Newest, MAX_RTP_STREAMS>);

impl Streams {
    fn get(&self, rtp: &Rtp<'_>) -> Option<&Newest> {
        self.0.iter().find(|newest| newest.ssrc == rtp.ssrc())
    }

    fn note(&mut self, now: Time, from: SocketAddr, rtp: &Rtp<'_>) {
        let newest = Newest { ssrc: rtp.ssrc(), sequence: rtp.sequence(), from, at: now };
        if let Some(known) = self.0.iter_mut().find(|known| known.ssrc == newest.ssrc) {
            *known = newest;
        } else if self.0.try_push(newest).is_err()
            && let Some(oldest) = self.0.iter_mut().min_by_key(|known| known.at)
        {
            *oldest = newest;
        }
    }
}

/// Addresses with something known of each, the latest last.
#[derive(Debug, Default)]
struct Addresses(Vec<(SocketAddr, usize, Time)>);

impl Addresses {
    /// Its lane, and when that was noted.
    fn get(&self, now: Time, address: SocketAddr) -> Option<(usize, Time)> {
        let known = self.0.iter().find(|(known, _, at)| *known == address && now - *at < ADDRESS_MEMORY);
        known.map(|&(_, lane, at)| (lane, at))
    }

    fn set(&mut self, now: Time, address: SocketAddr, lane: usize) {
        self.0.retain(|(known, ..)| *known != address);
        if self.0.len() == MAX_ADDRESSES {
            self.0.remove(0);
        }
        self.0.push((address, lane, now));
    }
}

/// The lanes of a sending relay. Cameras share the first, unless two use one SSRC, whose numbers would then collide.
#[derive(Debug, Default)]
pub struct CameraLanes {
    lanes: Vec<Streams>,
    moved: Addresses,
}

impl CameraLanes {
    /// The index of a datagram's lane. It is at most one more than any before it.
    pub fn route(&mut self, now: Time, from: SocketAddr, datagram: &[u8]) -> usize {
        let mut lane = self.moved.get(now, from).map_or(0, |(lane, _)| lane);
        if let Some(rtp) = Rtp::parse(datagram) {
            let collides = |streams: &Streams| {
                streams.get(&rtp).is_some_and(|newest| {
                    newest.from != from
                        && now - newest.at < SILENCE
                        && !newest.is_followed_by(&rtp, LONGEST_WIRED_GAP)
                })
            };
            if self.lanes.get(lane).is_some_and(collides) {
                let free = self.lanes.iter().position(|streams| !collides(streams));
                lane = free.unwrap_or(self.lanes.len().min(MAX_LANES - 1));
                self.moved.set(now, from, lane);
            }
            if lane == self.lanes.len() {
                self.lanes.push(Streams::default());
            }
            self.lanes[lane].note(now, from, &rtp);
        }
        if lane > 0 {
            self.moved.set(now, from, lane);
        }
        lane
    }
}

#[derive(Debug, Default)]
struct SenderLane {
    address: Option<SocketAddr>,
    /// The tunnel that its receiver takes. Its paths have other addresses.
    session: Option<u64>,
    /// Its sender's session outside envelopes. A further path may be heard before the first has brought any.
    bare_session: Option<u32>,
    last_media: Option<Time>,
    streams: Streams,
}

/// The lanes of a receiving relay. Each sending agent has a session of its own, so each gets one.
#[derive(Debug)]
pub struct SenderLanes {
    lanes: Vec<SenderLane>,
    /// The addresses that a lane has moved away from. One that goes on sending was a second sender all along.
    displaced: Addresses,
}

impl Default for SenderLanes {
    fn default() -> Self {
        Self { lanes: alloc::vec![SenderLane::default()], displaced: Addresses::default() }
    }
}

impl SenderLanes {
    /// The index of a datagram's lane. It is at most one more than any before it.
    pub fn route(&mut self, now: Time, from: SocketAddr, datagram: &[u8]) -> usize {
        let own = self.lanes.iter().position(|lane| lane.address == Some(from));
        if let Some(header) = EnvelopeHeader::read(datagram) {
            let taken = self.lanes.iter().position(|lane| lane.session == Some(header.session));
            let met = || self.lanes.iter().position(|lane| lane.bare_session == Some(header.bare_session()));
            let Some(index) = taken.or_else(met) else {
                let unmet = || self.unmet().filter(|_| header.path != PathId::PRIMARY);
                return own.or_else(unmet).unwrap_or_else(|| self.free_lane(now));
            };
            self.lanes[index].last_media = Some(now);
            return index;
        }
        if is_own_packet(datagram) {
            // It may come from another port than the media, but it starts no lane.
            return own.or_else(|| self.on_same_host(from)).unwrap_or_else(|| self.busiest());
        }
        let rtp = Rtp::parse(datagram);
        let index = own.unwrap_or_else(|| self.lane_for_newcomer(now, from, rtp.as_ref()));
        let lane = &mut self.lanes[index];
        lane.address.get_or_insert(from);
        lane.last_media = Some(now);
        if let Some(rtp) = rtp {
            lane.streams.note(now, from, &rtp);
        }
        index
    }

    /// Takes note of the sender that a lane's receiver has accepted.
    pub fn follow(&mut self, now: Time, index: usize, receiver: &Receiver) {
        self.lanes[index].session = receiver.tunnel_session();
        self.lanes[index].bare_session = receiver.bare_session();
        let Some(upstream) = receiver.upstream().map(|upstream| upstream.remote) else { return };
        if let Some(former) = self.lanes[index].address.replace(upstream).filter(|&former| former != upstream)
        {
            self.displaced.set(now, former, index);
        }
    }

    fn lane_for_newcomer(&mut self, now: Time, from: SocketAddr, rtp: Option<&Rtp<'_>>) -> usize {
        let continued = match (self.displaced.get(now, from), rtp) {
            (Some((lane, left_at)), _) => (now - left_at < DRAIN_TIME).then_some(lane),
            (None, Some(rtp)) => self.lanes.iter().position(|lane| {
                // A NAT's new mapping may also carry a retransmission first.
                lane.streams.get(rtp).is_some_and(|newest| {
                    newest.is_followed_by(rtp, LONGEST_OUTAGE)
                        || Rtp::are_close(newest.sequence, rtp.sequence())
                })
            }),
            (None, None) => self.on_same_host(from),
        };
        continued.unwrap_or_else(|| self.free_lane(now))
    }

    fn free_lane(&mut self, now: Time) -> usize {
        let is_silent = |lane: &SenderLane| lane.last_media.is_none_or(|last| now - last >= SILENCE);
        self.lanes.iter().position(is_silent).unwrap_or_else(|| {
            if self.lanes.len() == MAX_LANES {
                return MAX_LANES - 1;
            }
            self.lanes.push(SenderLane::default());
            self.lanes.len() - 1
        })
    }

    /// A lane whose media comes from a sender that has not spoken yet, as on a first path with a long round trip.
    fn unmet(&self) -> Option<usize> {
        let is_unmet = |lane: &SenderLane| {
            lane.address.is_some() && lane.session.is_none() && lane.bare_session.is_none()
        };
        self.lanes.iter().rposition(is_unmet)
    }

    fn on_same_host(&self, from: SocketAddr) -> Option<usize> {
        let is_same =
            |&index: &usize| self.lanes[index].address.is_some_and(|address| address.ip() == from.ip());
        (0..self.lanes.len()).filter(is_same).max_by_key(|&index| self.lanes[index].last_media)
    }

    fn busiest(&self) -> usize {
        (0..self.lanes.len()).max_by_key(|&index| self.lanes[index].last_media).unwrap_or(0)
    }
}
