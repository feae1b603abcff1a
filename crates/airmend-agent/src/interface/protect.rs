//! `protect` on an interface: it watches the flows that leave, and sends FEC and retransmissions beside them.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Instant;

use airmend_core::flows::{
    Choice, FlowAddr, FlowEvent, FlowView, MAX_FLOWS, SenderFlows, SenderHost, Unprotected,
};
use airmend_core::{Format, Marks, Port, Scheme, SenderConfig, Time, TransmitKind, Verdict};
use airmend_linux::Interface;
use airmend_linux::intercept::{Direction, Tap};
use airmend_net::{Inbox, Peer, Source};
use tracing::{debug, warn};

use super::diverter::Diverter;
use super::encoders::Encoders;
use super::host::{
    Access, SWEEP_INTERVAL, check_capabilities, find_interface, to_flow_packet, to_udp_packet,
};
use super::ports::AgentPorts;
use super::programs::ProgramLookup;
use crate::config::{DEFAULT_REPAIR_PORT, FlowRule, ProtectConfig};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::sender_context::{SenderContext, fit_mtu, status_of};
use crate::service::{Service, fresh_seed, to_received};
use crate::status::{FlowStatus, InterfaceStatus, PortCounts, Snapshot};

/// Flows with fewer packets are left out of the status, unless they are protected. Most are lookups and pings.
const WORTH_LISTING: u64 = 50;

/// What a rule changes in the agent's settings.
#[derive(Default)]
struct RuleSettings {
    policy: Option<Scheme>,
    marks: Option<Marks>,
}

impl RuleSettings {
    fn of(rule: &FlowRule) -> Self {
        Self { policy: rule.policy, marks: rule.marks }
    }

    fn applied_to(&self, base: &SenderConfig) -> SenderConfig {
        let mut config = base.clone();
        config.policy = self.policy.unwrap_or(base.policy);
        config.marks = self.marks.unwrap_or(base.marks);
        config
    }
}

/// Answers the flow table's questions from the user's rules.
struct Host {
    interface: Interface,
    config: ProtectConfig,
    rules: Vec<FlowRule>,
    /// Only if a rule names a program.
    programs: Option<ProgramLookup>,
    /// The addresses of the agent's own ports.
    own_ports: Vec<SocketAddr>,
}

impl SenderHost for Host {
    type Rule = RuleSettings;
    type Context = SenderContext;

    fn choose(&mut self, addr: FlowAddr) -> Choice<RuleSettings> {
        let program = match self.programs.as_mut().map(|programs| programs.poll(addr)) {
            Some(Poll::Pending) => return Choice::Pending,
            Some(Poll::Ready(program)) => program,
            None => None,
        };
        let rule = self.rules.iter().find(|rule| rule.matches(addr, program.as_deref()));
        debug!("{addr}: its program is {program:?}, and its rule {rule:?}");
        match rule.filter(|rule| !rule.is_off) {
            Some(rule) if rule.only_video => Choice::ProtectIfVideo(RuleSettings::of(rule)),
            Some(rule) => Choice::Protect(RuleSettings::of(rule)),
            None => Choice::Ignore,
        }
    }

    fn open(&mut self, addr: FlowAddr, rule: RuleSettings) -> (SenderConfig, SenderContext) {
        let context = SenderContext::new(
            addr.to_string(),
            addr.destination.ip(),
            Some(self.interface.index),
            &self.config.encoder,
        );
        let mut config = rule.applied_to(&self.config.sender);
        self.config.codecs.apply(addr.destination.port(), &mut config.hints);
        if !self.config.is_mtu_fixed {
            config.mtu = fit_mtu(fit_mtu(config.mtu, Some(self.interface.mtu)), context.first_mtu);
        }
        (config, context)
    }

    fn may_have_sent(&self, source: SocketAddr) -> bool {
        self.own_ports.iter().any(|own| own.port() == source.port() && own.is_ipv6() == source.is_ipv6())
    }

