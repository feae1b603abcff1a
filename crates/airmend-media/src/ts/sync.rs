//! Cuts datagrams into transport packets, which need not line up with them.
//!
//! ffmpeg, for one, fills each datagram to 1472 bytes unless it is told otherwise.

use arrayvec::ArrayVec;

pub(super) const PACKET: usize = 188;
pub(super) const SYNC_BYTE: u8 = 0x47;

/// A packet with DVB's Reed-Solomon parity behind it.
const MAX_STRIDE: usize = PACKET + 16;

/// Plain, with parity, and with the time code of M2TS in front.
const STRIDES: [usize; 3] = [PACKET, MAX_STRIDE, PACKET + 4];

fn repeats(datagram: &[u8], offset: usize, stride: usize) -> bool {
    datagram.iter().skip(offset).step_by(stride).all(|&byte| byte == SYNC_BYTE)
}

pub(super) fn fills(datagram: &[u8]) -> bool {
    // One sync byte alone is chance one time in 256, so a lone packet must also be a PAT.
    let is_telling = datagram.len() >= 2 * PACKET || matches!(datagram, [_, 0x40, 0, ..]);
    is_telling
        && STRIDES.iter().any(|&stride| datagram.len().is_multiple_of(stride) && repeats(datagram, 0, stride))
}

/// Whether a datagram is only tables and padding, which a multiplexer repeats. Unlike pictures and sound, each such
/// packet ends in stuffing.
pub fn is_ts_filler(datagram: &[u8]) -> bool {
    let (packets, rest) = datagram.as_chunks::<PACKET>();
    rest.is_empty() && packets.iter().all(|packet| matches!(packet, [SYNC_BYTE, .., a, b] if a == b))
}

pub(super) fn shows_in(datagram: &[u8]) -> bool {
    fills(datagram) || datagram.len() >= 5 * PACKET && find(datagram).is_some()
}

/// The offset and stride of the packets. With only one sync byte to go by, the datagram must start with it.
fn find(datagram: &[u8]) -> Option<(usize, usize)> {
    for (offset, &byte) in datagram.iter().take(MAX_STRIDE).enumerate() {
        if byte != SYNC_BYTE {
            continue;
        }
        for stride in STRIDES {
            let is_telling = offset == 0 || offset + stride < datagram.len();
            if offset < stride && is_telling && repeats(datagram, offset, stride) {
                return Some((offset, stride));
            }
        }
    }
    None
}

#[derive(Clone, Debug, Default)]
pub(super) struct Synchroniser {
    stride: Option<usize>,
    /// The start of a packet that the previous datagram left unfinished.
    carried: ArrayVec<u8, MAX_STRIDE>,
    /// Where the first packet that starts in the latest datagram does. Nothing if that was not transport packets.
    head: Option<usize>,
}

impl Synchroniser {
    /// Whether packets come without parity or time codes between them.
    pub fn is_plain(&self) -> bool {
        self.stride == Some(PACKET)
    }

    /// The bytes of the latest datagram before its whole packets, and after them.
    pub fn margins(&self) -> Option<(usize, usize)> {
        Some((self.head?, self.carried.len()))
    }

    pub fn split(&mut self, datagram: &[u8], take: &mut dyn FnMut(&[u8; PACKET])) {
        self.head = None;
        let expected = self.stride.map(|stride| ((stride - self.carried.len()) % stride, stride));
        let in_step = expected.filter(|&(offset, stride)| repeats(datagram, offset, stride));
        if in_step.is_none() {
            self.carried.clear();
        }
        let Some((offset, stride)) = in_step.or_else(|| find(datagram)) else { return };
        self.stride = Some(stride);

        let (tail, rest) = datagram.split_at(offset.min(datagram.len()));
        self.head = Some(tail.len());
        if !self.carried.is_empty() {
            self.carried.extend(tail.iter().copied());
            if self.carried.len() < stride {
                return;
            }
            if let Some(packet) = self.carried.first_chunk() {
                take(packet);
            }
            self.carried.clear();
        }
        let packets = rest.chunks_exact(stride);
        self.carried.extend(packets.remainder().iter().copied());
        for packet in packets.filter_map(<[u8]>::first_chunk) {
            take(packet);
        }
    }
}
