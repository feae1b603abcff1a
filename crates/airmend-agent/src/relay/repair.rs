//! `repair` between two addresses.

use std::net::SocketAddr;

use airmend_core::flows::{Delivery, Listener};
use airmend_core::{Format, Port, Receiver, Time, TransmitKind, Verdict};
use airmend_net::{Inbox, Multicast, Source, UdpPort};

use super::sockets::{Outlet, lane_name, listen_on};
use crate::config::{PortPlan, RepairConfig};
use crate::diagnosis::{Refusals, STOPPED, TooManySenders, Trend};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::service::{Service, fresh_seed, to_datagram, to_peer, to_received};
use crate::status::{Diagnosis, FlowStatus, PathStatus, PortCounts, Snapshot};

/// One sender's way to the player.
struct Lane {
    outlet: Outlet,
    /// The receiver's count of media packets, and when that last rose.
    received: u64,
    last_media: Option<Time>,
    trend: Trend,
    refusals: Refusals,
    log: FlowLog,
}

impl Lane {
    fn new(outlet: Outlet, name: String) -> Self {
        Self {
            outlet,
            received: 0,
            last_media: None,
            trend: Trend::default(),
            refusals: Refusals::default(),
            log: FlowLog::new(name),
        }
    }

    fn watch(&mut self, now: Time, receiver: &mut Receiver) {
        self.log.watch_receiver(now, receiver);
        let stats = receiver.stats();
        if std::mem::replace(&mut self.received, stats.received) != stats.received {
            self.last_media = Some(now);
        }
        self.trend.update(now, stats);
        self.refusals.update(now, &stats.rejected);
    }
}

/// The listener's lanes. Each is opened when it first has media.
struct Lanes {
    /// There is always a first.
    open: Vec<Lane>,
    multicast: Multicast,
    has_new: bool,
}

impl Lanes {
    /// The lane with this index, unless the host has no socket left for it.
    fn get(&mut self, now: Time, index: usize) -> Option<&mut Lane> {
        while self.open.len() <= index {
            let outlet = Outlet::open(self.open[0].outlet.to.address, &self.multicast);
            let outlet = outlet.inspect_err(|error| self.open[0].log.watch_sockets(now, error)).ok()?;
            let name = lane_name(self.open[0].log.name(), self.open.len());
            self.open.push(Lane::new(outlet, name));
            self.has_new = true;
        }
        self.open.get_mut(index)
    }

    /// The outlet of the lane with this index, or else the first lane's.
    fn outlet(&mut self, now: Time, index: usize) -> &mut Outlet {
        let index = if self.get(now, index).is_some() { index } else { 0 };
        &mut self.open[index].outlet
    }
}

pub(crate) struct RepairRelay {
    ingress: UdpPort,
    /// For agent packets, if they do not share the media's port. Or else those of a standard format.
    extra_ports: Vec<UdpPort>,
    extra_kind: Port,
    rtcp_to: Option<SocketAddr>,
    listener: Listener,
    lanes: Lanes,
    crowd: TooManySenders,
}

impl RepairRelay {
    pub fn open(config: &RepairConfig, listen: SocketAddr, to: SocketAddr) -> Result<Self, Error> {
        let multicast = config.multicast.resolve()?;
        let ingress = listen_on(listen, &multicast)?;
        let outlet = Outlet::open(to, &multicast)?;
        let listen = ingress.address();
        let ports = PortPlan::new(listen, config.receiver.format, config.repair_port)?;
        let mut receiver = config.receiver.clone();
        receiver.path = ports.path;
        receiver.ipv6 = listen.is_ipv6();

        receiver.waits_for_start = true;
        let name = outlet.name(listen);
        Ok(Self {
            extra_ports: ports
                .extra()
                .map(|address| listen_on(address, &multicast))
                .collect::<Result<_, _>>()?,
            extra_kind: if receiver.format == Format::Native { Port::Repair } else { Port::Parity },
            ingress,
            rtcp_to: config.rtcp_to,
            listener: Listener::new(receiver, listen, fresh_seed())?,
            lanes: Lanes { open: vec![Lane::new(outlet, name)], multicast, has_new: false },
            crowd: TooManySenders::default(),
        })
    }

    /// Hands the listener a batch of datagrams from the link.
    fn on_link(&mut self, now: Time, port: Port, inbox: &Inbox) {
        for received in inbox.iter() {
            match self.listener.handle(now, to_received(port, received)) {
                Delivery::Forward(lane) => self.lanes.outlet(now, lane).send_on(to_datagram(received)),
                Delivery::Consumed => {}
                Delivery::Drop => self.lanes.open[0].outlet.strays += 1,
            }
        }
    }

