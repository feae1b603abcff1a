//! What a video's first packet looks like. A host's firewall rules can apply the same test.

const TS_SYNC: u8 = 0x47;
const TS_PACKET: usize = 188;

/// As [`may_be_video`], for a datagram of which only the start is known.
pub fn may_start_video(start: &[u8]) -> bool {
    may_be_video(start.get(..2 * TS_PACKET).unwrap_or(start))
}

/// Whether a datagram starts like RTP with a payload type that video uses (RFC 3551), or is whole packets of MPEG-TS.
pub fn may_be_video(datagram: &[u8]) -> bool {
    match *datagram {
        [0x80..=0xbf, kind, ..] => matches!(kind & 0x7f, 26..=34 | 96..=127),
        [TS_SYNC, ..] => {
            datagram.len().is_multiple_of(TS_PACKET)
                && datagram.get(TS_PACKET).is_none_or(|&next| next == TS_SYNC)
        }
        _ => false,
    }
}