    fn mtu(&self) -> usize {
        self.interface.mtu
    }
}

pub(crate) struct ProtectInterface {
    tap: Tap,
    /// Only for the settings that hold media.
    diverter: Option<Diverter>,
    ports: AgentPorts,
    flows: SenderFlows<Host>,
    encoders: Encoders,
    repair_port: u16,
    next_sweep: Option<Time>,
    /// The interface has gone down, and may come back with another index.
    is_down: bool,
    status: InterfaceStatus,
    log: FlowLog,
}

impl ProtectInterface {
    pub fn open(config: &ProtectConfig, name: &str, rules: &[FlowRule]) -> Result<Self, Error> {
        let interface = find_interface(name)?;
        check_capabilities(Access::Watch)?;
        let holds_media = config.sender.holds_media()
            || rules.iter().any(|rule| RuleSettings::of(rule).applied_to(&config.sender).holds_media());
        let diverter = if holds_media {
            check_capabilities(Access::Divert)?;
            Some(Diverter::open(&interface, Direction::Out, None)?)
        } else {
            None
        };
        let ports = AgentPorts::open(&interface, config.multicast.ttl)?;
        let is_standard = config.sender.format != Format::Native;
        if is_standard {
            // A player that has joined a group for one source hears nothing from any other.
            for port in &ports.ports {
                port.allow_any_source().map_err(Error::context("cannot send as the camera"))?;
            }
        }
        let tap = Tap::open(interface.index, is_standard)
            .map_err(Error::context(format_args!("cannot watch {name}")))?;
        let host = Host {
            interface,
            config: config.clone(),
            rules: rules.to_vec(),
            programs: rules.iter().any(|rule| rule.app.is_some()).then(ProgramLookup::start).transpose()?,
            own_ports: ports.ports.iter().map(|port| port.address()).collect(),
        };
        Ok(Self {
            tap,
            diverter,
            ports,
            flows: SenderFlows::new(host, config.sender.format, fresh_seed()),
            encoders: Encoders::start(&config.encoder)?,
            repair_port: config.repair_port.unwrap_or(DEFAULT_REPAIR_PORT),
            next_sweep: None,
            is_down: false,
            status: InterfaceStatus::new(name, "protect"),
            log: FlowLog::new(name.into()),
        })
    }

    fn read_media(&mut self, now: Time) {
        // What the tap has of a flow is older than its first diverted packet, so the tap goes first.
        let read = self.tap.receive(|packet| self.flows.observe(now, to_flow_packet(packet)));
        if read.is_err_and(|error| error.kind() == ErrorKind::NetworkDown) {
            debug!("{}: the interface is down", self.log.name());
            self.is_down = true;
        }
        if let Some(diverter) = &mut self.diverter {
            diverter.receive(|packet, verdicts, _| {
                if self.flows.intercept(now, to_flow_packet(packet)) == Verdict::Forward {
                    verdicts.accept();
                }
            });
        }
    }

    /// Sends all that the senders have for the link.
    fn transmit(&mut self, now: Time) {
        self.handle_events();
        let interface = self.flows.host_mut().interface.index;
        self.flows.poll(now, |addr, ttl, flow| {
            flow.context.read_radio(now, &mut flow.sender);
            while let Some(transmit) = flow.sender.poll_transmit(now) {
                let to_port = |port| SocketAddr::new(addr.destination.ip(), port);
                match (transmit.kind, &mut self.diverter) {
                    (TransmitKind::Media | TransmitKind::Retransmission, Some(diverter)) => {
                        let packet = to_udp_packet(addr, ttl.max(1), transmit.datagram);
                        if diverter.injector.send(&packet, interface).is_err() {
                            self.status.injection_errors += 1;
                        }
                    }
                    // The flow table has checked that there is room.
                    (TransmitKind::Parity { port_offset }, _) => {
                        let address = to_port(addr.destination.port() + port_offset);
                        self.ports.queue(transmit.datagram, Peer { address, local: Some(addr.source.ip()) });
                    }
                    _ => self.ports.queue(transmit.datagram, to_port(self.repair_port)),
                }
            }
            flow.context.watch(now, &mut flow.sender);
            self.encoders.steer(now, addr, flow, &mut self.ports);
        });
        self.ports.flush();
        if self.is_down || self.flows.known() > 0 {
            self.next_sweep.get_or_insert(now + SWEEP_INTERVAL);
        }
    }

