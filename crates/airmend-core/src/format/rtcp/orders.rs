//! Orders to an encoder, as RTCP feedback. Encoders differ in which messages they know, so each order is given in two.

use super::fields::{FULL_INTRA_REQUEST, PAYLOAD_FEEDBACK, PICTURE_LOSS, TRANSPORT_FEEDBACK};
use super::write::CompoundWriter;

/// Each message's packet type and format: RFC 4585, section 6.3.1; RFC 5104, sections 4.2.1 and 4.3.1; and
/// draft-alvestrand-rmcat-remb-03, section 2.2.
const PLI: (u8, u8) = (PAYLOAD_FEEDBACK, PICTURE_LOSS);
const TMMBR: (u8, u8) = (TRANSPORT_FEEDBACK, 3);
const FIR: (u8, u8) = (PAYLOAD_FEEDBACK, FULL_INTRA_REQUEST);
const REMB: (u8, u8) = (PAYLOAD_FEEDBACK, 15);

const TMMBR_MANTISSA_BITS: u32 = 17;
const TMMBR_OVERHEAD_BITS: u32 = 9;
const REMB_MANTISSA_BITS: u32 = 18;

/// Our rates count UDP payload, so the overhead that TMMBR reports within them is RTP's fixed header.
const RTP_HEADER_BYTES: u32 = 12;

/// A member of the camera's RTP session that only gives feedback, in minimal compound packets (RFC 4585, section 3.1).
///
/// A stream that is not RTP is named by an SSRC of zero. All messages but PLI leave the header's media SSRC at zero, and
/// name the stream further on.
#[derive(Debug)]
pub struct OrderWriter {
    writer: CompoundWriter,
    fir_sequence: u8,
}

impl OrderWriter {
    /// A member with this SSRC, which should be random.
    pub fn new(ssrc: u32) -> Self {
        Self { writer: CompoundWriter::new(ssrc), fir_sequence: 0 }
    }

    /// Asks for this many bits a second of UDP payload.
    pub fn bitrate(&mut self, rate: u64, media_ssrc: Option<u32>) -> &[u8] {
        let overhead = media_ssrc.map_or(0, |_| RTP_HEADER_BYTES);
        let media_ssrc = media_ssrc.unwrap_or(0);
        let one_ssrc_and_rate = 1 << 24 | exponent_and_mantissa(rate, REMB_MANTISSA_BITS);
        let limit = exponent_and_mantissa(rate, TMMBR_MANTISSA_BITS) << TMMBR_OVERHEAD_BITS | overhead;
        self.start();
        self.writer.feedback(REMB, [0, u32::from_be_bytes(*b"REMB"), one_ssrc_and_rate, media_ssrc]);
        self.writer.feedback(TMMBR, [0, media_ssrc, limit]);
        self.writer.bytes()
    }

    /// Asks for a key frame.
    pub fn key_frame(&mut self, media_ssrc: Option<u32>) -> &[u8] {
        let media_ssrc = media_ssrc.unwrap_or(0);
        // Each is a new command. We sit beside the encoder, so we have seen that the last brought nothing.
        self.fir_sequence = self.fir_sequence.wrapping_add(1);
        self.start();
        self.writer.feedback(PLI, [media_ssrc]);
        self.writer.feedback(FIR, [0, media_ssrc, u32::from(self.fir_sequence) << 24]);
        self.writer.bytes()
    }

    fn start(&mut self) {
        self.writer.start_receiver_report(&[]);
        self.writer.describe(None);
    }
}

/// A rate as an exponent of six bits above a mantissa, rounded down.
fn exponent_and_mantissa(rate: u64, mantissa_bits: u32) -> u32 {
    let exponent = (u64::BITS - rate.leading_zeros()).saturating_sub(mantissa_bits);
    exponent << mantissa_bits | (rate >> exponent) as u32
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    /// An empty receiver report and the CNAME, and then these words.
    fn compound(messages: &[&[u32]]) -> Vec<u8> {
        let bytes = |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
        let start = bytes(&[0x80c9_0001, 0x0102_0304, 0x81ca_0006, 0x0102_0304]);
        [&start[..], b"\x01\x10airmend-01020304\0\0", &bytes(&messages.concat())].concat()
    }

    #[test]
    fn a_rate_is_remb_and_tmmbr() {
        // 1,000,000 is 250,000 << 2, and 125,000 << 3.
        let remb = [0x8fce_0005, 0x0102_0304, 0, 0x5245_4d42, 0x010b_d090, 0xaabb_ccdd];
        let tmmbr = [0x83cd_0004, 0x0102_0304, 0, 0xaabb_ccdd, 0x0fd0_900c];
        assert_eq!(
            OrderWriter::new(0x0102_0304).bitrate(1_000_000, Some(0xaabb_ccdd)),
            compound(&[&remb, &tmmbr])
        );
    }

    #[test]
    fn a_key_frame_is_pli_and_fir_whose_number_wraps() {
        let mut writer = OrderWriter { fir_sequence: 255, ..OrderWriter::new(0x0102_0304) };
        for sequence in [0, 0x0100_0000] {
            let pli = [0x81ce_0002, 0x0102_0304, 0xaabb_ccdd];
            let fir = [0x84ce_0004, 0x0102_0304, 0, 0xaabb_ccdd, sequence];
            assert_eq!(writer.key_frame(Some(0xaabb_ccdd)), compound(&[&pli, &fir]));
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
