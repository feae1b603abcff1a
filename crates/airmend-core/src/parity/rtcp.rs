//! The loss in a player's reception reports (RFC 3550, section 6.4).

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const BLOCK: usize = 24;

/// The share lost that a compound packet reports for this source.
pub fn reported_loss(mut compound: &[u8], ssrc: u32) -> Option<f64> {
    while let [first @ 0x80..=0xbf, kind, high, low, ..] = *compound {
        let (packet, rest) =
            compound.split_at_checked(4 * (usize::from(u16::from_be_bytes([high, low])) + 1))?;
        let blocks = match kind {
            SENDER_REPORT => packet.get(28..)?,
            RECEIVER_REPORT => packet.get(8..)?,
            _ => &[],
        };
        let mut blocks = blocks.chunks_exact(BLOCK).take((first & 0x1f).into());
        if let Some(block) = blocks.find(|block| block[..4] == ssrc.to_be_bytes()) {
            return Some(f64::from(block[4]) / 256.0);
        }
        compound = rest;
    }
    None
}
