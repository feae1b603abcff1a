//! `protect` on an interface: it watches the flows that leave, and sends FEC and retransmissions beside them.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use airmend_core::flows::{FlowAddr, FlowEvent, FlowView, MAX_FLOWS, SenderFlows, Unprotected};
use airmend_core::{Feedback, Format, MAGIC, Port, Time, TransmitKind, Verdict};
use airmend_linux::intercept::{Direction, Firewall, Rule, Tap};
use airmend_linux::{Offload, SuspendedOffloads};
use airmend_net::{Inbox, Peer, Source};
use tracing::{debug, info, warn};

use super::diverter::Diverter;
use super::encoders::Encoders;
use super::host::{
    Access, GroupAddresses, SWEEP_INTERVAL, check_capabilities, find_interface, to_ends, to_flow_packet,
};
use super::parked::Parked;
use super::ports::AgentPorts;
use super::programs::ProgramLookup;
use super::rule_keeper::RuleKeeper;
use super::sender_host::{Host, RuleSettings};
use super::survey::Survey;
use crate::burst::Burst;
use crate::config::{DEFAULT_REPAIR_PORT, FlowRule, ProtectConfig};
use crate::diagnosis::STOPPED;
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::history::Journal;
use crate::sender_context::status_of;
use crate::service::{Service, fresh_seed, to_received};
use crate::status::{Diagnosis, FlowStatus, InterfaceStatus, PortCounts, Snapshot};

/// Flows with fewer packets are left out of the status, unless they are protected. Most are lookups and pings.
const WORTH_LISTING: u64 = 50;

/// So many packets that were shed stay in the queue. Where MPEG-TS resumes, a datagram may become two.
const SPARE_PACKETS: usize = 4;

pub(crate) struct ProtectInterface {
    tap: Tap,
    burst: Burst,
    /// Only for the settings that hold media.
    diverter: Option<Diverter>,
    parked: BTreeMap<FlowAddr, Parked>,
    /// Only for the settings that give all media one class.
    marker: Option<RuleKeeper>,
    ports: AgentPorts,
    flows: SenderFlows<Host>,
    encoders: Encoders,
    repair_port: u16,
    next_sweep: Option<Time>,
    /// The interface has gone down, and may come back with another index.
    is_down: bool,
    /// When an error of the tap was last looked into, and what is wrong if it could not be cured.
    tap_fault: Option<(Time, Option<Diagnosis>)>,
    offloads: SuspendedOffloads,

    survey: Survey,
    status: InterfaceStatus,
    log: FlowLog,
}

