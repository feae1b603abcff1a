//! Orders as RTCP feedback. Encoders differ in which messages they know, so each order is given in two.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use super::order::{ORDER_TIMEOUT, Order, Transport};
use crate::service::fresh_seed;

/// Each message's packet type, and its count or format: RFC 3550, sections 6.4.2 and 6.5; RFC 4585, section 6.3.1;
/// RFC 5104, sections 4.2.1 and 4.3.1; and draft-alvestrand-rmcat-remb-03, section 2.2.
const EMPTY_RECEIVER_REPORT: (u8, u8) = (201, 0);
const SDES: (u8, u8) = (202, 1);
const PLI: (u8, u8) = (206, 1);
const TMMBR: (u8, u8) = (205, 3);
const FIR: (u8, u8) = (206, 4);
const REMB: (u8, u8) = (206, 15);

const CNAME_ITEM: u8 = 1;
const TMMBR_MANTISSA_BITS: u32 = 17;
const TMMBR_OVERHEAD_BITS: u32 = 9;
const REMB_MANTISSA_BITS: u32 = 18;

/// Our rates count UDP payload, so the overhead that TMMBR reports within them is RTP's fixed header.
const RTP_HEADER_BYTES: u32 = 12;

/// Our part in the camera's RTP session: a receiver that only gives feedback.
pub(super) struct FeedbackWriter {
    ssrc: u32,
    cname: String,
    fir_sequence: u8,
}

impl FeedbackWriter {
    pub fn new() -> Self {
        let seed = fresh_seed();
        Self { ssrc: seed as u32, cname: format!("airmend-{:08x}", seed >> 32), fir_sequence: 0 }
    }

    /// A minimal compound packet (RFC 4585, section 3.1). A stream that is not RTP is named by an SSRC of zero.
    pub fn write(&mut self, order: Order, media_ssrc: Option<u32>) -> Vec<u8> {
        let mut packet = Vec::new();
        self.append(&mut packet, EMPTY_RECEIVER_REPORT, &[]);
        // A null ends the list of items.
        let items = [&[CNAME_ITEM, self.cname.len() as u8], self.cname.as_bytes(), &[0]].concat();
        self.append(&mut packet, SDES, &items);

        let overhead = media_ssrc.map_or(0, |_| RTP_HEADER_BYTES);
        let media_ssrc = media_ssrc.unwrap_or(0);
        // All but PLI leave the header's media SSRC at zero, and name the stream further on.
        match order {
            Order::Bitrate(rate) => {
                let one_ssrc_and_rate = 1 << 24 | exponent_and_mantissa(rate, REMB_MANTISSA_BITS);
                let remb = [0, u32::from_be_bytes(*b"REMB"), one_ssrc_and_rate, media_ssrc];
                self.append(&mut packet, REMB, &words(&remb));
                let limit =
                    exponent_and_mantissa(rate, TMMBR_MANTISSA_BITS) << TMMBR_OVERHEAD_BITS | overhead;
                self.append(&mut packet, TMMBR, &words(&[0, media_ssrc, limit]));
            }
            Order::KeyFrame => {
                // Each is a new command. We sit beside the encoder, so we have seen that the last brought nothing.
                self.fir_sequence = self.fir_sequence.wrapping_add(1);
                self.append(&mut packet, PLI, &words(&[media_ssrc]));
                self.append(&mut packet, FIR, &words(&[0, media_ssrc, u32::from(self.fir_sequence) << 24]));
            }
        }
        packet
    }

    /// Appends the common header, our SSRC, and `body` with nulls up to a whole word.
    fn append(&self, packet: &mut Vec<u8>, (packet_type, format): (u8, u8), body: &[u8]) {
        const VERSION_2: u8 = 0x80;
        let words_after_header = 1 + body.len().div_ceil(4) as u16;
        packet.extend([VERSION_2 | format, packet_type]);
        packet.extend(words_after_header.to_be_bytes());
        packet.extend(self.ssrc.to_be_bytes());
        packet.extend(body);
        packet.resize(packet.len().next_multiple_of(4), 0);
    }
}

/// A rate as an exponent of six bits above a mantissa, rounded down.
fn exponent_and_mantissa(rate: u64, mantissa_bits: u32) -> u32 {
    let exponent = (u64::BITS - rate.leading_zeros()).saturating_sub(mantissa_bits);
    exponent << mantissa_bits | (rate >> exponent) as u32
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// RTCP to an address that the user has named.
pub(super) struct RtcpTransport {
    to: SocketAddr,
    writer: FeedbackWriter,
    /// It is connected, to hear of refusals. That needs a route, so it waits for the first order.
    socket: Option<UdpSocket>,
}

impl RtcpTransport {
    pub fn new(to: SocketAddr) -> Self {
        Self { to, writer: FeedbackWriter::new(), socket: None }
    }

    fn connect(&self) -> io::Result<UdpSocket> {
        let any: IpAddr =
            if self.to.is_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.set_write_timeout(Some(ORDER_TIMEOUT))?;
        socket.connect(self.to)?;
        Ok(socket)
    }
}

impl Transport for RtcpTransport {
    fn is_lossy(&self) -> bool {
        true
    }

    fn send(&mut self, order: Order, ssrc: Option<u32>) -> io::Result<()> {
        // After an error it connects again, as this host's address may have changed.
        let socket = self.socket.take().map_or_else(|| self.connect(), Ok)?;
        socket.send(&self.writer.write(order, ssrc))?;
        self.socket = Some(socket);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn writer() -> FeedbackWriter {
        FeedbackWriter { ssrc: 0x0102_0304, cname: "a".into(), fir_sequence: 255 }
    }

    /// An empty receiver report, and the CNAME.
    const START: [u32; 5] = [0x80c9_0001, 0x0102_0304, 0x81ca_0002, 0x0102_0304, 0x0101_6100];

    #[test]
    fn a_rate_is_remb_and_tmmbr() {
        // 1,000,000 is 250,000 << 2, and 125,000 << 3.
        let remb = [0x8fce_0005, 0x0102_0304, 0, 0x5245_4d42, 0x010b_d090, 0xaabb_ccdd];
        let tmmbr = [0x83cd_0004, 0x0102_0304, 0, 0xaabb_ccdd, 0x0fd0_900c];
        let packet = writer().write(Order::Bitrate(1_000_000), Some(0xaabb_ccdd));
        assert_eq!(packet, words(&[&START[..], &remb, &tmmbr].concat()));
    }

    #[test]
    fn a_key_frame_is_pli_and_fir_whose_number_wraps() {
        let mut writer = writer();
        for sequence in [0, 0x0100_0000] {
            let pli = [0x81ce_0002, 0x0102_0304, 0xaabb_ccdd];
            let fir = [0x84ce_0004, 0x0102_0304, 0, 0xaabb_ccdd, sequence];
            let packet = writer.write(Order::KeyFrame, Some(0xaabb_ccdd));
            assert_eq!(packet, words(&[&START[..], &pli, &fir].concat()));
        }
    }

    #[test]
    fn a_rate_is_never_rounded_up_and_keeps_its_precision() {
        for bits in [TMMBR_MANTISSA_BITS, REMB_MANTISSA_BITS] {
            for rate in [0, 1000, (1 << bits) - 1, 1 << bits, (1 << bits) + 1, 10_000_000_000, u64::MAX] {
                let field = exponent_and_mantissa(rate, bits);
                let read = u64::from(field % (1 << bits)) << (field >> bits);
                assert!(field >> bits < 64 && read <= rate && rate - read <= rate >> (bits - 1), "{rate}");
            }
        }
    }
}
