//! `repair` on an interface: it diverts the flows that a sending agent speaks for, and hands them on mended.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use airmend_core::{
    Config, Datagram, Output, Path, Receiver, Time, flow_name, introduced_flow, is_own_packet, named_flow,
};
use airmend_linux::Interface;
use airmend_linux::intercept::{Direction, Ends, Injector, UdpPacket, Verdicts};
use airmend_net::Inbox;

use super::diverter::{Diverter, claim_interface};
use super::notices::Notices;
use super::rules::Rule;
use super::side_ports::SidePorts;
use super::{FLOW_IDLE, MAX_FLOWS, REPAIR_PORT, RepairOptions, fresh_seed};
use crate::engine::Service;
use crate::status::{FlowStatus, InterfaceStatus, Snapshot};
use crate::wake::{Booking, WakeUps};

const SWEEP: Duration = Duration::from_secs(1);

/// A flow whose sources have not come within this time of its hello was never there.
const UNSEEN_IDLE: Duration = Duration::from_secs(5);

struct Flow {
    ends: Ends,
    receiver: Receiver,
    agent: SocketAddr,
    /// The time to live of its latest source. Until there is one, nothing is rebuilt or injected.
    hops: Option<u8>,
    last_seen: Time,
    booking: Booking,
    notices: Notices,
}

/// The ways out for what a receiver hands on.
struct Exits {
    side: SidePorts,
    /// Where this host's own members of a group listen, and the bridge's other ports.
    home: u32,
    onward: Vec<u32>,
    errors: u64,
}

impl Exits {
    fn send(
        &mut self,
        injector: &mut Injector,
        (ends, agent, hops): (Ends, SocketAddr, u8),
        output: Output<'_>,
    ) {
        let source = match output {
            Output::Feedback(packet) => return self.side.queue(packet, agent),
            Output::Deliver(source) => source,
        };
        let mut inject = |hops, interface| {
            self.errors += u64::from(
                injector
                    .send(&UdpPacket { ends, class: source.class, hops, payload: source.bytes }, interface)
                    .is_err(),
            );
        };
        if ends.destination.ip().is_multicast() {
            inject(0, self.home);
            self.onward.iter().for_each(|&port| inject(hops.max(1), port));
        } else {
            inject(hops.max(1), self.home);
        }
    }
}

/// All but the queue, which lends out its packets while these work.
struct Flows {
    by_name: HashMap<u32, Flow>,
    touched: Vec<u32>,
    has_changed: bool,
    refused: u64,
    exits: Exits,
    config: Config,
    rules: Vec<Rule>,
    repair_port: u16,
    mtu: usize,
    /// Takes the packets of no known flow, to count and answer those of another key or version.
    doorman: (Receiver, Notices, Time),
}

pub struct RepairIface {
    diverter: Diverter,
    flows: Flows,
    wake_ups: WakeUps<u32>,
    sweep_at: Option<Time>,
    status: InterfaceStatus,
}

impl RepairIface {
    pub fn open(name: &str, options: &RepairOptions) -> anyhow::Result<Self> {
        let (config, repair_port) = (options.base_config()?, options.repair_port.unwrap_or(REPAIR_PORT));
        let (interface, all) = claim_interface(name, true)?;
        let flows = Flows::open(&interface, &all, config, options.rules(), repair_port)?;
        let diverter = Diverter::open(&interface, Direction::In, Some(repair_port))?;
        Ok(Self {
            diverter,
            flows,
            wake_ups: WakeUps::default(),
            sweep_at: None,
            status: InterfaceStatus::new(name, "repair"),
        })
    }

    fn poll_touched(&mut self, now: Time) {
        let Flows { by_name, touched, exits, has_changed, .. } = &mut self.flows;
        for name in touched.drain(..) {
            let Some(flow) = by_name.get_mut(&name) else { continue };
            let way = flow.way();
            flow.booking.redeem(now);
            flow.receiver.poll(now, |output| exits.send(&mut self.diverter.injector, way, output));
            flow.notices.watch_receiver(now, &flow.receiver);
            self.wake_ups.book(name, &mut flow.booking, flow.receiver.deadline());
        }
        exits.side.flush();
        if std::mem::take(has_changed) {
            self.diverter.divert(by_name.values().map(|flow| flow.ends).collect());
        }
        if !by_name.is_empty() {
            self.sweep_at.get_or_insert(now + SWEEP);
        }
    }
}

impl Flow {
    fn way(&self) -> (Ends, SocketAddr, u8) {
        (self.ends, self.agent, self.hops.unwrap_or(1))
    }

