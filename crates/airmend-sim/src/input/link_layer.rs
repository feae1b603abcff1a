//! Finds the IP packets in a captured frame.

/// tcpdump's `LINKTYPE` values.
mod link_type {
    pub const NULL: i32 = 0;
    pub const ETHERNET: i32 = 1;
    pub const PPP: i32 = 9;
    /// Old files have their own system's number for raw IP.
    pub const RAW_BSD: i32 = 12;
    pub const RAW_OPENBSD: i32 = 14;
    pub const PPP_HDLC: i32 = 50;
    pub const RAW: i32 = 101;
    pub const IEEE802_11: i32 = 105;
    pub const LOOP: i32 = 108;
    pub const LINUX_SLL: i32 = 113;
    pub const PRISM: i32 = 119;
    pub const RADIOTAP: i32 = 127;
    pub const PPI: i32 = 192;
    pub const IPV4: i32 = 228;
    pub const IPV6: i32 = 229;
    pub const LINUX_SLL2: i32 = 276;
}

mod ether_type {
    pub const IPV4: u16 = 0x0800;
    pub const IPV6: u16 = 0x86dd;
    pub const PPPOE_SESSION: u16 = 0x8864;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_MULTICAST: u16 = 0x8848;
    /// 802.1Q, 802.1ad, and the double tagging that came before it.
    pub const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
}

/// An LLC header for SNAP, without the last byte of its OUI, in which RFC 1042 and 802.1H differ.
const SNAP: [u8; 5] = [0xaa, 0xaa, 0x03, 0, 0];

/// Two addresses and a length, before each subframe of an A-MSDU.
const SUBFRAME_HEADER: usize = 14;

/// The packet number of CCMP or TKIP.
const CIPHER_HEADER: usize = 8;

pub(super) enum Unreadable {
    LinkType,
    /// An 802.11 data frame under WEP or WPA.
    Encrypted,
}

/// Hands each IP packet in the frame to `take`.
pub(super) fn unwrap(link: i32, frame: &[u8], take: &mut dyn FnMut(&[u8])) -> Result<(), Unreadable> {
    use link_type::*;

    let after = |len: usize| frame.get(len..).unwrap_or_default();
    let little_endian =
        |at: usize| after(at).first_chunk().map_or(usize::MAX, |&len| u16::from_le_bytes(len).into());
    // The high bits may give the length of a frame check sequence.
    let packet = match link & 0xffff {
        NULL | LOOP => Some(after(4)),
        ETHERNET => after_ether_type(after(12)),
        PPP | PPP_HDLC => ppp(frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame)),
        RAW | RAW_BSD | RAW_OPENBSD | IPV4 | IPV6 => Some(frame),
        LINUX_SLL => after_ether_type(after(14)),
        LINUX_SLL2 => {
            frame.first_chunk().and_then(|&kind| by_ether_type(u16::from_be_bytes(kind), after(20)))
        }
        IEEE802_11 => return wifi(frame, take),
        PRISM => return wifi(after(little_endian(4)), take),
        RADIOTAP => return wifi(after(little_endian(2)), take),
        // PPI names the link type that it wraps.
        PPI if little_endian(4) != PPI as usize => {
            return unwrap(little_endian(4) as i32, after(little_endian(2)), take);
        }
        _ => return Err(Unreadable::LinkType),
    };
    if let Some(packet) = packet {
        take(packet);
    }
    Ok(())
}

/// The IP packet in bytes that start with an EtherType.
fn after_ether_type(bytes: &[u8]) -> Option<&[u8]> {
    let (&kind, rest) = bytes.split_first_chunk()?;
    by_ether_type(u16::from_be_bytes(kind), rest)
}

fn by_ether_type(mut kind: u16, mut rest: &[u8]) -> Option<&[u8]> {
    use ether_type::*;

    while VLAN_TAGS.contains(&kind) {
        let (&[_, _, high, low], inner) = rest.split_first_chunk()?;
        kind = u16::from_be_bytes([high, low]);
        rest = inner;
    }
    match kind {
        IPV4 | IPV6 => Some(rest),
        PPPOE_SESSION => ppp(rest.get(6..)?),
        MPLS | MPLS_MULTICAST => {
            let (labels, _) = rest.as_chunks::<4>();
            let bottom_of_stack = labels.iter().position(|label| label[2] & 1 == 1)?;
            rest.get(4 * (bottom_of_stack + 1)..)
        }
        _ => None,
    }
}

/// Protocols 0x21 and 0x57 are IPv4 and IPv6. The field may be compressed to one byte (RFC 1661, section 6.5).
fn ppp(frame: &[u8]) -> Option<&[u8]> {
    match frame {
        [0, 0x21 | 0x57, packet @ ..] | [0x21 | 0x57, packet @ ..] => Some(packet),
        _ => None,
    }
}

/// IEEE 802.11, section 9.3.2.
fn wifi(frame: &[u8], take: &mut dyn FnMut(&[u8])) -> Result<(), Unreadable> {
    let [control, flags, ..] = *frame else { return Ok(()) };
    let has_data = control & 0x4c == 0x08;
    if !has_data {
        return Ok(());
    }
    let has_qos = control & 0x80 != 0;
    let has_four_addresses = flags & 3 == 3;
    let is_protected = flags & 0x40 != 0;
    let has_ht_control = flags & 0x80 != 0;

    let qos_offset: usize = if has_four_addresses { 30 } else { 24 };
    let header = match (has_qos, has_ht_control) {
        (false, _) => qos_offset,
        (true, false) => qos_offset + 2,
        (true, true) => qos_offset + 6,
    };
    let is_aggregate = has_qos && frame.get(qos_offset).is_some_and(|qos| qos & 0x80 != 0);
    // Some drivers pad the header to four bytes, and some decrypt a frame and leave its flag and its counter.
    for start in [header, header.next_multiple_of(4), header + CIPHER_HEADER] {
        let body = frame.get(start..).unwrap_or_default();
        let found = if is_aggregate { take_subframes(body, take) } else { take_snap(body, take) };
        if found {
            return Ok(());
        }
    }
    if is_protected { Err(Unreadable::Encrypted) } else { Ok(()) }
}

/// Returns whether there was an IP packet behind a SNAP header.
fn take_snap(body: &[u8], take: &mut dyn FnMut(&[u8])) -> bool {
    let Some(packet) = body.strip_prefix(&SNAP).and_then(|rest| after_ether_type(rest.get(1..)?)) else {
        return false;
    };
    take(packet);
    true
}

/// Returns whether any subframe of an A-MSDU held an IP packet.
fn take_subframes(mut body: &[u8], take: &mut dyn FnMut(&[u8])) -> bool {
    let mut found = false;
    while let Some((&[.., high, low], rest)) = body.split_first_chunk::<SUBFRAME_HEADER>() {
        let len = usize::from(u16::from_be_bytes([high, low]));
        found |= take_snap(rest.get(..len).unwrap_or(rest), take);
        body = body.get((SUBFRAME_HEADER + len).next_multiple_of(4)..).unwrap_or_default();
    }
    found
}
