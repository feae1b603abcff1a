//! `repair` between two addresses.

use std::net::SocketAddr;

use airmend_core::flows::SenderLanes;
use airmend_core::{
    Format, PathKind, Port, Receiver, ReceiverConfig, ReceiverInput, Time, TransmitKind, Verdict,
};
use airmend_net::{Inbox, Multicast, Received, Source, UdpPort};

use super::sockets::{Outlet, lane_name, listen_on};
use crate::config::{PortPlan, RepairConfig};
use crate::diagnosis::{Refusals, STOPPED, Trend};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::service::{Service, fresh_seed, to_datagram, to_peer, to_received};
use crate::status::{Diagnosis, FlowStatus, PathStatus, PortCounts, Snapshot};

/// One sending agent's flow.
struct Lane {
    outlet: Outlet,
    receiver: Receiver,
    last_media: Option<Time>,
    trend: Trend,
    refusals: Refusals,
    log: FlowLog,
}

impl Lane {
    fn open(outlet: Outlet, config: &ReceiverConfig, name: String) -> Result<Self, Error> {
        let receiver = config.clone().build(fresh_seed())?;
        Ok(Self {
            outlet,
            receiver,
            last_media: None,
            trend: Trend::default(),
            refusals: Refusals::default(),
            log: FlowLog::new(name),
        })
    }

    fn handle(&mut self, now: Time, port: Port, received: Received<'_>) -> Verdict {
        let received_before = self.receiver.stats().received;
        let verdict = self.receiver.handle(now, ReceiverInput::Packet(to_received(port, received)));
        if verdict == Verdict::Forward {
            self.outlet.send_on(to_datagram(received));
        }
        if self.receiver.stats().received > received_before {
            self.last_media = Some(now);
        }
        self.refusals.update(now, &self.receiver.stats().rejected);
        verdict
    }
}

pub(crate) struct RepairRelay {
    ingress: UdpPort,
    /// For agent packets, if they do not share the media's port. Or else those of a standard format.
    extra_ports: Vec<UdpPort>,
    config: ReceiverConfig,
    multicast: Multicast,
    rtcp_to: Option<SocketAddr>,
    /// There is always a first.
    lanes: Vec<Lane>,
    router: SenderLanes,
    has_new_lane: bool,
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
        receiver.listen = Some(listen);
        receiver.waits_for_start = true;
        let name = outlet.name(listen);
        Ok(Self {
            extra_ports: ports
                .extra()
                .map(|address| listen_on(address, &multicast))
                .collect::<Result<_, _>>()?,
            lanes: vec![Lane::open(outlet, &receiver, name)?],
            ingress,
            config: receiver,
            rtcp_to: config.rtcp_to,
            multicast,
            router: SenderLanes::default(),
            has_new_lane: false,
        })
    }

    /// From the link, on the media's port.
    fn read_media(&mut self, now: Time, inbox: &mut Inbox) {
        self.ingress.receive(inbox);
        for received in inbox.iter() {
            self.handle(now, Port::Media, received);
        }
    }

    /// From the link, on one of the extra ports.
    fn read_extra(&mut self, now: Time, index: usize, inbox: &mut Inbox) {
        let port = if self.config.format == Format::Native { Port::Repair } else { Port::Parity };
        self.extra_ports[index].receive(inbox);
        for received in inbox.iter() {
            if self.config.path == PathKind::Group && self.lanes.len() > 1 {
                // Each receiver knows its own flow's packets by their name.
                for lane in &mut self.lanes {
                    lane.handle(now, port, received);
                }
            } else {
                self.handle(now, port, received);
            }
        }
    }

    fn handle(&mut self, now: Time, port: Port, received: Received<'_>) {
        let index = self.lane_for(now, port, received);
        let (earlier, rest) = self.lanes.split_at_mut(index);
        let [lane, later @ ..] = rest else { return };
        for other in earlier.iter().chain(&*later) {
            lane.receiver.share_port_with(now, &other.receiver);
        }
        let verdict = lane.handle(now, port, received);
        self.router.follow(now, index, &lane.receiver);
        if verdict == Verdict::Drop {
            self.lanes[0].outlet.strays += 1;
        }
    }

    fn lane_for(&mut self, now: Time, port: Port, received: Received<'_>) -> usize {
        // Standard parity comes from other ports than its media, and names no session. What cannot be media opens no lane.
        let may_be_media = port != Port::Repair && !self.config.encrypt;
        if self.config.format != Format::Native
            || !may_be_media && !airmend_core::is_own_packet(received.bytes)
        {
            return 0;
        }
        let index = self.router.route(now, received.from.address, received.bytes);
        if index == self.lanes.len()
            && let Err(error) = self.add_lane()
        {
            tracing::debug!("{}: {error}", self.name());
        }
        index.min(self.lanes.len() - 1)
    }

    fn add_lane(&mut self) -> Result<(), Error> {
        let outlet = Outlet::open(self.lanes[0].outlet.to.address, &self.multicast)?;
        let lane = Lane::open(outlet, &self.config, lane_name(self.name(), self.lanes.len()))?;
        self.lanes.push(lane);
        self.has_new_lane = true;
        Ok(())
    }

    /// From the player.
    fn read_replies(&mut self, now: Time, index: usize, inbox: &mut Inbox) {
        let Lane { outlet, receiver, .. } = &mut self.lanes[index];
        outlet.port.receive(inbox);
        for reply in inbox.iter() {
            let verdict = if outlet.is_downstream(reply.from) {
                receiver.handle(now, ReceiverInput::Reply(to_datagram(reply)))
            } else {
                Verdict::Drop
            };
            match verdict {
                Verdict::Forward => {
                    outlet.send_back(reply, &mut self.ingress, receiver.upstream().map(to_peer))
                }
                Verdict::Consumed => {}
                _ => outlet.strays += 1,
            }
        }
    }

    /// Sends all that the receivers have: media to the player, and feedback to the sending agents.
    fn transmit(&mut self, now: Time) {
        for Lane { outlet, receiver, trend, log, .. } in &mut self.lanes {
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
            log.watch_receiver(now, receiver);
            trend.update(now, receiver.stats());
        }
        for port in self.extra_ports.iter_mut().chain([&mut self.ingress]) {
            port.flush();
        }
        let counts = self.counts(0);
        self.lanes[0].log.watch_ports(now, &counts);
    }

    /// The ports that all lanes share count for the first.
    fn counts(&self, index: usize) -> PortCounts {
        let own = self.lanes[index].outlet.counts();
        if index == 0 { own.and(self.extra_ports.iter().chain([&self.ingress])) } else { own }
    }
}

