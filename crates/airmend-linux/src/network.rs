//! Interfaces, routes, neighbours and queueing disciplines, from rtnetlink.

use std::io;
use std::net::IpAddr;

use crate::netlink::{Attributes, Netlink, Request, word};

/// A link-layer address.
pub type Mac = [u8; 6];

const TCA_STATS2: u16 = 7;
const TCA_STATS_QUEUE: u16 = 3;
const ROOT_QDISC: u32 = u32::MAX;
const NDA_MASTER: u16 = 9;

/// A network interface.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    /// Its index.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// The largest IP packet that it carries.
    pub mtu: usize,
    /// The index of the bridge that it is a port of.
    pub bridge: Option<u32>,
}

/// Where packets to an address go first.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NextHop {
    pub interface: u32,
    /// The neighbour that they are handed to, once it is resolved.
    pub(crate) mac: Option<Mac>,
}

/// Asks the kernel about this network namespace.
#[derive(Debug)]
pub struct Network(Netlink);

fn family_and_octets(address: IpAddr) -> (u8, Vec<u8>) {
    match address.to_canonical() {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().into()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().into()),
    }
}

impl Network {
    /// Opens the connection. It needs no privilege.
    pub fn open() -> io::Result<Self> {
        Netlink::open(libc::NETLINK_ROUTE).map(Self)
    }

    /// All interfaces.
    pub fn interfaces(&mut self) -> io::Result<Vec<Interface>> {
        let mut all = Vec::new();
        let request = Request { kind: libc::RTM_GETLINK, header: &[0; 16], attributes: &[] };
        self.0.dump(request, |link| all.push(read_link(link)))?;
        Ok(all)
    }

    /// The index of the interface that packets to this address leave by.
    pub fn interface_towards(&mut self, to: IpAddr) -> io::Result<u32> {
        Ok(self.next_hop(to)?.interface)
    }

    pub(crate) fn next_hop(&mut self, to: IpAddr) -> io::Result<NextHop> {
        let (family, destination) = family_and_octets(to);
        // `rtmsg` and `ndmsg` both start with the family. The first goes on with the prefix length.
        let mut header = [0; 12];
        header[0] = family;
        header[1] = 8 * destination.len() as u8;
        let attributes = [(libc::RTA_DST, &destination[..])];
        let mut route = (0, None);
        let request = Request { kind: libc::RTM_GETROUTE, header: &header, attributes: &attributes };
        self.0.query(request, |reply| route = read_route(reply))?;
        let (interface, gateway) = route;
        let neighbour = gateway.unwrap_or(destination);

        header[1] = 0;
        let mut mac = None;
        let request = Request { kind: libc::RTM_GETNEIGH, header: &header, attributes: &[] };
        self.0.dump(request, |entry| mac = read_neighbour(entry, interface, &neighbour).or(mac))?;
        Ok(NextHop { interface, mac })
    }

    /// The port by which a hop's packets leave, if its interface is a bridge that has learnt its address.
    pub(crate) fn bridge_port(&mut self, hop: NextHop) -> Option<u32> {
        let mac = hop.mac?;
        let mut header = [0; 12];
        header[0] = libc::AF_BRIDGE as u8;
        let mut port = None;
        let request = Request { kind: libc::RTM_GETNEIGH, header: &header, attributes: &[] };
        self.0.dump(request, |entry| port = read_bridge_port(entry, hop.interface, mac).or(port)).ok()?;
        port
    }

    /// The packets waiting in each interface's root queueing discipline, by the interface's index.
    pub(crate) fn backlogs(&mut self) -> io::Result<Vec<(u32, u32)>> {
        let mut all = Vec::new();
        let request = Request { kind: libc::RTM_GETQDISC, header: &[0; 20], attributes: &[] };
        self.0.dump(request, |qdisc| all.extend(read_backlog(qdisc)))?;
        Ok(all)
    }
}

pub(crate) fn read_link(link: &[u8]) -> Interface {
    let attributes = Attributes::after(16, link);
    let master_kind =
        attributes.nested(libc::IFLA_LINKINFO).and_then(|info| info.text(libc::IFLA_INFO_SLAVE_KIND));
    Interface {
        index: word(link, 4).unwrap_or(0),
        name: attributes.text(libc::IFLA_IFNAME).unwrap_or_default(),
        mtu: attributes.u32(libc::IFLA_MTU).unwrap_or(1500) as usize,
        bridge: attributes.u32(libc::IFLA_MASTER).filter(|_| master_kind.as_deref() == Some("bridge")),
    }
}

/// A route's interface and gateway.
pub(crate) fn read_route(route: &[u8]) -> (u32, Option<Vec<u8>>) {
    let attributes = Attributes::after(12, route);
    (attributes.u32(libc::RTA_OIF).unwrap_or(0), attributes.get(libc::RTA_GATEWAY).map(Vec::from))
}

/// A neighbour's link-layer address, if it is the one with this IP address on this interface.
pub(crate) fn read_neighbour(neighbour: &[u8], interface: u32, ip: &[u8]) -> Option<Mac> {
    let attributes = Attributes::after(12, neighbour);
    let is_wanted = word(neighbour, 4) == Some(interface) && attributes.get(libc::NDA_DST) == Some(ip);
    attributes.get(libc::NDA_LLADDR).filter(|_| is_wanted)?.try_into().ok()
}

/// The port of a forwarding entry, if it is this bridge's for this address.
pub(crate) fn read_bridge_port(entry: &[u8], bridge: u32, mac: Mac) -> Option<u32> {
    let attributes = Attributes::after(12, entry);
    let is_wanted =
        attributes.u32(NDA_MASTER) == Some(bridge) && attributes.get(libc::NDA_LLADDR) == Some(&mac);
    word(entry, 4).filter(|_| is_wanted)
}

/// The interface and the waiting packets of a root queueing discipline.
pub(crate) fn read_backlog(qdisc: &[u8]) -> Option<(u32, u32)> {
    let packets = Attributes::after(20, qdisc).nested(TCA_STATS2)?.u32(TCA_STATS_QUEUE);
    word(qdisc, 4).zip(packets).filter(|_| word(qdisc, 12) == Some(ROOT_QDISC))
}
