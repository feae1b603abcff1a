//! `repair` on an interface: it diverts the flows that a sending agent protects, and passes them on whole.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use airmend_core::flows::{FlowAddr, InboundFlow, ReceiverFlows, ReceiverHost, Standing};
use airmend_core::{Time, Transmit, TransmitKind, Verdict, is_own_packet};
use airmend_linux::intercept::{Direction, Parking, Rule};
use airmend_media::Rtp;
use airmend_net::{Inbox, Source};
use tracing::debug;

use super::diverter::Diverter;
use super::host::{
    Access, GroupAddresses, SWEEP_INTERVAL, check_capabilities, find_interface, to_ends, to_flow_packet,
};
use super::overload::Overload;
use super::parked::Parked;
use super::ports::AgentPorts;
use super::sight::{FRAME_INTERVAL, FlowSight, Sight};
use super::survey::Survey;
use crate::config::{DEFAULT_REPAIR_PORT, FlowRule, RepairConfig};
use crate::diagnosis::{STOPPED, mismatch};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::history::Journal;
use crate::service::{Service, fresh_seed};
use crate::status::{Diagnosis, FlowStatus, InterfaceStatus, Snapshot};

/// A flow that looks like video and has no sending agent is left to the kernel, once it is this old. It is looked at
/// for one sweep in so many, to see whether it goes on and to call its source again.
const UNCLAIMED_AGE: Duration = Duration::from_secs(2);
const SWEEPS_PER_LOOK: u32 = 4;

/// The agent packets that are kept at all times for a flow that is not RTP. Its lost datagrams may be recovered from
/// identical ones, with no repair symbol to take the place of.
const SPARE_CARRIERS: usize = 16;

/// What is kept beside each flow.
struct FlowContext {
    log: FlowLog,
    parked: Parked,
    is_rtp: bool,
    /// Nothing until its first media packet.
    sight: Option<FlowSight>,
    has_rule: bool,
}

/// Answers the flow table's questions from the user's rules.
struct Host {
    rules: Vec<FlowRule>,
    groups: GroupAddresses,
    mtu: usize,
    is_bridged: bool,
    shows_fragments: bool,

    journal: Journal,
}

impl ReceiverHost for Host {
    type Context = FlowContext;

    fn is_wanted(&self, addr: FlowAddr) -> bool {
        // Only `protect` can tell what a flow holds before it is diverted.
        let mut rules = self.rules.iter().filter(|rule| !(rule.is_off && rule.only_rtps));
        rules.find(|rule| rule.matches_addresses(addr)).is_some_and(|rule| !rule.is_off)
    }

    fn is_group(&self, address: IpAddr) -> bool {
        self.groups.contains(address)
    }

    fn open(&mut self, addr: FlowAddr) -> FlowContext {
        let is_local = || UdpSocket::bind((addr.destination.ip(), 0)).is_ok();
        FlowContext {
            log: FlowLog::in_journal(addr.to_string(), &self.journal),
            parked: Parked::new(!self.is_bridged && (addr.destination.is_ipv4() || is_local())),

            is_rtp: true,
            sight: None,
            has_rule: false,
        }
    }

    fn mtu(&self) -> usize {
        self.mtu
    }

    fn shows_fragments(&self) -> bool {
        self.shows_fragments
    }
}

/// Where a receiver's output goes: feedback to the sending agent, and media back into the kernel.
struct Egress {
    ports: AgentPorts,
    repair_port: u16,
    injection_errors: u64,
    sight: Sight,
}

impl Egress {
    fn send(
        &mut self,
        addr: FlowAddr,
        flow: &mut FlowContext,
        transmit: Transmit<'_>,
        parking: &mut Parking,
    ) {
        let Transmit { kind, datagram, .. } = transmit;
        if kind == TransmitKind::Feedback {
            return self.send_feedback(transmit);
        }
        let Some(seen) = &mut flow.sight else { return };
        if flow.parked.accept(addr, datagram, parking) {
            seen.on_delivered();
        } else if !seen.may_have_passed(&self.sight, datagram.bytes)
            && !flow.parked.inject(addr, datagram, parking)
        {
            self.injection_errors += 1;
        }
    }

