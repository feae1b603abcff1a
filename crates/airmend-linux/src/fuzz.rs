//! The readers of what the kernel says, without their sockets, and what must hold for each. Only `fuzz/` builds it.

use std::net::Ipv6Addr;

use crate::intercept::{UdpPacket, groups, owner, queue, tap};
use crate::netlink::{self, Attributes};
use crate::radio::{Meter, nl80211};
use crate::udp::control::{self, Control, Plain, RawAddress};
use crate::{Inbox, network};

/// A datagram from any netlink family, whose answers to request 1 go to every reader.
pub fn netlink(datagram: &[u8]) {
    let (mut meter, mut taken) = (Meter::default(), 0);
    let outcome = netlink::answers(datagram, 1, |payload| {
        taken += 16 + payload.len();
        let attributes = Attributes::after(4, payload);
        assert!(attributes.iter().map(|(_, value)| 4 + value.len()).sum::<usize>() <= payload.len());
        std::hint::black_box((
            (network::read_link(payload), network::read_route(payload), network::read_backlog(payload)),
            network::read_neighbour(payload, 0, &[0; 4]),
            (nl80211::read_family(attributes), nl80211::read_radio(attributes)),
        ));
        if let Some(Ok(step)) = nl80211::read_station(attributes).map(|it| meter.measure(it.counters)) {
            assert!(step.packets.max(step.retries).max(step.failed) < 1 << 24);
        }
    });
    assert!(taken <= datagram.len());
    if let Some(Err(error)) = outcome {
        assert!(error.raw_os_error() > Some(0));
    }
    queue::packets(datagram).filter_map(|(_, packet)| packet).for_each(survives_writing);
}

/// An IP packet.
pub fn packet(bytes: &[u8]) {
    let [checked, unchecked] = [true, false].map(|verify| UdpPacket::parse(bytes, verify));
    assert!(checked.is_none() || checked == unchecked);
    unchecked.into_iter().for_each(survives_writing);
}

fn survives_writing(packet: UdpPacket<'_>) {
    let mut bytes = Vec::new();
    packet.write(&mut bytes).unwrap();
    assert_eq!(UdpPacket::parse(&bytes, true), Some(packet));
}

/// What `recvmmsg` gives, to a tap and to a port: control messages, and bytes that also serve as the address.
pub fn received(inbox: &mut Inbox, messages: &[u8], bytes: &[u8]) {
    let mut control = Control::EMPTY;
    control.0.iter_mut().zip(messages).for_each(|(place, byte)| *place = *byte);

    let cut: Vec<_> = tap::datagrams(bytes, &control, messages.len()).map(|it| it.payload).collect();
    assert!(cut.len() == 1 || cut.iter().all(|payload| !payload.is_empty()));
    assert!(cut.windows(2).all(|pair| pair[0].as_ptr_range().end == pair[1].as_ptr()));

    let from = RawAddress::read(bytes).unwrap_or_else(Plain::zeroed);
    let address = control::from_raw(&from);
    assert_eq!(control::from_raw(&control::to_raw(address)), address);
    inbox.plant(bytes.len(), &from, &control, messages.len());
    assert_eq!(inbox.iter().map(|received| received.bytes.len()).sum::<usize>(), bytes.len());
}

/// A table of `/proc/net`.
pub fn table(text: &str) {
    let lines = text.lines().count();
    assert!(groups::ipv4_groups(text).count() < lines.max(1));
    assert!(owner::sockets_on(0x1388, text).count() <= lines);
    for (interface, group) in groups::ipv6_groups(text) {
        let std::net::IpAddr::V6(bits) = group else { panic!("{group} is not IPv6") };
        let line = format!("{interface} wlan0 {:032x} 1 0000000C 0", Ipv6Addr::to_bits(bits));
        assert!(groups::ipv6_groups(&line).eq([(interface, group)]));
    }
}
