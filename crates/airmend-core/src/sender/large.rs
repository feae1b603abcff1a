//! Datagrams that do not fit one packet. They are repaired piece by piece, so that the cost follows the pieces lost.

use airmend_media::IpFragment;

use super::{Sender, SenderInput};
use crate::fec::{LARGEST_PROTECTED, SharedMedia};
use crate::format::encoder::PeerFormat;
use crate::io::{Datagram, TransmitKind, Verdict};
use crate::time::Time;
use crate::wire::{cut, is_own_packet};

/// A piece leaves this much of the MTU to the headers of IP, an envelope and an agent packet, so that one packet repairs it.
const HEADER_ROOM: usize = 200;

impl Sender {
    /// Whether it would send this datagram in pieces. It must then be given it before it has left.
    pub fn cuts(&self, datagram: &[u8]) -> bool {
        datagram.len() > LARGEST_PROTECTED && self.estimate().joins_pieces && !is_own_packet(datagram)
    }

    pub(super) fn send_in_pieces(&mut self, now: Time, channel: u8, media: Datagram<'_>) -> Verdict {
        self.cut_number = self.cut_number.wrapping_add(1);
        cut(media.bytes, self.cut_number, self.config.mtu - HEADER_ROOM, |bytes| {
            let piece = Datagram { bytes, ..media };
            if self.handle(now, SenderInput::SharedMedia(&SharedMedia::new(channel.into(), piece)))
                == Verdict::Forward
            {
                self.transmitter.queue.push_in(channel, TransmitKind::Media, piece);
            }
        });
        Verdict::Consumed
    }

    /// Tells it that it is on an interface, where it observes IP fragments.
    pub(crate) fn observe_fragments(&mut self) {
        self.numbers_fragments = matches!(self.format, PeerFormat::Native);
    }

    /// Whether this is a fragment that no repair could help.
    pub(super) fn is_useless_fragment(&self, datagram: &[u8]) -> bool {
        IpFragment::parse(datagram).is_some() && (!self.numbers_fragments || self.estimate().misses_fragments)
    }
}