    /// Logs the flows that have come and gone, and has the firewall follow.
    fn handle_events(&mut self) {
        let mut has_changed = false;
        while let Some(event) = self.flows.poll_event() {
            has_changed = true;
            match event {
                FlowEvent::Started(addr) => {
                    if let Some(flow) = self.flows.get(addr) {
                        let policy = status_of(flow).policy.unwrap_or_default();
                        flow.context.log.info(format_args!("protecting this flow with {policy}"));
                    }
                }
                FlowEvent::Stopped(addr) => debug!("{addr}: no longer protected"),
                FlowEvent::ParityPortTaken(addr) => {
                    warn!("{addr}: left alone, as {}", Unprotected::ParityPortTaken)
                }
                _ => {}
            }
        }
        if has_changed && let Some(diverter) = &self.diverter {
            let holds_media = |&addr: &FlowAddr| {
                self.flows.get(addr).is_some_and(|flow| flow.sender.config().holds_media())
            };
            diverter.divert(self.flows.protected().filter(holds_media));
        }
    }

    fn sweep(&mut self, now: Time) {
        self.encoders.follow(now, &self.flows);
        for flow in self.flows.expire(now) {
            self.status.add_ended(&status_of(&flow));
        }
        if let Some(diverter) = &mut self.diverter {
            diverter.fit_queue(now);
        }
        // Until a repair agent runs there, the far host refuses each hello. That is no fault.
        self.log.watch_ports(now, &PortCounts { refused: 0, ..self.counts() });
        if self.is_down
            && let Ok(interface) = find_interface(self.log.name())
        {
            self.is_down = self.tap.watch(interface.index).is_err();
            self.ports.set_interface(&interface);
            self.flows.host_mut().interface = interface;
        }
    }

    fn counts(&self) -> PortCounts {
        let ports = self.ports.counts();
        PortCounts { overruns: ports.overruns + self.tap.overruns(), ..ports }
    }
}

impl Service for ProtectInterface {
    fn name(&self) -> &str {
        self.log.name()
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let mut sources = self.ports.sources();
        sources.push(&self.tap);
        if let Some(diverter) = &self.diverter {
            sources.push(&diverter.queue);
        }
        sources
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        if let Some(port) = self.ports.ports.get_mut(source) {
            port.receive(inbox);
            for received in inbox.iter() {
                self.flows.handle_feedback(now, to_received(Port::Repair, received));
            }
        } else {
            self.read_media(now);
        }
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
        self.encoders.start_closing();
        self.transmit(now);
        self.encoders.close();
    }

    fn wait_until_ended(&self, since: Instant) {
        self.encoders.wait_until_ended(since);
    }

    fn switch(&mut self, now: Time, is_meant: &dyn Fn(&str) -> bool, on: bool) -> usize {
        let switched = self.flows.switch(now, |addr| is_meant(&addr.to_string()), on);
        self.transmit(now);
        switched
    }

    fn report(&self, snapshot: &mut Snapshot) {
        let statuses = self.flows.iter().filter_map(|(addr, view)| match view {
            FlowView::Protected(flow) => Some(self.encoders.report(addr, status_of(flow))),
            FlowView::Unprotected { why, packets } if packets >= WORTH_LISTING => {
                Some(FlowStatus::left_alone(addr.to_string(), why, packets))
            }
            _ => None,
        });
        snapshot.flows.extend(statuses.take(2 * MAX_FLOWS));
        let status = self.status.with(self.flows.protected().len(), self.flows.refused(), &self.counts());
        snapshot.interfaces.push(status);
    }
}
