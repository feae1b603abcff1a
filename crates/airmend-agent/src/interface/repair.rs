//! `repair` on an interface: it diverts the flows that a sending agent introduces, and passes them on whole.

use airmend_core::flows::{FlowAddr, ReceiverFlows, ReceiverHost, RepairedFlow};
use airmend_core::{Time, Transmit, TransmitKind, Verdict};
use airmend_linux::intercept::{Direction, Injector};
use airmend_net::{Inbox, Source};
use tracing::debug;

use super::diverter::Diverter;
use super::host::{
    Access, SWEEP_INTERVAL, check_capabilities, find_interface, list_interfaces, routed_index,
    to_flow_packet, to_udp_packet,
};
use super::ports::AgentPorts;
use crate::config::{DEFAULT_REPAIR_PORT, FlowRule, RepairConfig};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::service::{Service, fresh_seed};
use crate::status::{FlowStatus, InterfaceStatus, Snapshot};

/// Answers the flow table's questions from the user's rules.
struct Host {
    rules: Vec<FlowRule>,
    mtu: usize,
}

impl ReceiverHost for Host {
    type Context = FlowLog;

    fn is_wanted(&self, addr: FlowAddr) -> bool {
        self.rules.iter().find(|rule| rule.matches_addresses(addr)).is_some_and(|rule| !rule.is_off)
    }

    fn open(&mut self, addr: FlowAddr) -> FlowLog {
        FlowLog::new(addr.to_string())
    }

    fn mtu(&self) -> usize {
        self.mtu
    }
}

/// Where a receiver's output goes: feedback to the sending agent, and media back into the kernel.
struct Egress {
    ports: AgentPorts,
    /// The interface on which this host's own members of a group listen.
    local: u32,
    /// The other ports of the bridge, if the interface is in one.
    bridge_ports: Vec<u32>,
    injection_errors: u64,
}

impl Egress {
    /// `addr` and `ttl` are those of the flow's media.
    fn send(&mut self, injector: &mut Injector, addr: FlowAddr, ttl: Option<u8>, transmit: Transmit<'_>) {
        if transmit.kind == TransmitKind::Feedback {
            return self.send_feedback(transmit);
        }
        let mut inject = |ttl, interface| {
            if injector.send(&to_udp_packet(addr, ttl, transmit.datagram), interface).is_err() {
                self.injection_errors += 1;
            }
        };
        let ttl = ttl.unwrap_or(1).max(1);
        if addr.destination.ip().is_multicast() {
            // With no time to live it reaches this host's members only, and does not go back on the air.
            inject(0, self.local);
            for &port in &self.bridge_ports {
                inject(ttl, port);
            }
        } else {
            inject(ttl, self.local);
        }
    }

    fn send_feedback(&mut self, transmit: Transmit<'_>) {
        if let Some(agent) = transmit.destination {
            self.ports.queue(transmit.datagram, agent.remote);
        }
    }
}

pub(crate) struct RepairInterface {
    diverter: Diverter,
    flows: ReceiverFlows<Host>,
    egress: Egress,
    next_sweep: Option<Time>,
    status: InterfaceStatus,
    log: FlowLog,
}

impl RepairInterface {
    pub fn open(config: &RepairConfig, name: &str, rules: &[FlowRule]) -> Result<Self, Error> {
        let interface = find_interface(name)?;
        check_capabilities(Access::Divert)?;
        let local = routed_index(&interface);
        let bridge_ports = list_interfaces()?
            .iter()
            .filter(|other| other.bridge == Some(local) && other.index != interface.index)
            .map(|port| port.index)
            .collect();
        let repair_port = config.repair_port.unwrap_or(DEFAULT_REPAIR_PORT);
        let host = Host { rules: rules.to_vec(), mtu: interface.mtu };
        Ok(Self {
            flows: ReceiverFlows::new(host, config.receiver.clone(), repair_port, fresh_seed())?,
            egress: Egress {
                ports: AgentPorts::open(&interface, 1)?,
                local,
                bridge_ports,
                injection_errors: 0,
            },
            diverter: Diverter::open(&interface, Direction::In, Some(repair_port))?,
            next_sweep: None,
            status: InterfaceStatus::new(name, "repair"),
            log: FlowLog::new(name.into()),
        })
    }

    fn read_queue(&mut self, now: Time) {
        self.diverter.receive(|packet, verdicts, injector| {
            let (verdict, flow) = self.flows.handle(now, to_flow_packet(packet));
            // A packet that is next in order goes on as it came, which is cheaper and keeps its path.
            if verdict == Verdict::Forward {
                verdicts.accept();
            }
            if let Some(flow @ &mut RepairedFlow { addr, ttl, .. }) = flow {
                while let Some(transmit) = flow.released() {
                    self.egress.send(injector, addr, ttl, transmit);
                }
            }
        });
        self.log.watch_rejections(now, self.flows.rejected());
    }

    /// Sends all that the receivers have.
    fn transmit(&mut self, now: Time) {
        self.flows.poll(now, |flow| {
            while let Some(transmit) = flow.receiver.poll_transmit(now) {
                self.egress.send(&mut self.diverter.injector, flow.addr, flow.ttl, transmit);
            }
            flow.context.watch_receiver(now, &mut flow.receiver);
        });
        while let Some(answer) = self.flows.poll_transmit() {
            self.egress.send_feedback(answer);
        }
        self.egress.ports.flush();
        self.handle_events();
        if self.flows.known() > 0 {
            self.next_sweep.get_or_insert(now + SWEEP_INTERVAL);
        }
    }

    /// Has the firewall follow the flows that have come and gone.
    fn handle_events(&mut self) {
        let mut has_changed = false;
        while let Some(event) = self.flows.poll_event() {
            debug!("{}: {event:?}", self.log.name());
            has_changed = true;
        }
        if has_changed {
            self.diverter.divert(self.flows.iter().map(|flow| flow.addr));
        }
    }

    fn sweep(&mut self, now: Time) {
        self.diverter.fit_queue(now);
        for flow in self.flows.expire(now) {
            self.status.add_ended(&status_of(&flow));
        }
    }
}

fn status_of(flow: &RepairedFlow<FlowLog>) -> FlowStatus {
    FlowStatus::of_receiver(flow.context.name(), &flow.receiver)
}

impl Service for RepairInterface {
    fn name(&self) -> &str {
        self.log.name()
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let mut sources = self.egress.ports.sources();
        sources.push(&self.diverter.queue);
        sources
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        // Nothing is expected on our own ports, but errors must be read off them.
        if let Some(port) = self.egress.ports.ports.get_mut(source) {
            return port.receive(inbox);
        }
        self.read_queue(now);
        self.transmit(now);
    }

    fn on_timeout(&mut self, now: Time) {
        if self.next_sweep.take_if(|due| *due <= now).is_some() {
            self.sweep(now);
        }
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        [self.flows.poll_timeout(), self.next_sweep].into_iter().flatten().min()
    }

    fn shutdown(&mut self, now: Time) {
        self.flows.shutdown(now);
        self.transmit(now);
    }

    fn report(&self, snapshot: &mut Snapshot) {
        let with_media = || self.flows.iter().filter(|flow| flow.ttl.is_some());
        snapshot.flows.extend(with_media().map(status_of));
        let status =
            self.status.with(with_media().count(), self.flows.refused(), &self.egress.ports.counts());
        snapshot.interfaces.push(InterfaceStatus {
            injection_errors: self.egress.injection_errors,
            ..status.with_rejections(self.flows.rejected())
        });
    }
}