    fn send_feedback(&mut self, transmit: Transmit<'_>) {
        let Some(agent) = transmit.destination else { return };
        match agent.local {
            Some(spoken_to) => {
                self.ports.send_from(
                    SocketAddr::new(spoken_to, self.repair_port),
                    transmit.datagram,
                    agent.remote,
                );
            }
            None => self.ports.queue(transmit.datagram, agent.remote),
        }
    }
}

pub(crate) struct RepairInterface {
    diverter: Diverter,
    /// The flows that were there before the agent, until each is taken up.
    running_before: BTreeSet<FlowAddr>,
    overload: Overload,
    flows: ReceiverFlows<Host>,
    egress: Egress,
    /// Nothing that has waited in the queue for longer will still be delivered.
    longest_parked: Duration,
    next_sweep: Option<Time>,
    sweeps: u32,
    survey: Survey,
    status: InterfaceStatus,
    log: FlowLog,
}

impl RepairInterface {
    pub fn open(config: &RepairConfig, name: &str, rules: &[FlowRule]) -> Result<Self, Error> {
        let interface = find_interface(name)?;
        check_capabilities(Access::Divert)?;
        let repair_port = config.repair_port.unwrap_or(DEFAULT_REPAIR_PORT);
        let log = FlowLog::new(name);
        let host = Host {
            rules: rules.to_vec(),
            groups: GroupAddresses::default(),
            mtu: interface.mtu,
            is_bridged: interface.bridge.is_some(),
            shows_fragments: false,
            journal: log.journal().clone(),
        };
        let mut flows = ReceiverFlows::new(host, config.receiver.clone(), repair_port, fresh_seed())?;
        let mut diverter = Diverter::open(&interface, Direction::In, Some(repair_port))?;
        flows.host_mut().shows_fragments = diverter.reads_contents();
        Ok(Self {
            flows,
            egress: Egress {
                ports: AgentPorts::open(&interface, 1, 0)?,
                repair_port,
                injection_errors: 0,
                sight: Sight::default(),
            },
            running_before: diverter.watch_for(FRAME_INTERVAL),
            diverter,
            overload: Overload::default(),
            longest_parked: 2 * config.receiver.longest_wait() + Duration::from_secs(1),
            next_sweep: None,
            sweeps: 0,
            survey: Survey::default(),
            status: InterfaceStatus::new(name, "repair"),
            log,
        })
    }

    fn read_queue(&mut self, now: Time) {
        let repair_port = self.egress.repair_port;
        let is_resting = self.overload.is_resting(now);
        if is_resting || self.diverter.may_have_missed_some() || self.diverter.rules.take_were_removed() {
            self.egress.sight.on_lapse(now);
        }
        let were_rules_settled = self.diverter.rules.is_settled();
        self.egress.sight.is_clear &= were_rules_settled;
        let is_more_waiting = self.diverter.receive(|packet, verdicts| {
            let is_from_agent =
                packet.ends.destination.port() == repair_port && is_own_packet(packet.payload);
            if is_resting {
                if !is_from_agent {
                    verdicts.accept();
                }
                return;
            }
            let (verdict, flow) = self.flows.handle(now, to_flow_packet(packet));
            let Some(flow) = flow else {
                if verdict == Verdict::Forward {
                    verdicts.accept();
                    if self.flows.host_mut().is_wanted(to_flow_packet(packet).addr) {
                        self.egress.sight.on_missed_start(now);
                    }
                }
                return;
            };

            let (addr, takes_fragments, context) = (flow.addr, flow.takes_fragments, &mut flow.context);
            if is_from_agent {
                if let Some(ticket) = verdicts.park() {
                    context.parked.add_carrier(now, ticket, verdicts.parking());
                }
            } else {
                let sight = &self.egress.sight;
                let seen = context
                    .sight
                    .get_or_insert_with(|| FlowSight::new(now, sight, self.running_before.remove(&addr)));
                seen.on_media(sight, context.has_rule);
                context.is_rtp = Rtp::parse(packet.payload).is_some();
                context.parked.learn_header(&packet, verdicts.fields().unwrap_or_default());
                if verdict == Verdict::Forward {
                    seen.on_delivered();
                    if takes_fragments && let Some(ticket) = verdicts.park() {
                        context.parked.pass(&packet, ticket, verdicts.parking());
                    } else {
                        verdicts.accept();
                    }
                } else if let Some(ticket) = verdicts.park() {
                    context.parked.add_media(now, ticket, &packet);
                }
            }
            flow.release(|context, transmit| self.egress.send(addr, context, transmit, verdicts.parking()));
        });
        if !is_more_waiting {
            self.egress.sight.on_drained(were_rules_settled);
        }
        self.log.watch_rejections(now, self.flows.rejected());
        if self.overload.on_batch(now, is_more_waiting) {
            self.rest(now);
        }
    }

