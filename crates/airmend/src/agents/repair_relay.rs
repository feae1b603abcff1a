//! `repair` between two addresses.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use airmend_core::{Output, Receiver, Time, flow_name, is_own_packet, named_flow};
use airmend_linux::{Inbox, Peer, Received, UdpPort};

use super::notices::Notices;
use super::passage::{FAR, NEAR, Passage, datagram};
use super::{RepairOptions, fresh_seed};
use crate::engine::Service;
use crate::status::{FlowStatus, Snapshot};

/// For this long after the sending agent's latest packet, a source from elsewhere does not draw the reports away.
const LOYALTY: Duration = Duration::from_millis(1200);

/// All that a receiver's output can go to.
struct Ports {
    passage: Passage,
    /// The repair port, if our packets do not share the stream's.
    side: Option<UdpPort>,
    /// Where feedback goes.
    agent: Option<Peer>,
}

impl Ports {
    fn send(&mut self, output: Output<'_>) {
        let Passage { near, far, to, .. } = &mut self.passage;
        match (output, self.agent) {
            (Output::Deliver(source), _) => far.queue(source.bytes, source.class, *to),
            (Output::Feedback(packet), Some(agent)) => {
                self.side.as_mut().unwrap_or(near).queue(packet.bytes, packet.class, agent)
            }
            (Output::Feedback(_), None) => {}
        }
    }

    fn flush(&mut self) {
        self.passage.flush();
        self.side.iter_mut().for_each(UdpPort::flush);
    }
}

pub struct RepairRelay {
    ports: Ports,
    receiver: Receiver,
    notices: Notices,
    loyal_until: Time,
}

impl RepairRelay {
    pub fn open(options: &RepairOptions) -> anyhow::Result<Self> {
        options.agent.config(options.policy)?;
        let passage = Passage::open(&options.relay, &options.multicast)?;
        let (config, beside) = options.config(passage.near.address())?;
        let side = beside.map(|address| options.multicast.listen(address)).transpose()?;
        let (receiver, notices) = (Receiver::new(config, fresh_seed())?, Notices::new(passage.name()));
        Ok(Self { ports: Ports { passage, side, agent: None }, receiver, notices, loyal_until: Time::ZERO })
    }

    pub fn address(&self) -> SocketAddr {
        self.ports.passage.near.address()
    }

    pub fn describe(&self) -> String {
        format!("repairing {}, within {:?}", self.notices.name(), self.receiver.latency())
    }

    fn on_stream_port(&mut self, now: Time, received: &Received<'_>) {
        let is_source = !is_own_packet(received.bytes);
        let shares_port = self.ports.side.is_none();
        if is_source && (!shares_port || now >= self.loyal_until) {
            self.ports.passage.upstream = Some(received.from);
            if shares_port {
                self.follow(received.from);
            }
        }
        if self.receiver.on_datagram(now, datagram(received), |output| self.ports.send(output)) && shares_port
        {
            self.ports.passage.upstream = Some(received.from);
            self.loyal_until = now + LOYALTY;
            self.follow(received.from);
        }
    }

    fn on_repair_port(&mut self, now: Time, received: &Received<'_>) {
        // A group's repair port is shared by all flows to that group.
        let ours = self.ports.passage.upstream.map(|upstream| flow_name(upstream.address, self.address()));
        if self.address().ip().is_multicast() && named_flow(received.bytes) != ours {
            return;
        }
        if !is_own_packet(received.bytes) {
            self.ports.passage.strays += 1;
        } else if self.receiver.on_datagram(now, datagram(received), |output| self.ports.send(output)) {
            self.follow(Peer {
                address: self.receiver.reply_address().unwrap_or(received.from.address),
                ..received.from
            });
        }
    }

    fn follow(&mut self, agent: Peer) {
        if self.ports.agent.replace(agent).is_some_and(|old| old.address != agent.address) {
            self.receiver.on_new_path();
        }
    }
}

impl Service for RepairRelay {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.ports
            .passage
            .descriptors()
            .into_iter()
            .chain(self.ports.side.as_ref().map(AsFd::as_fd))
            .collect()
    }

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox) {
        // Sources are read first even when the repair port woke us, or repair would seem to overtake them.
        if place != FAR {
            self.ports.passage.near.receive(inbox);
            inbox.iter().for_each(|received| self.on_stream_port(now, &received));
        }
        match (place, &mut self.ports.side) {
            (FAR, _) => {
                let passage = &mut self.ports.passage;
                passage.far.receive(inbox);
                inbox.iter().for_each(|reply| {
                    if is_own_packet(reply.bytes) { passage.strays += 1 } else { passage.send_back(&reply) }
                });
            }
            (NEAR, _) | (_, None) => {}
            (_, Some(side)) => {
                side.receive(inbox);
                inbox.iter().for_each(|received| self.on_repair_port(now, &received));
            }
        }
        self.on_timeout(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.receiver.poll(now, |output| self.ports.send(output));
        self.ports.flush();
        self.notices.watch_receiver(now, &self.receiver);
        self.notices.watch_ports(now, &self.ports.passage.counts());
    }

    fn deadline(&self) -> Option<Time> {
        self.receiver.deadline()
    }

    fn finish(&mut self, now: Time) {
        self.receiver.finish(now, |output| self.ports.send(output));
        self.ports.flush();
    }

    fn report(&self, snapshot: &mut Snapshot) {
        let status = FlowStatus::of_receiver(self.notices.name(), &self.receiver);
        snapshot.flows.push(status.with_ports(&self.ports.passage.counts()));
    }
}