impl ProtectInterface {
    pub fn open(config: &ProtectConfig, name: &str, rules: &[FlowRule]) -> Result<Self, Error> {
        let interface = find_interface(name)?;
        check_capabilities(Access::Watch)?;
        let settings = rules.iter().map(RuleSettings::of).chain([RuleSettings::default()]);
        let settings: Vec<_> = settings.map(|rule| rule.applied_to(&config.sender)).collect();
        let holds_media = settings.iter().any(|(sender, _)| sender.holds_media());
        let marks = settings.iter().any(|(_, dscp)| dscp.is_some());
        if holds_media || marks {
            check_capabilities(Access::Divert)?;
        }
        let diverter = holds_media.then(|| Diverter::open(&interface, Direction::Out, None)).transpose()?;
        let start_marker = || {
            let firewall =
                Firewall::for_marking(&interface).map_err(Error::context("cannot mark packets"))?;
            RuleKeeper::start(name, firewall, Vec::new())
        };
        let marker = marks.then(start_marker).transpose()?;

        let repair_port = config.repair_port.unwrap_or(DEFAULT_REPAIR_PORT);
        let is_standard = config.sender.format != Format::Native;
        // A group's reports are no replies that a firewall would know, so they come to a port that it can be told of.
        let own_port = if is_standard { 0 } else { repair_port.wrapping_add(1) };
        let ports = AgentPorts::open(&interface, config.multicast.ttl, own_port)?;
        ports.follow_media(&interface);
        let cannot_watch = || Error::context(format!("cannot watch {name}"));
        let answers_players = config.sender.feedback == Feedback::Rtcp;
        let tap = Tap::open(interface.index, is_standard || answers_players).map_err(cannot_watch())?;
        if is_standard {
            // A player that has joined a group for one source hears nothing from any other.
            for port in &ports.ports {
                port.allow_any_source().map_err(Error::context("cannot send as the camera"))?;
            }
        } else {
            tap.hear(MAGIC).map_err(cannot_watch())?;
        }
        let encoders = Encoders::start(&config.encoder, &interface)?;
        let log = FlowLog::new(name);
        let host = Host {
            journal: log.journal().clone(),
            interface,
            config: config.clone(),
            rules: rules.to_vec(),
            programs: rules.iter().any(|rule| rule.app.is_some()).then(ProgramLookup::start).transpose()?,
            own_ports: ports.ports.iter().map(|port| port.address()).collect(),
            groups: GroupAddresses::default(),
        };
        let mut flows = SenderFlows::new(host, config.sender.format, fresh_seed());
        if answers_players {
            flows.hear_rtcp();
        }
        Ok(Self {
            tap,
            burst: Burst::default(),
            diverter,
            parked: BTreeMap::new(),
            marker,
            ports,
            flows,
            encoders,
            repair_port,
            next_sweep: None,
            is_down: false,
            tap_fault: None,
            offloads: SuspendedOffloads::default(),
            survey: Survey::default(),
            status: InterfaceStatus::new(name, "protect"),
            log,
        })
    }

    fn read_media(&mut self, now: Time) {
        // What the tap has of a flow is older than its first diverted packet, so the tap goes first.
        let mut count = 0;
        let read = self.tap.receive(|packet| {
            count += 1;
            self.flows.observe(now, to_flow_packet(packet))
        });
        self.burst.on_copies(now, count, self.flows.host_mut().config.sender.latency);
        if let Err(error) = read {
            self.on_tap_error(now, &error);
        }
        let Some(diverter) = &mut self.diverter else { return };
        diverter.receive(|packet, verdicts| {
            let media = to_flow_packet(packet);
            if self.flows.intercept(now, media) == Verdict::Forward {
                verdicts.accept();
            } else if let Some(ticket) = verdicts.park() {
                let parked = self.parked.entry(media.addr).or_default();
                parked.learn_header(&packet, ticket.fields());
                parked.add_media(now, ticket, &packet);
            }
        });
    }

    fn on_tap_error(&mut self, now: Time, error: &io::Error) {
        let name = self.log.name();
        let is_new = self.tap_fault.as_ref().is_none_or(|(since, _)| now - *since >= STOPPED);
        let fault = match error.kind() {
            io::ErrorKind::NetworkDown => {
                debug!("{name}: the interface is down");
                self.is_down = true;
                return;
            }
            io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => return,
            _ if !is_new => return,
            io::ErrorKind::InvalidInput => {
                if self.offloads.add(self.flows.host_mut().interface.index, &Offload::SEGMENTING) {
                    info!(
                        "{name}: this kernel hides what is sent with UDP GSO, so that offload is off while the agent runs"
                    );
                    // The tap still holds some from before.
                    self.tap_fault = Some((now, None));
                    return;
                }
                Diagnosis::not_working(
                    format!("a sender uses UDP GSO, and this kernel does not show its packets on {name}"),
                    format!("run: ethtool -K {name} tx-udp-segmentation off"),
                )
            }
            _ => Diagnosis::not_working(
                format!("packets on {name} cannot be read: {error}"),
                "run 'airmend doctor'",
            ),
        };
        self.tap_fault = Some((now, Some(fault)));
    }

