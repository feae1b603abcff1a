//! Writes the fixed header of RTP (RFC 3550, section 5.1).

use alloc::vec::Vec;

pub const RTP_HEADER: usize = 12;

pub fn sequence_of(rtp: &[u8]) -> u16 {
    u16::from_be_bytes([rtp[2], rtp[3]])
}

pub fn set_sequence(rtp: &mut [u8], sequence: u16) {
    rtp[2..4].copy_from_slice(&sequence.to_be_bytes());
}

/// What an RTP header of our own says.
#[derive(Clone, Copy, Debug)]
pub struct RtpHeader {
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl RtpHeader {
    pub fn write(self, packet: &mut Vec<u8>, flags: [u8; 2]) {
        packet.extend([0x80 | flags[0], flags[1] | self.payload_type]);
        packet.extend(self.sequence.to_be_bytes());
        packet.extend(self.timestamp.to_be_bytes());
        packet.extend(self.ssrc.to_be_bytes());
    }
}