    fn status(&self) -> FlowStatus {
        FlowStatus::of_receiver(self.notices.name(), &self.receiver)
    }
}

impl Flows {
    fn open(
        interface: &Interface,
        all: &[Interface],
        config: Config,
        rules: Vec<Rule>,
        repair_port: u16,
    ) -> anyhow::Result<Self> {
        let home = interface.bridge.unwrap_or(interface.index);
        let is_sibling = |other: &&Interface| other.bridge == Some(home) && other.index != interface.index;
        Ok(Self {
            by_name: HashMap::new(),
            touched: Vec::new(),
            has_changed: false,
            refused: 0,
            exits: Exits {
                side: SidePorts::open(home, 1)?,
                home,
                onward: all.iter().filter(is_sibling).map(|port| port.index).collect(),
                errors: 0,
            },
            doorman: (
                Receiver::new(config.clone(), fresh_seed())?,
                Notices::new(interface.name.clone()),
                Time::ZERO,
            ),
            config,
            rules,
            repair_port,
            mtu: interface.mtu,
        })
    }

    fn judge(
        &mut self,
        now: Time,
        packet: UdpPacket<'_>,
        verdicts: &mut Verdicts<'_>,
        injector: &mut Injector,
    ) {
        let is_ours = is_own_packet(packet.payload) && packet.ends.destination.port() == self.repair_port;
        let name = if is_ours {
            named_flow(packet.payload)
        } else {
            Some(flow_name(packet.ends.source, packet.ends.destination))
        };
        // A datagram that came in fragments could not be injected whole, and the sender has not seen it either.
        let fits = packet.payload.len() + if packet.ends.source.is_ipv6() { 48 } else { 28 } <= self.mtu;
        let belongs = |flow: &&mut Flow| {
            if is_ours {
                flow.ends.destination.ip() == packet.ends.destination.ip()
            } else {
                flow.ends == packet.ends && fits
            }
        };
        let Some((name, flow)) =
            name.and_then(|name| Some((name, self.by_name.get_mut(&name).filter(belongs)?)))
        else {
            return if is_ours { self.greet(now, &packet) } else { _ = verdicts.accept() };
        };
        if !is_ours {
            (flow.hops, flow.last_seen) = (Some(packet.hops), now);
        } else if flow.hops.is_none() {
            return;
        }
        let (way, datagram) = (flow.way(), Datagram { bytes: packet.payload, class: packet.class });
        let is_from_agent = flow.receiver.on_datagram(now, datagram, |output| {
            // A source that is next in order goes on as it came, which is cheaper and keeps its path.
            if !(output == Output::Deliver(datagram) && verdicts.accept()) {
                self.exits.send(injector, way, output);
            }
        });
        if is_from_agent && std::mem::replace(&mut flow.agent, packet.ends.source) != packet.ends.source {
            flow.receiver.on_new_path();
        }
        self.touched.extend((self.touched.last() != Some(&name)).then_some(name));
    }

    /// Takes up the flow that a hello introduces.
    fn greet(&mut self, now: Time, packet: &UdpPacket<'_>) {
        let Some((source, destination)) = introduced_flow(packet.payload, self.config.key.as_ref()) else {
            return self.turn_away(now, packet);
        };
        let (ends, name) = (Ends { source, destination }, flow_name(source, destination));
        let is_chosen =
            self.rules.iter().find(|rule| rule.matches_ends(ends)).is_some_and(|rule| !rule.is_off);
        if !is_chosen
            || destination.ip() != packet.ends.destination.ip()
            || source.is_ipv4() != destination.is_ipv4()
            || self.by_name.contains_key(&name)
        {
            return;
        }
        let mut config = self.config.clone();
        (config.flow, config.ipv6) = (Some((source, destination)), destination.is_ipv6());
        config.path = if destination.ip().is_multicast() { Path::Group } else { Path::Beside };
        let Some(receiver) =
            Receiver::new(config, fresh_seed()).ok().filter(|_| self.by_name.len() < MAX_FLOWS)
        else {
            return self.refused += 1;
        };
        let (agent, booking, notices) =
            (packet.ends.source, Booking::default(), Notices::new(ends.to_string()));
        self.by_name
            .insert(name, Flow { ends, receiver, agent, hops: None, last_seen: now, booking, notices });
        self.has_changed = true;
    }

    /// Forgets the flows that have ended, and adds their counts to the interface's.
    fn expire(&mut self, now: Time, status: &mut InterfaceStatus) {
        let has_ended =
            |flow: &Flow| now - flow.last_seen > if flow.hops.is_some() { FLOW_IDLE } else { UNSEEN_IDLE };
        for (_, flow) in self.by_name.extract_if(|_, flow| has_ended(flow)) {
            status.add_ended(&flow.status());
            self.has_changed = true;
        }
    }