    /// Sends all that the senders have for the link.
    fn transmit(&mut self, now: Time) {
        self.handle_events();
        self.flows.poll(now, |addr, route, flow| {
            let mut held =
                self.parked.get_mut(&addr).zip(self.diverter.as_mut().map(|it| it.queue.parking()));
            let to_port = |port, local| Peer { address: SocketAddr::new(addr.destination.ip(), port), local };
            flow.context.read_radio(now, &mut flow.sender);
            while let Some(transmit) = flow.sender.poll_transmit(now) {
                let datagram = transmit.datagram;
                match transmit.kind {
                    TransmitKind::Media => {
                        if !held
                            .as_mut()
                            .is_some_and(|(parked, parking)| parked.send(addr, datagram, parking))
                        {
                            self.status.injection_errors += 1;
                        }
                    }
                    // A player that asks in RTCP takes only what comes from the camera.
                    TransmitKind::Retransmission => {
                        self.ports.send_from(addr.source, datagram, addr.destination)
                    }
                    // The flow table has checked that there is room.
                    TransmitKind::Parity { port_offset } => {
                        self.ports.queue(
                            datagram,
                            to_port(addr.destination.port() + port_offset, Some(addr.source.ip())),
                        );
                    }
                    _ => {
                        let ways = route.ways(now);
                        if ways.is_direct {
                            self.ports.queue(datagram, to_port(self.repair_port, flow.context.local));
                        }
                        if let Some(caller) = ways.caller {
                            self.ports.flush();
                            let port = if caller == addr.destination {
                                addr.source.port()
                            } else {
                                self.repair_port
                            };
                            self.ports.send_from(SocketAddr::new(addr.source.ip(), port), datagram, caller);
                        }
                    }
                }
            }
            if let Some((parked, parking)) = held {
                parked.keep(flow.held_packets() + SPARE_PACKETS, 0, parking);
            }
            flow.context.watch(now, &mut flow.sender);
            self.encoders.steer(now, addr, flow);
        });
        self.ports.flush();
        if let Some(diverter) = &mut self.diverter {
            diverter.make_room();
        }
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
                        if flow.sender.config().format == Format::Native {
                            flow.context.log.info(format_args!(
                                "looking for a repair agent, to protect this flow with {policy}"
                            ));
                        } else {
                            flow.context.log.info(format_args!("protecting this flow with {policy}"));
                        }
                    }
                }
                FlowEvent::Stopped(addr) => {
                    debug!("{addr}: no longer protected");
                    if let Some((mut parked, diverter)) =
                        self.parked.remove(&addr).zip(self.diverter.as_mut())
                    {
                        parked.clear(diverter.queue.parking());
                    }
                }
                FlowEvent::ParityPortTaken(addr) => {
                    warn!("{addr}: left alone, as {}", Unprotected::ParityPortTaken)
                }
                _ => {}
            }
        }
        if has_changed {
            self.update_rules();
        }
    }

    fn update_rules(&mut self) {
        let flows = || self.flows.protected().filter_map(|addr| Some((to_ends(addr), self.flows.get(addr)?)));
        if let Some(diverter) = &mut self.diverter {
            let held = flows().filter(|(_, flow)| flow.sender.config().holds_media());
            diverter.apply(held.map(|(ends, _)| Rule::Divert(ends)).collect());
        }
        if let Some(marker) = &mut self.marker {
            let enabled = flows().filter(|(_, flow)| flow.is_enabled);
            marker.apply(
                enabled.filter_map(|(ends, flow)| Some(Rule::Mark(ends, flow.context.dscp?))).collect(),
            );
        }
    }

    fn keepers(&mut self) -> impl Iterator<Item = &mut RuleKeeper> {
        self.diverter.as_mut().map(|diverter| &mut diverter.rules).into_iter().chain(&mut self.marker)
    }

    /// A diagnosis for each protected flow whose media has come recently.
    fn live_flows(&self, now: Time) -> impl Iterator<Item = Diagnosis> {
        self.flows.protected().filter_map(move |addr| {
            let flow =
                self.flows.get(addr).filter(|flow| now - flow.context.steering.last_media() < STOPPED)?;
            let port = self.repair_port;
            let through = if flow.sender.estimate().group {
                format!("let its reports in at this host's UDP port {}", self.ports.ports[0].address().port())
            } else {
                format!("let UDP port {port} through to it")
            };
            Some(Diagnosis::of_sender(flow, || {
                Diagnosis::not_working(
                    format!("video leaves for {}, but no repair agent answers", addr.destination.ip()),
                    format!("run 'airmend repair' there, with --iface or as a relay, and {through}"),
                )
            }))
        })
    }

    fn sweep(&mut self, now: Time) {
        self.encoders.follow(now, &self.flows);
        for flow in self.flows.expire(now) {
            self.status.add_ended(&status_of(&flow));
        }
        if let Some(diverter) = &mut self.diverter {
            diverter.sweep(now);
        }
        // Until a repair agent runs there, the far host refuses each hello. That is no fault.
        self.log.watch_ports(now, &PortCounts { refused: 0, ..self.counts() });
        if self.is_down
            && let Ok(interface) = find_interface(self.log.name())
        {
            self.is_down = self.tap.watch(interface.index).is_err();
            self.ports.set_interface(&interface);
            self.ports.follow_media(&interface);
            for flow in self.flows.protected_flows_mut() {
                flow.context.set_interface(interface.index);
            }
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
            sources.extend(diverter.rules.source());
        }
        sources.extend(self.marker.as_ref().and_then(RuleKeeper::source));
        sources
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        let first_watch = self.ports.ports.len() + 1 + usize::from(self.diverter.is_some());
        if let Some(port) = self.ports.ports.get_mut(source) {
            port.receive(inbox);
            for received in inbox.iter() {
                self.flows.handle_feedback(now, to_received(Port::Repair, received));
            }
        } else if source < first_watch {
            self.read_media(now);
        } else {
            return self.keepers().for_each(RuleKeeper::on_ready);
        }
        self.transmit(now);
    }

    fn take_pause(&mut self) -> Option<Duration> {
        self.burst.take_pause().filter(|_| self.diverter.is_none())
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
        self.update_rules();
        switched
    }

    fn review(&mut self, now: Time) -> bool {
        self.flows.host_mut().groups.forget();
        let has_flow = self.live_flows(now).next().is_some();
        self.survey.review(!has_flow);
        true
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        if self.is_down {
            return Some(Diagnosis::not_working(
                format!("{} is down", self.name()),
                "it goes on by itself once that is back",
            ));
        }
        let tap_fault = self
            .tap_fault
            .clone()
            .filter(|(since, _)| now - *since < 2 * STOPPED)
            .and_then(|(_, fault)| fault);
        let found = tap_fault
            .or_else(|| self.diverter.as_ref()?.diagnose())
            .or_else(|| Diagnosis::gravest(self.live_flows(now)));
        Some(found.unwrap_or_else(|| self.survey.diagnose(self.name(), Direction::Out)))
    }

    fn journal(&self) -> Option<&Journal> {
        Some(self.log.journal())
    }

    fn report(&self, _: Time, snapshot: &mut Snapshot) {
        let statuses = self.flows.iter().filter_map(|(addr, view)| match view {
            FlowView::Protected(flow) => Some(self.encoders.report(addr, status_of(flow))),
            FlowView::Unprotected { why, packets } if packets >= WORTH_LISTING => {
                Some(FlowStatus::left_alone(addr.to_string(), why, packets))
            }
            _ => None,
        });
        snapshot.flows.extend(statuses.take(2 * MAX_FLOWS));
        let status = self.status.with(self.flows.protected().len(), self.flows.refused(), &self.counts());
        let lost = self.diverter.as_ref().map_or(0, |diverter| diverter.queue.lost_verdicts());
        snapshot
            .interfaces
            .push(InterfaceStatus { injection_errors: status.injection_errors + lost, ..status });
    }
}
