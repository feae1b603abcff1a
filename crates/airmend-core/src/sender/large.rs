//! Datagrams that do not fit one packet. They are repaired piece by piece, so that the cost follows the pieces lost.
//!
//! A datagram that starts like one of ours, as those of a further pair of agents do, crosses in pieces too.

use alloc::vec::Vec;

use airmend_media::IpFragment;

use super::Sender;
use crate::config::{Format, PathKind};
use crate::fec::{LARGEST_PROTECTED, SharedMedia};
use crate::format::encoder::PeerFormat;
use crate::io::{Datagram, TransmitKind, Verdict};
use crate::time::Time;
use crate::wire::{Piece, cut, is_own_packet};

/// A piece leaves this much of the MTU to the headers of IP, an envelope and an agent packet, so that one packet repairs it.
const HEADER_ROOM: usize = 200;

#[derive(Debug, Default)]
pub(super) struct Large {
    /// Whether IP fragments count as media.
    pub numbers_fragments: bool,
    is_serving: bool,
    /// The number of the latest datagram that was cut into pieces.
    cut_number: u32,
    /// The latest fragmented datagram so far, from its UDP header on, and its identification.
    joined: (Vec<u8>, u32),
}

impl Large {
    /// A sender that restarts must not go on with the numbers of the one before.
    pub fn new(session: u32) -> Self {
        Self { cut_number: session, ..Self::default() }
    }
}

impl Sender {
    /// Whether it would send this datagram in pieces. It must then be given it before it has left.
    pub fn cuts(&self, datagram: &[u8]) -> bool {
        if !looks_like_ours(datagram) {
            return datagram.len() > LARGEST_PROTECTED && self.can_cut();
        }
        // It cannot wait for a relay's answer: the relay would take the datagram for ours, and so never see media to answer.
        let shares_port = self.config.path == PathKind::Shared && self.config.format == Format::Native;
        self.can_cut() || self.config.wraps_all() || shares_port
    }

    /// Whether it repairs datagrams of any size that it is given. A group may have members without an agent, who need them whole.
    pub fn can_cut(&self) -> bool {
        let path = self.estimate();
        self.large.is_serving || path.has_relay && !path.group && !self.large.numbers_fragments
    }

    /// Tells it that its receiver has called, as only a relay does.
    pub(crate) fn serve(&mut self) {
        self.large.is_serving = true;
    }

    pub(super) fn send_in_pieces(&mut self, now: Time, channel: u8, media: Datagram<'_>) -> Verdict {
        self.large.cut_number = self.large.cut_number.wrapping_add(1);
        cut(media.bytes, self.large.cut_number, self.config.mtu - HEADER_ROOM, |bytes| {
            let piece = Datagram { bytes, ..media };
            if self.take_media(now, piece, Some(&SharedMedia::new(channel.into(), piece))) == Verdict::Forward
            {
                self.transmitter.queue.push_in(channel, TransmitKind::Media, piece);
            }
        });
        Verdict::Consumed
    }

    /// Tells it that it is on an interface, where it observes IP fragments.
    pub(crate) fn observe_fragments(&mut self) {
        self.large.numbers_fragments = matches!(self.format, PeerFormat::Native);
    }

    /// Numbers what the receiver will see of a fragment: the fragment itself, its whole datagram, or nothing.
    pub(super) fn observe_fragment(&mut self, now: Time, media: Datagram<'_>, fragment: &IpFragment<'_>) {
        let path = self.estimate();
        if !self.large.numbers_fragments || path.misses_fragments && !path.has_relay {
            self.transmitter.stats.too_large += 1;
            return;
        }
        if !path.misses_fragments {
            return self.observe_media(now, media);
        }
        let (mut bytes, id) = core::mem::take(&mut self.large.joined);
        if id != fragment.id {
            bytes.clear();
        }
        if bytes.len() == usize::from(fragment.offset) {
            bytes.extend_from_slice(fragment.bytes);
            let whole = IpFragment { offset: 0, bytes: &bytes, ..*fragment };
            if let Some(bytes) = whole.payload_start().filter(|_| !fragment.has_more) {
                self.observe_media(now, Datagram { bytes, ..media });
            }
        }
        self.large.joined = (bytes, fragment.id);
    }
}

/// Whether a receiver would take a datagram for an agent packet, a piece or a fragment.
fn looks_like_ours(datagram: &[u8]) -> bool {
    is_own_packet(datagram) || Piece::parse(datagram).is_some() || IpFragment::parse(datagram).is_some()
}
