//! Finds the IP packets in a captured frame. The numbers are tcpdump's `LINKTYPE` values.

const SNAP: [u8; 5] = [0xaa, 0xaa, 0x03, 0, 0];

pub(super) enum Unreadable {
    LinkType,
    /// An 802.11 data frame under WEP or WPA.
    Encrypted,
}

/// Hands each IP packet in the frame to `take`.
pub(super) fn unwrap(link_type: i32, frame: &[u8], take: &mut dyn FnMut(&[u8])) -> Result<(), Unreadable> {
    let after = |len: usize| frame.get(len..).unwrap_or_default();
    let little_endian =
        |at: usize| after(at).first_chunk().map_or(usize::MAX, |&len| u16::from_le_bytes(len).into());
    // The high bits may give the length of a frame check sequence.
    let packet = match link_type & 0xffff {
        0 | 108 => Some(after(4)),
        1 => typed(after(12)),
        9 | 50 => ppp(frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame)),
        12 | 14 | 101 | 228 | 229 => Some(frame),
        113 => typed(after(14)),
        276 => frame.first_chunk().and_then(|&ether_type| by_ether_type(ether_type, after(20))),
        105 => return wifi(frame, take),
        119 => return wifi(after(little_endian(4)), take),
        127 => return wifi(after(little_endian(2)), take),
        // PPI names the link type that it wraps.
        192 if little_endian(4) != 192 => {
            return unwrap(little_endian(4) as i32, after(little_endian(2)), take);
        }
        _ => return Err(Unreadable::LinkType),
    };
    packet.into_iter().for_each(take);
    Ok(())
}

/// What follows an EtherType at the start of `bytes`.
fn typed(bytes: &[u8]) -> Option<&[u8]> {
    let (&ether_type, rest) = bytes.split_first_chunk()?;
    by_ether_type(ether_type, rest)
}

fn by_ether_type(mut ether_type: [u8; 2], mut rest: &[u8]) -> Option<&[u8]> {
    // Any number of VLAN tags.
    while let [0x81 | 0x91, 0x00] | [0x88, 0xa8] = ether_type {
        (ether_type, rest) = (*rest.get(2..)?.first_chunk()?, rest.get(4..)?);
    }
    match u16::from_be_bytes(ether_type) {
        0x0800 | 0x86dd => Some(rest),
        0x8864 => ppp(rest.get(6..)?),
        0x8847 | 0x8848 => {
            rest.get(4 * (1 + rest.as_chunks::<4>().0.iter().position(|label| label[2] & 1 == 1)?)..)
        }
        _ => None,
    }
}

fn ppp(frame: &[u8]) -> Option<&[u8]> {
    let ([0, 0x21 | 0x57, packet @ ..] | [0x21 | 0x57, packet @ ..]) = frame else { return None };
    Some(packet)
}

/// IEEE 802.11, section 9.3.2.
fn wifi(frame: &[u8], take: &mut dyn FnMut(&[u8])) -> Result<(), Unreadable> {
    let [control, flags, ..] = *frame else { return Ok(()) };
    let (has_data, has_qos) = (control & 0x4c == 0x08, control & 0x80 != 0);
    if !has_data {
        return Ok(());
    }
    let addresses = if flags & 3 == 3 { 30 } else { 24 };
    let header = addresses + if has_qos { 2 + 4 * usize::from(flags >> 7) } else { 0 };
    let snap = |body: &'_ [u8], take: &mut dyn FnMut(&[u8])| {
        body.strip_prefix(&SNAP).and_then(|rest| typed(rest.get(1..)?)).map(take).is_some()
    };
    let is_aggregate = has_qos && frame.get(addresses).is_some_and(|qos| qos & 0x80 != 0);
    // Some drivers pad the header to four bytes, and some decrypt a frame and leave its flag and its counter.
    for start in [header, header.next_multiple_of(4), header + 8] {
        let mut body = frame.get(start..).unwrap_or_default();
        if !is_aggregate && snap(body, take) {
            return Ok(());
        }
        let mut found = false;
        while is_aggregate && let Some((&[.., high, low], rest)) = body.split_first_chunk::<14>() {
            let len = usize::from(u16::from_be_bytes([high, low]));
            found |= snap(rest.get(..len).unwrap_or(rest), take);
            body = body.get((14 + len).next_multiple_of(4)..).unwrap_or_default();
        }
        if found {
            return Ok(());
        }
    }
    if flags & 0x40 == 0 { Ok(()) } else { Err(Unreadable::Encrypted) }
}
