//! The IP fragments of UDP datagrams, to and from the form in which agents repair them.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use airmend_media::IpFragment;
use etherparse::{IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header};

use super::packet::{Ends, IpFields, UdpPacket, traffic_class};

/// So many fragmented datagrams are remembered, whether or not they are ever complete.
const REMEMBERED: usize = 512;

/// A datagram has no more fragments than this at the least MTU.
const MOST_FRAGMENTS: usize = 128;

/// One's complement sums are sums modulo this.
const MODULUS: u32 = 0xffff;

#[derive(Debug)]
struct Fragmented {
    hosts: [IpAddr; 2],
    id: u32,
    ports: Option<[u16; 2]>,
    /// The offsets of the fragments that came while its ports were not known.
    passed: Vec<u16>,
}

/// Knows which flow a fragment belongs to, which only a datagram's first one says.
#[derive(Debug, Default)]
pub(crate) struct Fragments(VecDeque<Fragmented>);

impl Fragments {
    /// Reads an IP packet into `buffer`, if it is a fragment of UDP whose flow is known.
    pub fn read<'a>(&mut self, packet: &[u8], buffer: &'a mut Vec<u8>) -> Option<UdpPacket<'a>> {
        let (hosts, hops, fragment) = parse(packet)?;
        let header = fragment.bytes.first_chunk::<8>().filter(|_| fragment.offset == 0);
        let named_ports =
            header.map(|header| [0, 2].map(|at| u16::from_be_bytes([header[at], header[at + 1]])));
        let datagram = self.entry(hosts, fragment.id, named_ports);
        let Some(ports) = datagram.ports else {
            datagram.passed.extend((datagram.passed.len() < MOST_FRAGMENTS).then_some(fragment.offset));
            return None;
        };
        let ends = Ends { source: (hosts[0], ports[0]).into(), destination: (hosts[1], ports[1]).into() };
        fragment.write(buffer);
        let start = buffer.len() - fragment.bytes.len();
        if fragment.offset == 0 {
            rewrite_header(&mut buffer[start..], [0, 0], sum(ends));
        }
        Some(UdpPacket { ends, class: traffic_class(packet), hops, payload: buffer })
    }

    /// Whether a fragment has gone on unread. A second copy could outlive its datagram, and fill the kernel's memory for those.
    pub fn has_passed(&self, ends: Ends, fragment: &IpFragment<'_>) -> bool {
        let hosts = [ends.source.ip(), ends.destination.ip()];
        self.position(hosts, fragment.id).is_some_and(|index| self.0[index].passed.contains(&fragment.offset))
    }

    fn position(&self, hosts: [IpAddr; 2], id: u32) -> Option<usize> {
        self.0.iter().rposition(|known| (known.id, known.hosts) == (id, hosts))
    }

    fn entry(&mut self, hosts: [IpAddr; 2], id: u32, named_ports: Option<[u16; 2]>) -> &mut Fragmented {
        let index = self.position(hosts, id).unwrap_or_else(|| {
            let ports = named_ports.or_else(|| self.only_flow(hosts));
            if self.0.len() == REMEMBERED {
                self.0.pop_front();
            }
            self.0.push_back(Fragmented { hosts, id, ports, passed: Vec::new() });
            self.0.len() - 1
        });
        let datagram = &mut self.0[index];
        datagram.ports = named_ports.or(datagram.ports);
        datagram
    }

    /// Where a first fragment is lost, the others are taken for those of the one flow between these hosts that has any.
    fn only_flow(&self, hosts: [IpAddr; 2]) -> Option<[u16; 2]> {
        let mut flows = self.0.iter().filter(|known| known.hosts == hosts).filter_map(|known| known.ports);
        flows.next().filter(|&first| flows.all(|ports| ports == first))
    }
}

/// Writes the IP packet that a fragment stands for. `packet` gives its addresses, class and time to live.
pub(crate) fn write(
    packet: &UdpPacket<'_>,
    fragment: &IpFragment<'_>,
    fields: IpFields,
    out: &mut Vec<u8>,
) -> Option<()> {
    let &IpFragment { id, has_more, bytes, .. } = fragment;
    let offset = IpFragOffset::try_new(fragment.offset / 8).ok()?;
    out.clear();
    match packet.ip_header(fields)? {
        IpHeaders::Ipv4(header, _) => {
            let mut header = Ipv4Header {
                identification: id as u16,
                dont_fragment: false,
                more_fragments: has_more,
                fragment_offset: offset,
                ..header
            };
            header.set_payload_len(bytes.len()).ok()?;
            header.write(out).ok()?;
        }
        IpHeaders::Ipv6(header, _) => {
            let mut header = Ipv6Header { next_header: IpNumber::IPV6_FRAGMENTATION_HEADER, ..header };
            header.set_payload_length(Ipv6FragmentHeader::LEN + bytes.len()).ok()?;
            header.write(out).ok()?;
            Ipv6FragmentHeader::new(IpNumber::UDP, offset, has_more, id).write(out).ok()?;
        }
    }
    let start = out.len();
    out.extend_from_slice(bytes);
    if fragment.offset == 0 {
        let Ends { source, destination } = packet.ends;
        rewrite_header(&mut out[start..], [source.port(), destination.port()], MODULUS - sum(packet.ends));
    }
    Some(())
}

