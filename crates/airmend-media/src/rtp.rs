//! A borrowed view of an RTP packet (RFC 3550, section 5.1).

use alloc::vec::Vec;

const FIXED_HEADER: usize = 12;

/// The ticks in a second of video's clock, in RTP (RFC 3551, section 5) and in MPEG-TS alike.
pub(crate) const VIDEO_CLOCK: u32 = 90_000;

/// Whether a datagram starts with an RTCP packet (RFC 3550, section 6.4; RFC 4585; RFC 3611).
pub fn is_rtcp(datagram: &[u8]) -> bool {
    let [first, 200..=207, high, low, ..] = *datagram else { return false };
    first >> 6 == 2 && 4 * (usize::from(u16::from_be_bytes([high, low])) + 1) <= datagram.len()
}

/// A datagram whose RTP header is well formed.
///
/// One random datagram in a few passes this check, so only a run of packets proves a stream.
#[derive(Clone, Copy, Debug)]
pub struct Rtp<'a> {
    header: &'a [u8; FIXED_HEADER],
    /// The payload and its padding.
    body: &'a [u8],
}

impl<'a> Rtp<'a> {
    /// Checks the version and the lengths. RTCP on the same port is refused by its type (RFC 5761, section 4).
    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (header, rest) = datagram.split_first_chunk::<FIXED_HEADER>()?;
        if header[0] >> 6 != 2 || (192..=223).contains(&header[1]) {
            return None;
        }
        let mut body = rest.get(4 * usize::from(header[0] & 0x0f)..)?;
        if header[0] & 0x10 != 0 {
            let (&[_, _, high, low], extension) = body.split_first_chunk()?;
            body = extension.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        Some(Self { header, body })
    }

    /// The marker bit, which video senders set on the last packet of a frame.
    #[inline]
    pub fn marker(&self) -> bool {
        self.header[1] & 0x80 != 0
    }

    /// The payload type.
    #[inline]
    pub fn payload_type(&self) -> u8 {
        self.header[1] & 0x7f
    }

    /// The sequence number.
    #[inline]
    pub fn sequence(&self) -> u16 {
        u16::from_be_bytes([self.header[2], self.header[3]])
    }

    /// Whether two sequence numbers can be neighbours in one stream.
    #[inline]
    pub fn are_close(a: u16, b: u16) -> bool {
        (1..=64).contains(&(a.wrapping_sub(b) as i16).unsigned_abs())
    }

    /// The timestamp, in the payload's own clock.
    #[inline]
    pub fn timestamp(&self) -> u32 {
        self.word(4)
    }

    /// The synchronisation source.
    #[inline]
    pub fn ssrc(&self) -> u32 {
        self.word(8)
    }

    /// The payload without padding. SRTP encrypts the padding's length, so a length that does not fit is ignored.
    #[inline]
    pub fn payload(&self) -> &'a [u8] {
        let padding = if self.header[0] & 0x20 == 0 { 0 } else { self.body.last().copied().unwrap_or(0) };
        &self.body[..self.body.len().checked_sub(padding.into()).unwrap_or(self.body.len())]
    }

    pub(crate) fn has_padding(&self) -> bool {
        self.payload().len() < self.body.len()
    }

    /// Appends its header for a new payload, so without the marker and the padding. `datagram` is what was parsed.
    pub(crate) fn write_header(&self, datagram: &[u8], out: &mut Vec<u8>) {
        out.extend_from_slice(&[self.header[0] & !0x20, self.payload_type()]);
        out.extend_from_slice(&datagram[2..datagram.len() - self.body.len()]);
    }

    #[inline]
    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes([self.header[at], self.header[at + 1], self.header[at + 2], self.header[at + 3]])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_payload_behind_csrcs_and_an_extension_and_before_padding() {
        let packet = b"\xb1\xe0\x12\x34\0\0\0\x09\0\0\0\x07csrc\xbe\xde\0\x01ext.video\0\0\x03";
        let rtp = Rtp::parse(packet).unwrap();
        assert_eq!((rtp.marker(), rtp.payload_type(), rtp.sequence()), (true, 96, 0x1234));
        assert_eq!((rtp.timestamp(), rtp.ssrc(), rtp.payload()), (9, 7, &b"video"[..]));
        for cut in 0..24 {
            assert!(Rtp::parse(&packet[..cut]).is_none(), "{cut} bytes");
        }
    }

    #[test]
    fn rtcp_is_not_rtp() {
        assert!(Rtp::parse(b"\x80\xc8\0\x06ssrc and the rest of a sender report").is_none());
    }
}
