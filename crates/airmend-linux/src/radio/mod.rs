//! What the radio knows about the way to each destination.

mod counters;
pub(crate) mod nl80211;

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use airmend_net::Route;

pub use self::counters::{CounterFault, Counters, Meter, Progress};
pub use self::nl80211::{Nl80211, Radio, Station};
use crate::network::{Mac, Network};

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

#[derive(Debug)]
struct Way {
    hop: (u32, Option<Mac>),
    mtu: Option<usize>,
    looked_up: Instant,
    meter: Meter,
}

/// Reads counters and queues. A driver may take long to answer, so use it on a thread of its own.
#[derive(Debug)]
pub struct Gauge {
    network: Network,
    wifi: Option<Nl80211>,
    /// The interface that the packets are known to leave by. It may be a port of the bridge that the route names.
    interface: Option<u32>,
    ways: HashMap<IpAddr, Way>,
    radios: (Vec<Radio>, Option<Instant>),
}

impl Gauge {
    /// A gauge for packets that leave by this interface, or by whichever their route names.
    pub fn open(interface: Option<u32>) -> io::Result<Self> {
        Ok(Self {
            network: Network::open()?,
            wifi: Nl80211::open().ok(),
            interface,
            ways: HashMap::new(),
            radios: (Vec::new(), None),
        })
    }

    /// One reading for each destination, in order. Those that are no longer named are forgotten.
    pub fn read(&mut self, destinations: &[IpAddr]) -> Vec<Reading> {
        let now = Instant::now();
        self.ways.retain(|address, _| destinations.contains(address));
        let has_group = destinations.iter().any(IpAddr::is_multicast);
        if let Some(wifi) =
            self.wifi.as_mut().filter(|_| has_group || self.radios.1.is_none_or(|at| now - at > ROUTE_LIFE))
        {
            self.radios = (wifi.radios().unwrap_or_default(), Some(now));
        }
        let radios =
            self.radios.0.iter().filter(|radio| self.interface.is_none_or(|index| index == radio.index));
        let stations: Vec<_> = radios
            .flat_map(|radio| {
                self.wifi
                    .as_mut()
                    .and_then(|wifi| wifi.stations(radio.index).ok())
                    .into_iter()
                    .flatten()
                    .map(move |station| (radio, station))
            })
            .collect();
        let backlogs = self.network.backlogs().unwrap_or_default();

        let read = |&address: &IpAddr| {
            let mut look_up = || self.network.next_hop(address).unwrap_or((0, None));
            let way = self.ways.entry(address).or_insert_with(|| Way {
                hop: look_up(),
                mtu: Route::mtu_to(address, self.interface),
                looked_up: now,
                meter: Meter::default(),
            });
            if now - way.looked_up > if way.hop.1.is_some() { ROUTE_LIFE } else { ROUTE_LIFE / 8 } {
                (way.hop, way.mtu, way.looked_up) = (look_up(), Route::mtu_to(address, self.interface), now);
            }
            let (interface, mac) = (self.interface.unwrap_or(way.hop.0), way.hop.1);
            // All that a client sends goes to its access point, multicast too.
            let found = stations.iter().find(|(radio, station)| {
                Some(station.mac) == mac && !address.is_multicast()
                    || radio.is_client && radio.index == interface
            });
            let group_queue = self
                .radios
                .0
                .iter()
                .find(|radio| radio.index == interface && address.is_multicast())
                .and_then(|radio| radio.group_queue);
            let measured = found.map(|(_, station)| way.meter.measure(station.counters));
            Reading {
                // Beyond the access point a group's packets go unacknowledged, which no counter here sees.
                progress: measured.and_then(Result::ok).filter(|_| !address.is_multicast()),
                fault: measured.and_then(Result::err),
                radio_queue: found.map_or(group_queue, |(_, station)| station.queue),
                qdisc_queue: backlogs
                    .iter()
                    .find(|&&(index, _)| index == interface)
                    .map(|&(_, packets)| packets),
                mtu: way.mtu,
            }
        };
        destinations.iter().map(read).collect()
    }
}
