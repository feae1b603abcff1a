//! `protect` on an interface: it watches the flows that leave, and sends repair beside them.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use airmend_core::{Datagram, Format, Time, is_own_packet, named_flow};
use airmend_linux::intercept::{Direction, Ends, Tap, UdpPacket};
use airmend_media::is_rtcp;
use airmend_net::{Inbox, Peer, UdpPort};
use anyhow::Context;

use super::diverter::{Diverter, claim_interface};
use super::flow_table::{FlowTable, Recipe, State};
use super::notices::Notices;
use super::protector::Lane;
use super::side_ports::SidePorts;
use super::{ProtectOptions, REPAIR_PORT};
use crate::engine::Service;
use crate::status::{InterfaceStatus, PortCounts, Snapshot};
use crate::wake::WakeUps;

/// How often flows are checked for their end, while there are any.
const SWEEP: Duration = Duration::from_secs(1);

pub struct ProtectIface {
    tap: Tap,
    side: SidePorts,
    /// Only for the options that must hold or change sources.
    diverter: Option<Diverter>,
    table: FlowTable,
    wake_ups: WakeUps<Ends>,
    /// The flows that need polling.
    touched: Vec<Ends>,
    repair_port: u16,
    sweep_at: Option<Time>,
    /// The interface has gone down, and may come back with another index.
    is_down: bool,
    status: InterfaceStatus,
    notices: Notices,
}

impl ProtectIface {
    pub fn open(name: &str, options: &ProtectOptions) -> anyhow::Result<Self> {
        let (config, overrides, rules) =
            (options.base_config()?, options.media.overrides()?, options.rules());
        let (interface, _) = claim_interface(name, false)?;
        let recipe = Recipe { interface, rules, config, overrides, has_own_mtu: options.agent.mtu.is_some() };
        let alters_sources = recipe.config.alters_sources()
            || recipe.rules.iter().any(|rule| recipe.config_for(rule).alters_sources());
        let diverter = alters_sources
            .then(|| Diverter::open(&claim_interface(name, true)?.0, Direction::Out, None))
            .transpose()?;
        let (interface, is_standard) = (&recipe.interface, recipe.config.format != Format::Native);
        let side =
            SidePorts::open(interface.bridge.unwrap_or(interface.index), options.multicast.ttl.unwrap_or(1))?;
        if is_standard {
            // A player that has joined a group for one source hears nothing from any other.
            side.ports.iter().try_for_each(UdpPort::allow_any_source).context("cannot send as the camera")?;
        }
        Ok(Self {
            tap: Tap::open(interface.index, is_standard).with_context(|| format!("cannot watch {name}"))?,
            side,
            diverter,
            table: FlowTable::new(recipe),
            wake_ups: WakeUps::default(),
            touched: Vec::new(),
            repair_port: options.repair_port.unwrap_or(REPAIR_PORT),
            sweep_at: None,
            is_down: false,
            status: InterfaceStatus::new(name, "protect"),
            notices: Notices::new(name.into()),
        })
    }

    fn read_tap(&mut self, now: Time) {
        let is_standard = self.table.recipe.config.format != Format::Native;
        let read = self.tap.receive(|packet| {
            let Ends { source, destination } = packet.ends;
            if is_standard && is_rtcp(packet.payload) {
                return self.table.hear_player(now, source.ip(), packet.payload);
            }
            // Standard parity is RTP, and differs from a stream only by its ports.
            let is_ours = is_own_packet(packet.payload)
                || self.side.may_have_sent(source) && self.table.with_parity_to(destination).is_some();
            let flow = (!is_ours).then(|| self.table.note(now, packet.ends, packet.hops));
            let Some(flow) = flow.flatten().filter(|flow| !flow.is_diverted) else { return };
            let source = Datagram { bytes: packet.payload, class: packet.class };
            match &mut flow.state {
                State::OnTrial(protector) => protector.sender.on_source(now, source),
                State::Protected(protector) if protector.is_on => {
                    protector.sender.on_source(now, source);
                    self.touched.extend((self.touched.last() != Some(&packet.ends)).then_some(packet.ends));
                }
                _ => {}
            }
        });
        self.is_down |= read.is_err_and(|error| error.kind() == std::io::ErrorKind::NetworkDown);
    }

    fn read_queue(&mut self, now: Time) {
        let Some(Diverter { queue, packets, .. }) = &mut self.diverter else { return };
        queue.receive(|packet, verdicts| {
            *packets = packets.saturating_add(1);
            let fits = packet.payload.len() + if packet.ends.source.is_ipv6() { 48 } else { 28 }
                <= self.table.recipe.interface.mtu;
            let Some(flow) = self.table.note(now, packet.ends, packet.hops).filter(|_| fits) else {
                verdicts.accept();
                return;
            };
            flow.is_diverted = true;
            match flow
                .protector()
                .filter(|protector| protector.holds_sources() && !is_own_packet(packet.payload))
            {
                Some(protector) => {
                    protector.sender.take_source(now, Datagram { bytes: packet.payload, class: packet.class })
                }
                None => _ = verdicts.accept(),
            }
            self.touched.push(packet.ends);
        });
    }