    fn turn_away(&mut self, now: Time, packet: &UdpPacket<'_>) {
        let (doorman, notices, quiet_until) = &mut self.doorman;
        let mismatches =
            |doorman: &Receiver| doorman.stats().rejected.wrong_key + doorman.stats().rejected.wrong_version;
        let before = mismatches(doorman);
        doorman.on_datagram(now, packet.payload.into(), |_| ());
        notices.watch_rejections(now, &doorman.stats().rejected);
        if mismatches(doorman) > before && now >= *quiet_until {
            *quiet_until = now + SWEEP;
            doorman
                .hello(now)
                .filter(|hello| hello.len() <= packet.payload.len())
                .into_iter()
                .for_each(|hello| self.exits.side.queue(hello.into(), packet.ends.source));
        }
    }
}

impl Service for RepairIface {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.flows.exits.side.descriptors().chain([self.diverter.queue.as_fd()]).collect()
    }

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox) {
        // Nothing is expected on our own ports, but errors must be read off them.
        if let Some(port) = self.flows.exits.side.ports.get_mut(place) {
            return port.receive(inbox);
        }
        let Diverter { queue, injector, packets, .. } = &mut self.diverter;
        queue.receive(|packet, verdicts| {
            *packets = packets.saturating_add(1);
            self.flows.judge(now, packet, verdicts, injector);
        });
        self.poll_touched(now);
    }

    fn on_timeout(&mut self, now: Time) {
        if self.sweep_at.take_if(|due| *due <= now).is_some() {
            self.diverter.fit_queue(now);
            self.flows.expire(now, &mut self.status);
        }
        self.wake_ups.take_due(now, &mut self.flows.touched);
        self.poll_touched(now);
    }

    fn deadline(&self) -> Option<Time> {
        self.wake_ups.next().into_iter().chain(self.sweep_at).min()
    }

    fn finish(&mut self, now: Time) {
        for flow in self.flows.by_name.values_mut() {
            let way = flow.way();
            flow.receiver
                .finish(now, |output| self.flows.exits.send(&mut self.diverter.injector, way, output));
        }
    }

    fn report(&self, snapshot: &mut Snapshot) {
        let mut flows: Vec<_> = self.flows.by_name.values().filter(|flow| flow.hops.is_some()).collect();
        flows.sort_by_key(|flow| flow.ends);
        snapshot.flows.extend(flows.iter().map(|flow| flow.status()));
        let status = self.status.with(flows.len(), self.flows.refused, &self.flows.exits.side.counts());
        snapshot.interfaces.push(InterfaceStatus {
            injection_errors: self.flows.exits.errors,
            ..status.with_rejections(&self.flows.doorman.0.stats().rejected)
        });
    }
}

#[cfg(test)]
mod tests {
    use airmend_core::Sender;

    use super::*;

    #[test]
    fn flows_that_come_and_go_stay_within_the_limit_and_are_forgotten() {
        let all = airmend_linux::Network::open().unwrap().interfaces().unwrap();
        let mut flows =
            Flows::open(&all[0], &all, Config::default(), vec![Rule::default()], REPAIR_PORT).unwrap();
        for port in 0..MAX_FLOWS as u16 + 10 {
            let ends =
                Ends { source: ([127, 0, 0, 1], 1).into(), destination: ([127, 0, 0, 1], port).into() };
            let mut config = Config::default();
            (config.path, config.flow) = (Path::Beside, Some((ends.source, ends.destination)));
            let mut sender = Sender::new(config, 1).unwrap();
            sender.on_source(Time::ZERO, b"source"[..].into());
            sender.poll(Time::ZERO, |hello| {
                flows.greet(Time::ZERO, &UdpPacket { ends, class: 0, hops: 64, payload: hello.bytes })
            });
        }
        assert_eq!((flows.by_name.len(), flows.refused), (MAX_FLOWS, 10));

        // The sources of only some ever come.
        flows.by_name.values_mut().take(3).for_each(|flow| flow.hops = Some(64));
        let left = [UNSEEN_IDLE, UNSEEN_IDLE + SWEEP, FLOW_IDLE, FLOW_IDLE + SWEEP].map(|idle| {
            flows.expire(Time::ZERO + idle, &mut InterfaceStatus::default());
            flows.by_name.len()
        });
        assert_eq!(left, [MAX_FLOWS, 3, 3, 0]);
    }
}