    /// Delivers what is held, and forgets every flow. Their receivers would take what passes meanwhile for lost.
    fn rest(&mut self, now: Time) {
        self.flows.shutdown(now);
        self.transmit(now);
        let flows = self.flows.clear();
        self.end_flows(flows);
        self.update_rules(now);
    }

    /// Sends all that the receivers have.
    fn transmit(&mut self, now: Time) {
        let parking = self.diverter.queue.parking();
        self.flows.poll(now, |flow| {
            let addr = flow.addr;
            flow.transmit(now, |context, transmit| self.egress.send(addr, context, transmit, parking));
            let is_waiting = flow.is_waiting();
            let (receiver, context) = flow.parts_mut();
            if is_waiting {
                context.parked.expire(now, self.longest_parked, parking);
            } else {
                context.parked.keep(0, if context.is_rtp { 0 } else { SPARE_CARRIERS }, parking);
            }
            if let Some(receiver) = receiver {
                if let Some(sight) = context.sight.as_mut().filter(|_| !is_waiting) {
                    sight.on_settled();
                }
                context.log.watch_receiver(now, receiver);
            }
        });
        while let Some(answer) = self.flows.poll_transmit() {
            self.egress.send_feedback(answer);
        }
        self.egress.ports.flush();
        self.diverter.make_room();
        let mut has_changed = false;
        while let Some(event) = self.flows.poll_event() {
            debug!("{}: {event:?}", self.log.name());
            has_changed = true;
        }
        if has_changed {
            self.update_rules(now);
        }
        if self.flows.known() > 0 || self.overload.is_resting(now) {
            self.next_sweep.get_or_insert(now + SWEEP_INTERVAL);
        }
    }

    /// Has the firewall follow the flows that have come and gone.
    fn update_rules(&mut self, now: Time) {
        if self.overload.is_resting(now) {
            return self.diverter.stand_aside();
        }
        let is_looking = self.sweeps.is_multiple_of(SWEEPS_PER_LOOK);
        let mut rules = Vec::new();
        let mut passing = Vec::new();
        let mut hosts = BTreeSet::new();

        for flow in self.flows.iter_mut() {
            flow.context.has_rule = flow.standing() != Standing::Unclaimed;
            hosts.extend(flow.context.has_rule.then_some(flow.addr.destination.ip()));
            match flow.standing() {
                Standing::Repaired => rules.push(Rule::Divert(to_ends(flow.addr))),
                Standing::Expected => rules.push(Rule::DivertTo(flow.addr.destination)),
                _ if !is_looking && now - flow.since > UNCLAIMED_AGE => {
                    flow.context.sight.iter_mut().for_each(FlowSight::on_passed);
                    passing.push(Rule::Pass(to_ends(flow.addr)));
                }
                _ => {}
            }
        }
        if self.diverter.reads_contents() {
            rules.extend(hosts.into_iter().map(Rule::DivertFragments));
        }
        rules.extend(passing);
        self.diverter.apply(rules);
    }

    fn sweep(&mut self, now: Time) {
        self.sweeps = self.sweeps.wrapping_add(1);
        self.diverter.sweep(now);
        let flows = self.flows.expire(now);
        self.end_flows(flows);
        self.update_rules(now);
    }

    fn end_flows(&mut self, flows: Vec<InboundFlow<FlowContext>>) {
        for mut flow in flows {
            flow.context.parked.clear(self.diverter.queue.parking());
            if let Some(status) = status_of(&flow) {
                self.status.add_ended(&status);
            }
        }
    }