/// Its addresses, its time to live and its contents.
fn parse(packet: &[u8]) -> Option<([IpAddr; 2], u8, IpFragment<'_>)> {
    if let Ok((ip, rest)) = Ipv4Header::from_slice(packet) {
        let bytes = rest.get(..ip.payload_len().ok()?.into())?;
        let fragment = IpFragment {
            id: ip.identification.into(),
            offset: 8 * ip.fragment_offset.value(),
            has_more: ip.more_fragments,
            bytes,
        };
        let is_wanted = ip.protocol == IpNumber::UDP && ip.is_fragmenting_payload();
        return is_wanted.then_some(([ip.source.into(), ip.destination.into()], ip.time_to_live, fragment));
    }
    let (ip, rest) = Ipv6Header::from_slice(packet).ok()?;
    let rest = rest
        .get(..ip.payload_length.into())
        .filter(|_| ip.next_header == IpNumber::IPV6_FRAGMENTATION_HEADER)?;
    let (header, bytes) = Ipv6FragmentHeader::from_slice(rest).ok()?;
    let fragment = IpFragment {
        id: header.identification,
        offset: 8 * header.fragment_offset.value(),
        has_more: header.more_fragments,
        bytes,
    };
    let is_wanted = header.next_header == IpNumber::UDP && header.is_fragmenting_payload();
    is_wanted.then_some(([ip.source.into(), ip.destination.into()], ip.hop_limit, fragment))
}

/// Sets the ports of a UDP header, and adds to its checksum (RFC 1624). A NAT changes both, and the two agents must see one packet.
fn rewrite_header(datagram: &mut [u8], ports: [u16; 2], addend: u32) {
    let Some(header) = datagram.first_chunk_mut::<8>() else { return };
    header[..4].copy_from_slice(ports.map(u16::to_be_bytes).as_flattened());
    // Zero means that there is no checksum.
    if let checksum @ 1.. = u32::from(u16::from_be_bytes([header[6], header[7]])) {
        let moved = (checksum - 1 + addend) % MODULUS + 1;
        header[6..].copy_from_slice(&(moved as u16).to_be_bytes());
    }
}

/// What a flow's addresses and ports add to a checksum.
fn sum(ends: Ends) -> u32 {
    let of = |end: SocketAddr| {
        let bits = match end.ip() {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        (bits % u128::from(MODULUS)) as u32 + u32::from(end.port())
    };
    (of(ends.source) + of(ends.destination)) % MODULUS
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ends(source: &str, destination: &str) -> Ends {
        Ends { source: source.parse().unwrap(), destination: destination.parse().unwrap() }
    }

    /// The two IP packets of a datagram of 100 bytes, with the checksum that etherparse gives it.
    fn fragments(ends: Ends, id: u32) -> [Vec<u8>; 2] {
        let packet = UdpPacket { ends, class: 0x88, hops: 9, payload: &[7; 100] };
        let mut whole = Vec::new();
        packet.write(&mut whole).unwrap();
        let udp = &whole[whole.len() - 108..];
        [(0, &udp[..64]), (64, &udp[64..])].map(|(offset, bytes)| {
            let mut out = Vec::new();
            write(
                &packet,
                &IpFragment { id, offset, has_more: offset == 0, bytes },
                IpFields::default(),
                &mut out,
            )
            .unwrap();
            let start = out.len() - bytes.len();
            out[start..].copy_from_slice(bytes);
            out
        })
    }

    #[test]
    fn a_fragment_that_is_read_before_a_nat_is_written_as_it_would_be_behind_it() {
        for (before, behind) in [
            (ends("10.0.0.1:5000", "192.0.2.2:6000"), ends("198.51.100.9:61234", "192.0.2.2:6000")),
            (ends("[fd00::1]:5000", "[2001:db8::2]:6000"), ends("[2001:db8::ffff]:1", "[fd00::2]:65535")),
        ] {
            let (mut table, mut buffer, mut written) = (Fragments::default(), Vec::new(), Vec::new());
            for (sent, arrived) in fragments(before, 7).into_iter().zip(fragments(behind, 7)) {
                let read = table.read(&sent, &mut buffer).unwrap();
                assert_eq!((read.ends, read.class, read.hops), (before, 0x88, 9));
                let fragment = IpFragment::parse(read.payload).unwrap();
                write(&UdpPacket { ends: behind, ..read }, &fragment, IpFields::default(), &mut written)
                    .unwrap();
                assert_eq!(written, arrived);
            }
        }
    }

    #[test]
    fn a_fragment_without_its_first_belongs_to_the_only_flow_or_else_passes() {
        let (one, other) = (ends("10.0.0.1:1", "10.0.0.2:2"), ends("10.0.0.1:3", "10.0.0.2:4"));
        let (mut table, mut buffer) = (Fragments::default(), Vec::new());
        table.read(&fragments(one, 1)[0], &mut buffer);
        assert_eq!(table.read(&fragments(one, 2)[1], &mut buffer).unwrap().ends, one);
        table.read(&fragments(other, 3)[0], &mut buffer);
        assert_eq!(table.read(&fragments(one, 4)[1], &mut buffer), None);
        let has_passed =
            |id, offset| table.has_passed(one, &IpFragment { id, offset, has_more: false, bytes: &[] });
        assert_eq!([has_passed(4, 64), has_passed(4, 0), has_passed(2, 64)], [true, false, false]);
    }

    #[test]
    fn fragments_that_never_complete_cost_bounded_memory() {
        let (mut table, mut buffer) = (Fragments::default(), Vec::new());
        for count in 0..200_000 {
            table.read(&fragments(ends("10.0.0.1:1", "10.0.0.2:2"), count / 200)[1], &mut buffer);
        }
        assert_eq!(table.0.len(), REMEMBERED);
        assert!(table.0.iter().all(|datagram| datagram.passed.len() == MOST_FRAGMENTS));
    }
}