    fn read_feedback(&mut self, now: Time, inbox: &Inbox) {
        for received in inbox.iter() {
            // An agent with another key or version cannot name our flow, yet the operator should hear of it.
            let by_address =
                || self.table.names.values().find(|ends| ends.destination.ip() == received.from.address.ip());
            let ends = named_flow(received.bytes)
                .map_or_else(by_address, |name| self.table.names.get(&name))
                .copied();
            if let Some((ends, protector)) =
                ends.and_then(|ends| Some((ends, self.table.flows.get_mut(&ends)?.protector()?)))
            {
                protector.on_feedback(now, received.bytes);
                self.touched.push(ends);
            }
        }
    }

    fn poll_touched(&mut self, now: Time) {
        let interface = self.table.recipe.interface.index;
        for ends in self.touched.drain(..) {
            let Some(flow) = self.table.flows.get_mut(&ends) else { continue };
            let State::Protected(protector) = &mut flow.state else { continue };
            flow.booking.redeem(now);
            protector.read_radio(now);
            protector.poll(now, ends.destination, |packet, lane| match (lane, &mut self.diverter) {
                (Lane::Parity(address), _) => {
                    self.side.queue(packet, Peer { address, local: Some(ends.source.ip()) })
                }
                (Lane::Stream, Some(diverter)) => {
                    let source = UdpPacket {
                        ends,
                        class: packet.class,
                        hops: flow.hops.max(1),
                        payload: packet.bytes,
                    };
                    self.status.injection_errors +=
                        u64::from(diverter.injector.send(&source, interface).is_err());
                }
                _ => self.side.queue(packet, SocketAddr::new(ends.destination.ip(), self.repair_port)),
            });
            self.wake_ups.book(ends, &mut flow.booking, protector.sender.deadline());
        }
        self.side.flush();
        if let Some(diverter) = self.diverter.as_ref().filter(|_| std::mem::take(&mut self.table.has_changed))
        {
            let held = self.table.flows.iter().filter(|(_, flow)| matches!(&flow.state, State::Protected(protector) if protector.sender.config().alters_sources()));
            diverter.divert(held.map(|(&ends, _)| ends).collect());
        }
        if self.is_down || !self.table.flows.is_empty() {
            self.sweep_at.get_or_insert(now + SWEEP);
        }
    }

    fn sweep(&mut self, now: Time) {
        self.table.expire(now).iter().for_each(|flow| self.status.add_ended(flow));
        self.diverter.iter_mut().for_each(|diverter| diverter.fit_queue(now));
        // Until a repair agent runs there, the far host refuses each hello. That is no fault.
        self.notices.watch_ports(now, &PortCounts { refused: 0, ..self.counts() });
        if self.is_down
            && let Ok((interface, _)) = claim_interface(&self.status.name, false)
        {
            self.is_down = self.tap.watch(interface.index).is_err();
            self.side.aim(interface.bridge.unwrap_or(interface.index));
            self.table.recipe.interface = interface;
        }
    }

    fn counts(&self) -> PortCounts {
        let ports = self.side.counts();
        PortCounts { overruns: ports.overruns + self.tap.overruns(), ..ports }
    }
}

impl Service for ProtectIface {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.side
            .descriptors()
            .chain([self.tap.as_fd()])
            .chain(self.diverter.as_ref().map(|diverter| diverter.queue.as_fd()))
            .collect()
    }

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox) {
        if let Some(port) = self.side.ports.get_mut(place) {
            port.receive(inbox);
            self.read_feedback(now, inbox);
        } else {
            // What the tap has of a flow is older than its first diverted packet, so the tap goes first.
            self.read_tap(now);
            self.read_queue(now);
        }
        self.poll_touched(now);
    }

    fn on_timeout(&mut self, now: Time) {
        if self.sweep_at.take_if(|due| *due <= now).is_some() {
            self.sweep(now);
        }
        self.wake_ups.take_due(now, &mut self.touched);
        self.poll_touched(now);
    }

    fn deadline(&self) -> Option<Time> {
        self.wake_ups.next().into_iter().chain(self.sweep_at).min()
    }

    fn finish(&mut self, now: Time) {
        for (&ends, flow) in &mut self.table.flows {
            flow.protector().into_iter().for_each(|protector| protector.sender.finish());
            self.touched.push(ends);
        }
        self.poll_touched(now);
    }

    fn switch(&mut self, now: Time, is_meant: &dyn Fn(&str) -> bool, on: bool) -> usize {
        self.table.switch(now, is_meant, on)
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.flows.extend(self.table.statuses());
        snapshot.interfaces.push(self.status.with(
            self.table.names.len(),
            self.table.refused,
            &self.counts(),
        ));
    }
}
