//! Tells apart the cameras that send to one `protect` relay.
//!
//! Cameras share a flow, the first *lane*, so that one's sound and video are ranked together. But two that use one SSRC
//! need a lane each, or their numbers would collide.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use airmend_media::Rtp;
use arrayvec::ArrayVec;

use super::table::{ACTIVE_IDLE, MAX_FLOWS};
use crate::time::{Time, ms};
use crate::wire::MAX_RTP_STREAMS;

/// The most addresses whose lanes are remembered. A camera may send from a few.
const MAX_ADDRESSES: usize = 4 * MAX_FLOWS;

/// The newest packet of one RTP stream.
#[derive(Clone, Copy, Debug)]
struct Newest {
    ssrc: u32,
    sequence: u16,
    from: SocketAddr,
    at: Time,
}

impl Newest {
    /// Whether a packet of the same SSRC is another camera's. The very next number fits the stream whoever sends it,
    /// as when a NAT has moved the camera.
    fn collides_with(&self, other: &Self) -> bool {
        let is_live = other.at - self.at < CameraLanes::SILENCE;
        is_live && other.from != self.from && other.sequence != self.sequence.wrapping_add(1)
    }
}

#[derive(Debug, Default)]
struct Lane(ArrayVec<Newest, MAX_RTP_STREAMS>);

impl Lane {
    fn has_room_for(&self, packet: &Newest) -> bool {
        !self.0.iter().any(|known| known.ssrc == packet.ssrc && known.collides_with(packet))
    }

    fn note(&mut self, packet: Newest) {
        if let Some(known) = self.0.iter_mut().find(|known| known.ssrc == packet.ssrc) {
            *known = packet;
        } else if self.0.try_push(packet).is_err()
            && let Some(oldest) = self.0.iter_mut().min_by_key(|known| known.at)
        {
            *oldest = packet;
        }
    }
}

/// The lanes of a sending relay.
#[derive(Debug, Default)]
pub struct CameraLanes {
    lanes: Vec<Lane>,
    /// The addresses that have left the first lane, each with its lane and the time of its latest datagram.
    moved: BTreeMap<SocketAddr, (usize, Time)>,
}

impl CameraLanes {
    /// A camera that has been silent this long has gone. Cameras send at least two frames a second.
    pub const SILENCE: Duration = ms(500);

    /// The index of a datagram's lane, which is at most one more than any before it. Nothing if it would need more
    /// than [`MAX_FLOWS`].
    pub fn route(&mut self, now: Time, from: SocketAddr, datagram: &[u8]) -> Option<usize> {
        let usual =
            self.moved.get(&from).filter(|(_, at)| now - *at < ACTIVE_IDLE).map_or(0, |&(lane, _)| lane);
        let lane = match Rtp::parse(datagram) {
            Some(rtp) => {
                self.place(usual, Newest { ssrc: rtp.ssrc(), sequence: rtp.sequence(), from, at: now })?
            }
            None => usual,
        };
        if lane > 0 || usual > 0 {
            self.remember(now, from, lane);
        }
        Some(lane)
    }

    fn place(&mut self, usual: usize, packet: Newest) -> Option<usize> {
        let has_room = |index: &usize| self.lanes.get(*index).is_none_or(|lane| lane.has_room_for(&packet));
        let index = [usual].into_iter().chain(0..MAX_FLOWS).find(has_room)?;
        if index == self.lanes.len() {
            self.lanes.push(Lane::default());
        }
        self.lanes[index].note(packet);
        Some(index)
    }

    fn remember(&mut self, now: Time, from: SocketAddr, lane: usize) {
        self.moved.insert(from, (lane, now));
        if self.moved.len() > MAX_ADDRESSES
            && let Some((&stalest, _)) = self.moved.iter().min_by_key(|(_, (_, at))| *at)
        {
            self.moved.remove(&stalest);
        }
    }
}
