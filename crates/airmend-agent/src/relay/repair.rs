//! `repair` between two addresses.

use std::net::SocketAddr;

use airmend_core::{Port, Receiver, ReceiverInput, Time, TransmitKind, Verdict};
use airmend_net::{Inbox, Source, UdpPort};

use super::sockets::{EGRESS, INGRESS, RelaySockets, listen_on};
use crate::config::{PortPlan, RepairConfig};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::service::{Service, fresh_seed, to_datagram, to_peer, to_received};
use crate::status::{FlowStatus, PortCounts, Snapshot};

pub(crate) struct RepairRelay {
    sockets: RelaySockets,
    /// For agent packets, if they do not share the media's port.
    repair: Option<UdpPort>,
    /// For a standard format, which has no agent packets.
    parity: Vec<UdpPort>,
    receiver: Receiver,
    log: FlowLog,
}

impl RepairRelay {
    pub fn open(config: &RepairConfig, listen: SocketAddr, to: SocketAddr) -> Result<Self, Error> {
        let multicast = config.multicast.resolve()?;
        let sockets = RelaySockets::open(listen, to, &multicast)?;
        let listen = sockets.ingress.address();
        let ports = PortPlan::new(listen, config.receiver.format, config.repair_port)?;
        let mut receiver = config.receiver.clone();
        receiver.path = ports.path;
        receiver.ipv6 = listen.is_ipv6();
        receiver.listen = Some(listen);
        let open = |address| listen_on(address, &multicast);
        Ok(Self {
            repair: ports.repair.map(open).transpose()?,
            parity: ports.parity.into_iter().map(open).collect::<Result<_, _>>()?,
            receiver: receiver.build(fresh_seed())?,
            log: FlowLog::new(sockets.name()),
            sockets,
        })
    }

    /// From the link, on the media's port.
    fn read_media(&mut self, now: Time, inbox: &mut Inbox) {
        self.sockets.ingress.receive(inbox);
        self.handle_batch(now, Port::Media, inbox);
    }

    /// From the link, on the port with this index among the [extra ones](Self::extra_ports).
    fn read_extra(&mut self, now: Time, index: usize, inbox: &mut Inbox) {
        let (socket, port) = match &mut self.repair {
            Some(socket) => (socket, Port::Repair),
            None => (&mut self.parity[index], Port::Parity),
        };
        socket.receive(inbox);
        self.handle_batch(now, port, inbox);
    }

    fn handle_batch(&mut self, now: Time, port: Port, inbox: &Inbox) {
        for received in inbox.iter() {
            match self.receiver.handle(now, ReceiverInput::Packet(to_received(port, received))) {
                Verdict::Forward => self.sockets.send_on(to_datagram(received)),
                Verdict::Consumed => {}
                _ => self.sockets.strays += 1,
            }
        }
    }

    /// From the player.
    fn read_replies(&mut self, now: Time, inbox: &mut Inbox) {
        self.sockets.egress.receive(inbox);
        for reply in inbox.iter() {
            match self.receiver.handle(now, ReceiverInput::Reply(to_datagram(reply))) {
                Verdict::Forward => self.sockets.send_back(reply, self.receiver.upstream().map(to_peer)),
                _ => self.sockets.strays += 1,
            }
        }
    }

    /// Sends all that the receiver has: media to the player, and feedback to the sending agent.
    fn transmit(&mut self, now: Time) {
        while let Some(transmit) = self.receiver.poll_transmit(now) {
            if transmit.kind != TransmitKind::Feedback {
                self.sockets.send_on(transmit.datagram);
            } else if let Some(agent) = transmit.destination {
                let port = self.repair.as_mut().unwrap_or(&mut self.sockets.ingress);
                port.queue(transmit.datagram.bytes, transmit.datagram.class, to_peer(agent));
            }
        }
        self.sockets.flush();
        if let Some(port) = &mut self.repair {
            port.flush();
        }
        self.log.watch_receiver(now, &mut self.receiver);
        self.log.watch_ports(now, &self.counts());
    }

    fn extra_ports(&self) -> impl Iterator<Item = &UdpPort> {
        self.repair.iter().chain(&self.parity)
    }

    fn counts(&self) -> PortCounts {
        self.sockets.counts().and(self.extra_ports())
    }
}

impl Service for RepairRelay {
    fn name(&self) -> &str {
        self.log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        Some(self.sockets.ingress.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        self.sockets.sources(self.extra_ports())
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        match source {
            INGRESS => self.read_media(now, inbox),
            EGRESS => self.read_replies(now, inbox),
            _ => {
                // The media is read first, or FEC would seem to overtake it.
                self.read_media(now, inbox);
                self.read_extra(now, source - EGRESS - 1, inbox);
            }
        }
        self.transmit(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.receiver.poll_timeout()
    }

    fn shutdown(&mut self, now: Time) {
        self.receiver.handle(now, ReceiverInput::Shutdown);
        self.transmit(now);
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.flows.push(FlowStatus::of_receiver(self.name(), &self.receiver).with_ports(&self.counts()));
    }
}
