//! `repair` between two addresses.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use airmend_core::{Output, Receiver, Time, flow_name, is_own_packet, named_flow};
use airmend_net::{Inbox, Peer, Received, UdpPort};

use super::notices::Notices;
use super::passage::{FAR, NEAR, Passage, datagram};
use super::trust::Trust;
use super::{RepairOptions, Role, fresh_seed, parity_addresses};
use crate::engine::Service;
use crate::status::{FlowStatus, PortCounts, Snapshot};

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
    /// The ports of a standard format.
    parity: Vec<UdpPort>,
    receiver: Receiver,
    notices: Notices,
    is_keyed: bool,
    trust: Trust,
}

impl RepairRelay {
    pub fn open(options: &RepairOptions) -> anyhow::Result<Self> {
        let mut config = options.base_config()?;
        let passage = Passage::open(options.ends()?, &options.multicast)?;
        let (beside, is_keyed) = (options.place(&mut config, passage.near.address())?, config.key.is_some());
        options.check_loop(Role::Repair, passage.near.address(), passage.to.address)?;
        let side = beside.map(|address| options.multicast.listen(address)).transpose()?;
        let addresses = parity_addresses(passage.near.address(), config.format).flatten();
        let parity = addresses.map(|address| options.multicast.listen(address)).collect::<Result<_, _>>()?;
        let (receiver, notices) = (Receiver::new(config, fresh_seed())?, Notices::new(passage.name()));
        Ok(Self {
            ports: Ports { passage, side, agent: None },
            parity,
            receiver,
            notices,
            is_keyed,
            trust: Trust::default(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.ports.passage.near.address()
    }

    pub fn name(&self) -> &str {
        self.notices.name()
    }

    fn counts(&self) -> PortCounts {
        self.ports.passage.counts().and(self.ports.side.iter().chain(&self.parity))
    }

    fn on_stream_port(&mut self, now: Time, received: &Received<'_>) {
        let from = received.from;
        if !is_own_packet(received.bytes) {
            if self.trust.on_source(now, from.address) {
                self.follow(from);
            } else if self.is_keyed {
                return self.refuse(now, received);
            } else if self.trust.is_silent(now) {
                self.follow(from);
            }
        }
        if self.take(now, received) && self.ports.side.is_none() {
            // A recording must not shut the real agent out.
            if !self.is_keyed || self.receiver.is_answered() {
                self.trust.give(now, Some(from.address));
            }
            self.follow(from);
        }
    }

    /// Returns whether it was the sending agent's newest packet.
    fn take(&mut self, now: Time, received: &Received<'_>) -> bool {
        let mismatches = self.receiver.stats().rejected.wrong_key;
        let is_newest = self.receiver.on_datagram(now, datagram(received), |output| self.ports.send(output));
        if self.receiver.stats().rejected.wrong_key > mismatches {
            self.trust.on_wrong_key(now, received.from.address);
        }
        is_newest
    }

    fn refuse(&mut self, now: Time, source: &Received<'_>) {
        self.ports.passage.strays += 1;
        if self.trust.may_greet(now, source.from.address, source.bytes.len())
            && let Some(hello) = self.receiver.hello(now)
        {
            self.ports.passage.near.queue(hello, 0, source.from);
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
        } else if self.take(now, received) {
            if self.is_keyed && self.receiver.is_answered() {
                // A NAT, or an agent on an interface, sends the two from different addresses. Then none can be told.
                let sources = self.ports.passage.upstream.map(|upstream| upstream.address);
                self.trust.give(now, sources.filter(|&sources| sources == received.from.address));
            }
            self.report_to(received.from);
        }
    }

    fn follow(&mut self, upstream: Peer) {
        self.ports.passage.upstream = Some(upstream);
        if self.ports.side.is_none() {
            self.report_to(upstream);
        }
    }

    fn report_to(&mut self, agent: Peer) {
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
            .chain(self.ports.side.iter().chain(&self.parity).map(AsFd::as_fd))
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
            (NEAR, _) => {}
            (_, None) => {
                self.parity[place - FAR - 1].receive(inbox);
                inbox.iter().for_each(|parity| {
                    self.receiver.on_parity(now, parity.bytes, |output| self.ports.send(output))
                });
            }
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
        self.notices.watch_ports(now, &self.counts());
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
        snapshot.flows.push(status.with_ports(&self.counts()));
    }
}