    /// From the player.
    fn read_replies(&mut self, now: Time, lane: usize, inbox: &mut Inbox) {
        let outlet = &mut self.lanes.open[lane].outlet;
        outlet.port.receive(inbox);
        for reply in inbox.iter() {
            let verdict = if outlet.is_downstream(reply.from) {
                self.listener.handle_reply(now, lane, to_datagram(reply))
            } else {
                Verdict::Drop
            };
            let upstream = self.listener.receiver(lane).upstream().map(to_peer);
            match verdict {
                Verdict::Forward => outlet.send_back(reply, &mut self.ingress, upstream),
                Verdict::Consumed => {}
                _ => outlet.strays += 1,
            }
        }
    }

    /// Sends all that the receivers have: media to the player, and feedback to the sending agents.
    fn transmit(&mut self, now: Time) {
        self.listener.poll(now, |lane, receiver| {
            let outlet = self.lanes.outlet(now, lane.unwrap_or(0));
            while let Some(transmit) = receiver.poll_transmit(now) {
                let Some(agent) = transmit.destination else {
                    outlet.send_on(transmit.datagram);
                    continue;
                };
                let repair_port =
                    self.extra_ports.first_mut().filter(|_| transmit.kind == TransmitKind::Feedback);
                let port = repair_port.unwrap_or(&mut self.ingress);
                let to = self.rtcp_to.map_or(to_peer(agent), Into::into);
                port.queue(transmit.datagram.bytes, transmit.datagram.class, to);
            }
            outlet.port.flush();
            if let Some(lane) = lane.and_then(|lane| self.lanes.get(now, lane)) {
                lane.watch(now, receiver);
            }
        });
        for port in self.extra_ports.iter_mut().chain([&mut self.ingress]) {
            port.flush();
        }

        let counts = self.counts(0);
        let log = &mut self.lanes.open[0].log;
        log.watch_ports(now, &counts);
        self.crowd.update(now, self.listener.refused(), log);
    }

    /// The ports that all lanes share count for the first.
    fn counts(&self, index: usize) -> PortCounts {
        let own = self.lanes.open[index].outlet.counts();
        if index > 0 {
            return own;
        }
        let all = own.and(self.extra_ports.iter().chain([&self.ingress]));
        PortCounts { strays: all.strays + self.listener.refused(), ..all }
    }
}

impl Service for RepairRelay {
    fn name(&self) -> &str {
        self.lanes.open[0].log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        Some(self.ingress.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let outlets = self.lanes.open.iter().map(|lane| &lane.outlet.port);
        [&self.ingress].into_iter().chain(&self.extra_ports).chain(outlets).map(|port| port as _).collect()
    }

    fn take_has_new_sources(&mut self) -> bool {
        std::mem::take(&mut self.lanes.has_new)
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        if let Some(lane) = source.checked_sub(1 + self.extra_ports.len()) {
            self.read_replies(now, lane, inbox);
        } else {
            // The media is always read first, or FEC would seem to overtake it.
            self.ingress.receive(inbox);
            self.on_link(now, Port::Media, inbox);
            if let Some(extra) = source.checked_sub(1) {
                self.extra_ports[extra].receive(inbox);
                self.on_link(now, self.extra_kind, inbox);
            }
        }
        self.transmit(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.listener.poll_timeout()
    }

    fn shutdown(&mut self, now: Time) {
        self.listener.shutdown(now);
        self.transmit(now);
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        let live = self
            .lanes
            .open
            .iter()
            .enumerate()
            .filter(|(_, lane)| lane.last_media.is_some_and(|last| now - last < STOPPED));
        let unheard = || {
            let next_step = if self.extra_ports.is_empty() {
                "have the camera send through 'airmend protect', before the link; the two may be swapped. If that runs \
                 with --iface or --repair-port, give this one its port, such as --repair-port 7460"
            } else {
                "run 'airmend protect' before the link with the same --repair-port, and let that port through"
            };
            Diagnosis::not_working("media comes, but no protect agent is heard", next_step)
        };
        let of_lanes = live
            .map(|(index, lane)| Diagnosis::of_receiver(self.listener.receiver(index), &lane.trend, unheard));
        let found = Diagnosis::gravest(self.crowd.diagnose(now).into_iter().chain(of_lanes));
        let refused = || self.lanes.open.iter().find_map(|lane| lane.refusals.diagnose(now));
        Some(found.or_else(refused).unwrap_or_else(|| {
            Diagnosis::not_working(
                format!("no media comes to port {}", self.ingress.address().port()),
                "see that the camera runs, that protect's --to names this port, and that the firewall lets it in",
            )
        }))
    }

    fn report(&self, now: Time, snapshot: &mut Snapshot) {
        for (index, lane) in self.lanes.open.iter().enumerate() {
            let receiver = self.listener.receiver(index);
            let status = FlowStatus::of_receiver(lane.log.name(), receiver).with_ports(&self.counts(index));
            let paths =
                receiver.paths(now).filter_map(|path| Some(PathStatus::new(peer_name(path.peer?), &path)));
            snapshot.flows.push(FlowStatus { paths: paths.collect(), ..status });
        }
    }
}

/// A socket of both families sees an IPv4 peer in its mapped form.
fn peer_name(peer: SocketAddr) -> String {
    SocketAddr::new(peer.ip().to_canonical(), peer.port()).to_string()
}
