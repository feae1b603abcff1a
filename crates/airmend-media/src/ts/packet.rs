//! A borrowed view of a transport packet (ISO/IEC 13818-1, section 2.4.3.2).

use super::sync::PACKET;

/// Bits of the adaptation field control.
pub(super) const HAS_ADAPTATION: u8 = 0x20;
pub(super) const HAS_PAYLOAD: u8 = 0x10;

/// The `payload_unit_start_indicator`.
pub(super) const UNIT_START: u8 = 0x40;

/// Flags of the adaptation field.
const DISCONTINUITY: u8 = 0x80;
const HAS_PCR: u8 = 0x10;

#[derive(Clone, Copy)]
pub(super) struct Packet<'a>(pub &'a [u8; PACKET]);

impl<'a> Packet<'a> {
    pub fn pid(self) -> u16 {
        u16::from_be_bytes([self.0[1] & 0x1f, self.0[2]])
    }

    pub fn starts_unit(self) -> bool {
        self.0[1] & UNIT_START != 0
    }

    pub fn is_scrambled(self) -> bool {
        self.0[3] & 0xc0 != 0
    }

    pub fn counter(self) -> u8 {
        self.0[3] & 0x0f
    }

    /// Nothing if it has none, or is marked as damaged.
    pub fn payload(self) -> Option<&'a [u8]> {
        let is_damaged = self.0[1] & 0x80 != 0;
        if is_damaged || self.0[3] & HAS_PAYLOAD == 0 {
            None
        } else if self.0[3] & HAS_ADAPTATION == 0 {
            Some(&self.0[4..])
        } else {
            self.0.get(5 + usize::from(self.0[4])..)
        }
    }

    /// The flags and fields of an adaptation field that says only what this one does about the clock, if anything.
    pub fn clock_fields(self) -> Option<[u8; 7]> {
        let mut fields = *self.0[5..].first_chunk()?;
        fields[0] &= DISCONTINUITY | HAS_PCR;
        let has_fields = self.0[3] & HAS_ADAPTATION != 0 && usize::from(self.0[4]) >= fields.len();
        (has_fields && fields[0] & HAS_PCR != 0).then_some(fields)
    }
}

/// The elementary stream in the first payload of a PES packet (section 2.4.3.6).
pub(super) fn after_pes_header(payload: &[u8]) -> &[u8] {
    payload.get(8).and_then(|&len| payload.get(9 + usize::from(len)..)).unwrap_or_default()
}