    /// The flows in this standing whose media, or whose hello, has come recently.
    fn live_flows(&self, now: Time, standing: Standing) -> impl Iterator<Item = &InboundFlow<FlowContext>> {
        let live = self
            .flows
            .iter()
            .filter(move |(flow, seen)| flow.standing() == standing && now - *seen < STOPPED);
        live.map(|(flow, _)| flow)
    }

    fn no_protect_agent(&self) -> Diagnosis {
        let port = self.egress.repair_port;
        Diagnosis::not_working(
            format!("RTP or MPEG-TS comes in by {}, but no protect agent is heard", self.name()),
            format!(
                "run 'airmend protect' before the link, and let UDP port {port} through; a relay there needs --repair-port {port}"
            ),
        )
    }
}

fn status_of(flow: &InboundFlow<FlowContext>) -> Option<FlowStatus> {
    Some(FlowStatus::of_receiver(flow.context.log.name(), flow.receiver()?))
}

impl Service for RepairInterface {
    fn name(&self) -> &str {
        self.log.name()
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let mut sources = self.egress.ports.sources();
        sources.push(&self.diverter.queue);
        sources.extend(self.diverter.rules.source());
        sources
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        let ports = &mut self.egress.ports.ports;
        match source.checked_sub(ports.len()) {
            // Nothing is expected on our own ports, but errors must be read off them.
            None => ports[source].receive(inbox),
            Some(0) => {
                self.read_queue(now);
                self.transmit(now);
            }
            Some(_) => self.diverter.rules.on_ready(),
        }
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

    fn review(&mut self, now: Time) -> bool {
        // The rules go by the interface's name, so only these must follow one that is made anew.
        if let Ok(interface) = find_interface(self.log.name()) {
            self.egress.ports.set_interface(&interface);
            self.flows.host_mut().mtu = interface.mtu;
        }
        self.flows.host_mut().groups.forget();
        let has_flow = self.live_flows(now, Standing::Repaired).next().is_some();
        self.survey.review(!has_flow);
        true
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        if self.overload.is_resting(now) {
            return Some(Diagnosis::not_working(
                "this host cannot keep up with the streams, so they pass unrepaired for now",
                "give airmend more CPU, or leave some streams out with --flow",
            ));
        }
        if self.flows.iter().any(|(flow, seen)| flow.is_reassembled && now - seen < STOPPED) {
            return Some(Diagnosis::not_working(
                "connection tracking joins a stream's fragments before iptables can show them, so they pass unrepaired",
                "install nftables, with the module nft_queue; or have the camera send datagrams that fit the MTU",
            ));
        }
        let repaired = self.live_flows(now, Standing::Repaired).filter_map(|flow| {
            Some(Diagnosis::of_receiver(flow.receiver()?, flow.context.log.trend(), || {
                self.no_protect_agent()
            }))
        });
        let expected = || {
            self.live_flows(now, Standing::Expected).next().map(|_| {
                Diagnosis::not_working(
                    "a protect agent is heard, but its stream does not reach our firewall rules",
                    "'airmend doctor' says whether flow offloading is in the way",
                )
            })
        };
        let unclaimed = || {
            self.live_flows(now, Standing::Unclaimed).next()?;
            Some(mismatch(self.flows.rejected()).unwrap_or_else(|| self.no_protect_agent()))
        };
        let found = self
            .diverter
            .diagnose()
            .or_else(|| Diagnosis::gravest(repaired))
            .or_else(expected)
            .or_else(unclaimed);
        Some(found.unwrap_or_else(|| self.survey.diagnose(self.name(), Direction::In)))
    }

    fn journal(&self) -> Option<&Journal> {
        Some(self.log.journal())
    }

    fn report(&self, _: Time, snapshot: &mut Snapshot) {
        let before = snapshot.flows.len();
        snapshot.flows.extend(self.flows.iter().filter_map(|(flow, _)| status_of(flow)));
        let status = self.status.with(
            snapshot.flows.len() - before,
            self.flows.refused(),
            &self.egress.ports.counts(),
        );
        snapshot.interfaces.push(InterfaceStatus {
            injection_errors: self.egress.injection_errors + self.diverter.queue.lost_verdicts(),
            ..status.with_rejections(self.flows.rejected())
        });
    }
}
