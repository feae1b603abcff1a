//! What the radio knows about the way to each destination.

mod counters;
pub(crate) mod nl80211;

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use airmend_net::Route;

pub(crate) use self::counters::Meter;
pub use self::counters::{CounterFault, Counters, Progress};
pub use self::nl80211::{Nl80211, Radio, Station};
use crate::network::{Network, NextHop};

/// Routes and neighbours change seldom, and cost more to look up than counters do.
const ROUTE_LIFE: Duration = Duration::from_secs(2);

/// One look at the way to a destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    /// What the radio did for that station since the last look, if the way is a radio's and its counters are sound.
    pub progress: Option<Progress>,
    /// What is wrong with the counters, if anything.
    pub fault: Option<CounterFault>,
    /// The packets in the radio's queue for that station, or for groups.
    pub radio_queue: Option<u32>,
    /// The packets in the interface's queueing discipline.
    pub qdisc_queue: Option<u32>,
    /// The route's MTU, which falls when a router names a smaller one or the interface is changed.
    pub mtu: Option<usize>,
}

/// What is kept of the path to one destination.
#[derive(Debug, Default)]
struct Path {
    hop: NextHop,
    mtu: Option<usize>,
    looked_up: Option<Instant>,
    meter: Meter,
}

impl Path {
    fn is_stale(&self, now: Instant) -> bool {
        // A neighbour that is not resolved yet soon will be.
        let life = if self.hop.mac.is_some() { ROUTE_LIFE } else { ROUTE_LIFE / 8 };
        self.looked_up.is_none_or(|at| now - at > life)
    }
}

/// Reads counters and queues. A driver may take long to answer, so use it on a thread of its own.
#[derive(Debug)]
pub struct Gauge {
    network: Network,
    wifi: Option<Nl80211>,
    /// The interface that the packets are known to leave by. It may be a port of the bridge that the route names.
    interface: Option<u32>,
    paths: HashMap<IpAddr, Path>,
    radios: Vec<Radio>,
    radios_listed: Option<Instant>,
}

impl Gauge {
    /// A gauge for packets that leave by this interface, or by whichever their route names.
    pub fn open(interface: Option<u32>) -> io::Result<Self> {
        Ok(Self {
            network: Network::open()?,
            wifi: Nl80211::open().ok(),
            interface,
            paths: HashMap::new(),
            radios: Vec::new(),
            radios_listed: None,
        })
    }

    /// One reading for each destination, in order. Those that are no longer named are forgotten.
    pub fn read(&mut self, destinations: &[IpAddr]) -> Vec<Reading> {
        let now = Instant::now();
        self.paths.retain(|address, _| destinations.contains(address));
        self.list_radios(now, destinations.iter().any(IpAddr::is_multicast));
        for &address in destinations {
            if self.paths.get(&address).is_none_or(|path| path.is_stale(now)) {
                let hop = self.first_hop(address);
                let path = self.paths.entry(address).or_default();
                path.hop = hop;
                path.mtu = Route::mtu_to(address, self.interface);
                path.looked_up = Some(now);
            }
        }
        let stations = self.stations();
        let backlogs = self.network.backlogs().unwrap_or_default();

        let read = |&address: &IpAddr| {
            let path = self.paths.entry(address).or_default();
            let interface = path.hop.interface;
            let is_group = address.is_multicast();
            let radio = self.radios.iter().find(|radio| radio.index == interface);
            let peers = stations.get(&interface).map_or(&[][..], Vec::as_slice);
            let station = match peers {
                // All goes to that one, multicast too.
                [only] if radio.is_some_and(Radio::leads_past_its_peer) => Some(only),
                _ => peers.iter().find(|station| Some(station.mac) == path.hop.mac && !is_group),
            };
            let group_queue = radio.filter(|_| is_group).and_then(|radio| radio.group_queue);
            let measured = station.map(|station| path.meter.measure(station.counters));
            Reading {
                // Beyond the access point a group's packets go unacknowledged, which no counter here sees.
                progress: measured.and_then(Result::ok).filter(|_| !is_group),
                fault: measured.and_then(Result::err),
                radio_queue: station.map_or(group_queue, |station| station.queue),
                qdisc_queue: backlogs
                    .iter()
                    .find(|&&(index, _)| index == interface)
                    .map(|&(_, packets)| packets),
                mtu: path.mtu,
            }
        };
        destinations.iter().map(read).collect()
    }

    /// The interface that packets really leave by, below any bridge, and the station that takes them from there.
    fn first_hop(&mut self, address: IpAddr) -> NextHop {
        let mut hop = self.network.next_hop(address).unwrap_or_default();
        hop.interface = self.interface.unwrap_or(hop.interface);
        if !self.radios.is_empty() && self.radios.iter().all(|radio| radio.index != hop.interface) {
            hop.interface = self.network.bridge_port(hop).unwrap_or(hop.interface);
        }
        if let Some(wifi) = &mut self.wifi
            && self.radios.iter().any(|radio| radio.index == hop.interface && radio.is_mesh())
        {
            hop.mac = hop.mac.map(|host| wifi.mesh_next_hop(hop.interface, host));
        }
        hop
    }

    /// The queue for groups comes with the list, so with a group it is read each time.
    fn list_radios(&mut self, now: Instant, has_group: bool) {
        if let Some(wifi) = &mut self.wifi
            && (has_group || self.radios_listed.is_none_or(|at| now - at > ROUTE_LIFE))
        {
            self.radios = wifi.radios().unwrap_or_default();
            self.radios_listed = Some(now);
        }
    }

    /// The peers of each radio that packets leave by.
    fn stations(&mut self) -> HashMap<u32, Vec<Station>> {
        let Some(wifi) = &mut self.wifi else { return HashMap::new() };
        let is_used = |index: &u32| self.paths.values().any(|path| path.hop.interface == *index);
        let used = self.radios.iter().map(|radio| radio.index).filter(is_used);
        used.map(|index| (index, wifi.stations(index).unwrap_or_default())).collect()
    }
}