impl Service for RepairRelay {
    fn name(&self) -> &str {
        self.lanes[0].log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        Some(self.ingress.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let outlets = self.lanes.iter().map(|lane| &lane.outlet.port);
        [&self.ingress].into_iter().chain(&self.extra_ports).chain(outlets).map(|port| port as _).collect()
    }

    fn take_has_new_sources(&mut self) -> bool {
        std::mem::take(&mut self.has_new_lane)
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        if let Some(lane) = source.checked_sub(1 + self.extra_ports.len()) {
            self.read_replies(now, lane, inbox);
        } else {
            // The media is always read first, or FEC would seem to overtake it.
            self.read_media(now, inbox);
            if let Some(extra) = source.checked_sub(1) {
                self.read_extra(now, extra, inbox);
            }
        }
        self.transmit(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.lanes.iter().filter_map(|lane| lane.receiver.poll_timeout()).min()
    }

    fn shutdown(&mut self, now: Time) {
        for lane in &mut self.lanes {
            lane.receiver.handle(now, ReceiverInput::Shutdown);
        }
        self.transmit(now);
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        let live = self.lanes.iter().filter(|lane| lane.last_media.is_some_and(|last| now - last < STOPPED));
        let unheard = || {
            let next_step = if self.extra_ports.is_empty() {
                "have the camera send through 'airmend protect', before the link; the two may be swapped. If that runs \
                 with --iface or --repair-port, give this one its port, such as --repair-port 7460"
            } else {
                "run 'airmend protect' before the link with the same --repair-port, and let that port through"
            };
            Diagnosis::not_working("media comes, but no protect agent is heard", next_step)
        };
        let found =
            Diagnosis::gravest(live.map(|lane| Diagnosis::of_receiver(&lane.receiver, &lane.trend, unheard)));
        let refused = || self.lanes.iter().find_map(|lane| lane.refusals.diagnose(now));
        Some(found.or_else(refused).unwrap_or_else(|| {
            Diagnosis::not_working(
                format!("no media comes to port {}", self.ingress.address().port()),
                "see that the camera runs, that protect's --to names this port, and that the firewall lets it in",
            )
        }))
    }

    fn report(&self, now: Time, snapshot: &mut Snapshot) {
        let first = snapshot.flows.len();
        for (index, lane) in self.lanes.iter().enumerate() {
            let status =
                FlowStatus::of_receiver(lane.log.name(), &lane.receiver).with_ports(&self.counts(index));
            if index == 0 || lane.last_media.is_some() {
                let paths = lane
                    .receiver
                    .paths(now)
                    .filter_map(|path| Some(PathStatus::new(peer_name(path.peer?), &path)));
                snapshot.flows.push(FlowStatus { paths: paths.collect(), ..status });
            } else {
                // It is no more than a stranger whose media was refused, so what it sent counts for the first flow.
                for (key, count) in status.counts {
                    *snapshot.flows[first].counts.entry(key).or_default() += count;
                }
            }
        }
    }
}

/// A socket of both families sees an IPv4 peer in its mapped form.
fn peer_name(peer: SocketAddr) -> String {
    SocketAddr::new(peer.ip().to_canonical(), peer.port()).to_string()
}
