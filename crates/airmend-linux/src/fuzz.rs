//! The readers of what the kernel says, without their sockets, and what must hold for each. Only `fuzz/` builds it.

use std::net::Ipv6Addr;

use airmend_net::sys::control::Control;

use crate::intercept::{HostPolicy, IpFields, UdpPacket, fragments, groups, owner, queue, survey, tap};
use crate::netlink::{self, Attributes};
use crate::network;
use crate::radio::{Meter, nl80211};

/// A datagram from any netlink family, whose answers to request 1 go to every reader.
pub fn netlink(datagram: &[u8]) {
    let mut meter = Meter::default();
    let mut taken = 0;
    let outcome = netlink::answers(datagram, 1, |payload| {
        taken += 16 + payload.len();
        let attributes = Attributes::after(4, payload);
        assert!(attributes.iter().map(|(_, value)| 4 + value.len()).sum::<usize>() <= payload.len());
        std::hint::black_box((
            (network::read_link(payload), network::read_route(payload), network::read_backlog(payload)),
            network::read_neighbour(payload, 0, &[0; 4]),
            (network::read_bridge_port(payload, 0, [0; 6]), nl80211::read_mesh_path(attributes)),
            (netlink::read_family(attributes), nl80211::read_radio(attributes)),
        ));
        if let Some(Ok(step)) = nl80211::read_station(attributes).map(|it| meter.measure(it.counters)) {
            assert!(step.packets.max(step.retries).max(step.failed) < 1 << 24);
        }
    });
    assert!(taken <= datagram.len());
    if let Some(Err(error)) = outcome {
        assert!(error.raw_os_error() > Some(0));
    }
    for packet in queue::packets(datagram).filter_map(|(.., bytes)| UdpPacket::parse(bytes, true)) {
        survives_writing(packet);
    }
}

/// An IP packet.
pub fn packet(bytes: &[u8]) {
    std::hint::black_box(survey::read(bytes, bytes.len()));
    let [checked, unchecked] = [true, false].map(|verify| UdpPacket::parse(bytes, verify));
    assert!(checked.is_none() || checked == unchecked);
    if let Some(packet) = unchecked {
        survives_writing(packet);
    }
    let (mut table, mut first, mut second, mut written) =
        (fragments::Fragments::default(), Vec::new(), Vec::new(), Vec::new());
    if let Some(packet) = table.read(bytes, &mut first) {
        let fragment = airmend_media::IpFragment::parse(packet.payload).unwrap();
        fragments::write(&packet, &fragment, IpFields::default(), &mut written).unwrap();
        assert_eq!(table.read(&written, &mut second), Some(packet));
    }
}

fn survives_writing(packet: UdpPacket<'_>) {
    let mut bytes = Vec::new();
    packet.write(&mut bytes).unwrap();
    assert_eq!(UdpPacket::parse(&bytes, true), Some(packet));
}

/// What `recvmmsg` gives to a tap: control messages and a frame.
pub fn tapped(messages: &[u8], bytes: &[u8]) {
    let control = Control::holding(messages);
    let Some((bytes, segment)) = tap::read(bytes, &control, messages.len()) else { return };
    let Some(packet) = UdpPacket::parse(bytes, false) else { return };
    let cut: Vec<_> = tap::datagrams(packet, segment).map(|it| it.payload).collect();
    assert!(cut.len() == 1 || cut.iter().all(|payload| !payload.is_empty()));
    assert!(cut.windows(2).all(|pair| pair[0].as_ptr_range().end == pair[1].as_ptr()));
}

/// A table of `/proc/net`.
pub fn table(text: &str) {
    std::hint::black_box(HostPolicy::parse(text));
    let lines = text.lines().count();
    assert!(groups::ipv4_groups(text).count() < lines.max(1));
    assert!(owner::sockets_on(0x1388, text).count() <= lines);
    for (interface, group) in groups::ipv6_groups(text) {
        let std::net::IpAddr::V6(bits) = group else { panic!("{group} is not IPv6") };
        let line = format!("{interface} wlan0 {:032x} 1 0000000C 0", Ipv6Addr::to_bits(bits));
        assert!(groups::ipv6_groups(&line).eq([(interface, group)]));
    }
}
