//! `protect` between two addresses.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use airmend_core::flows::ProtectedFlow;
use airmend_core::{Format, PathId, PathKind, Port, SenderInput, Time, TransmitKind, Verdict};
use airmend_net::{Inbox, Peer, Route, Source, UdpPort};
use tracing::debug;

use super::sdp::SdpFile;
use super::sockets::{EGRESS, INGRESS, RelaySockets, listen_on};
use crate::config::{PortPlan, ProtectConfig};
use crate::encoder::Hooks;
use crate::error::Error;
use crate::sender_context::{SenderContext, fit_mtu, status_of};
use crate::service::{Service, fresh_seed, to_datagram, to_received};
use crate::status::Snapshot;

/// Reading the socket's backlog costs a system call, so it is done about once a frame.
const BACKLOG_INTERVAL: Duration = Duration::from_millis(30);

pub(crate) struct ProtectRelay {
    sockets: RelaySockets,
    flow: ProtectedFlow<SenderContext>,
    /// Where the media comes from. Replies follow it when a NAT moves it.
    upstream: Option<Peer>,
    /// Where agent packets go.
    repair_to: Peer,
    next_backlog: Time,
    rtcp: Option<UdpPort>,
    sdp: Option<SdpFile>,
    hooks: Option<Hooks>,
}

impl ProtectRelay {
    pub fn open(config: &ProtectConfig, listen: SocketAddr, to: SocketAddr) -> Result<Self, Error> {
        let multicast = config.multicast.resolve()?;
        let sockets = RelaySockets::open(listen, to, &multicast)?;
        let ports = PortPlan::new(to, config.sender.format, config.repair_port)?;
        // A link that is not up yet has no route. That is no reason to stop, unless a group needs our address.
        let route = Route::to(to, &multicast).ok();
        debug!("the route to {to} is {route:?}");
        if ports.path == PathKind::Group && route.is_none() {
            return Err(Error::Host(format!(
                "there is no route to the group {to}; name the interface with --multicast-iface"
            )));
        }
        let interface = (to.ip().is_multicast() && multicast.interface != 0).then_some(multicast.interface);
        let context = SenderContext::new(sockets.name(), to.ip(), interface, &config.encoder);

        let mut sender = config.sender.clone();
        sender.path = ports.path;
        sender.ipv6 = to.is_ipv6();
        sender.flow = route
            .filter(|_| ports.repair.is_some())
            .map(|route| (SocketAddr::new(route.source, sockets.egress.address().port()), to));
        config.codecs.apply(sockets.ingress.address().port(), &mut sender.hints);
        if !config.is_mtu_fixed {
            sender.mtu = fit_mtu(sender.mtu, route.and_then(|route| route.mtu));
        }

        let sdp = config.sdp.as_ref().filter(|_| sender.format != Format::Native);
        Ok(Self {
            sockets,
            flow: ProtectedFlow::new(sender.build(fresh_seed())?, context),
            upstream: None,
            repair_to: ports.repair.unwrap_or(to).into(),
            next_backlog: Time::ZERO,
            rtcp: config.rtcp_listen.map(|address| listen_on(address, &multicast)).transpose()?,
            sdp: sdp.map(|sdp| SdpFile::create(sdp, to, multicast.ttl)).transpose()?,
            hooks: Hooks::start(&config.encoder)?,
        })
    }

    /// From the camera.
    fn read_media(&mut self, now: Time, inbox: &mut Inbox) {
        self.sockets.ingress.receive(inbox);
        self.read_host(now);
        let drops = self.sockets.egress.stats().queue_drops;
        for received in inbox.iter() {
            let media = to_datagram(received);
            match self.flow.handle(now, SenderInput::Media(media)) {
                Verdict::Forward => self.sockets.send_on(media),
                Verdict::Consumed => {}
                _ => {
                    self.sockets.strays += 1;
                    continue;
                }
            }
            self.upstream = Some(received.from);
        }
        // The media leaves before any FEC is worked out.
        self.sockets.egress.flush();
        self.report_local_drops(now, drops);
        self.sdp.take_if(|sdp| sdp.write_once_known(&self.flow.sender, inbox, &self.flow.context.log));
    }

    /// Tells the sender of this host's queue and radio. It comes before a burst, which must not count as its own queue.
    fn read_host(&mut self, now: Time) {
        if now >= self.next_backlog && !self.sockets.to.address.ip().is_loopback() {
            let packets = self.sockets.egress.backlog();
            self.flow.handle(now, SenderInput::Backlog { path: PathId::PRIMARY, packets });
            self.next_backlog = now + BACKLOG_INTERVAL;
        }
        self.flow.context.read_radio(now, &mut self.flow.sender);
    }

    /// From the far agent, or from the player.
    fn read_replies(&mut self, now: Time, inbox: &mut Inbox) {
        self.sockets.egress.receive(inbox);
        // To a repair port, the answer may come from an agent in front of the player.
        let has_repair_port = self.repair_to != self.sockets.to;
        for reply in inbox.iter() {
            let verdict = if has_repair_port || self.sockets.is_downstream(reply.from) {
                self.flow.handle(now, SenderInput::Packet(to_received(Port::Media, reply)))
            } else {
                Verdict::Drop
            };
            match verdict {
                Verdict::Forward => self.sockets.send_back(reply, self.upstream),
                Verdict::Consumed => {}
                _ => self.sockets.strays += 1,
            }
        }
        if let Some(mtu) = self.sockets.egress.stats().path_mtu {
            self.flow.context.lower_mtu(now, &mut self.flow.sender, mtu);
        }
    }

    fn read_rtcp(&mut self, now: Time, inbox: &mut Inbox) {
        let Some(rtcp) = &mut self.rtcp else { return };
        rtcp.receive(inbox);
        for report in inbox.iter().filter(|report| self.sockets.is_downstream(report.from)) {
            self.flow.handle(now, SenderInput::Packet(to_received(Port::Repair, report)));
        }
    }

    /// Sends all that the sender has for the link.
    fn transmit(&mut self, now: Time) {
        let drops = self.sockets.egress.stats().queue_drops;
        while let Some(transmit) = self.flow.sender.poll_transmit(now) {
            let mut to = self.sockets.to;
            match transmit.kind {
                TransmitKind::Repair => to = self.repair_to,
                // The port plan has checked that there is room.
                TransmitKind::Parity { port_offset } => to.address.set_port(to.address.port() + port_offset),
                _ => {}
            }
            self.sockets.egress.queue(transmit.datagram.bytes, transmit.datagram.class, to);
        }
        self.sockets.flush();
        if self.flow.holds_media() {
            self.report_local_drops(now, drops);
        }
        self.flow.context.watch(now, &mut self.flow.sender);
        self.flow.context.log.watch_ports(now, &self.sockets.counts());
        self.steer(now, self.flow.is_enabled);
    }

    fn steer(&mut self, now: Time, is_active: bool) {
        let Some(camera) = self.upstream else { return };
        let ingress = &mut self.sockets.ingress;
        self.flow.context.steering.give_orders(
            now,
            &self.flow.sender,
            is_active,
            self.hooks.as_mut(),
            |rtcp| {
                ingress.queue(rtcp, 0, camera);
                ingress.flush();
            },
        );
    }

    /// Tells the sender of each packet that this host's queue has dropped since its count was `before`.
    fn report_local_drops(&mut self, now: Time, before: u64) {
        for _ in before..self.sockets.egress.stats().queue_drops {
            self.flow.handle(now, SenderInput::LocalDrop { path: PathId::PRIMARY });
        }
    }
}

impl Service for ProtectRelay {
    fn name(&self) -> &str {
        self.flow.context.log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        Some(self.sockets.ingress.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        self.sockets.sources(&self.rtcp)
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        match source {
            INGRESS => self.read_media(now, inbox),
            EGRESS => self.read_replies(now, inbox),
            _ => self.read_rtcp(now, inbox),
        }
        self.transmit(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.flow.sender.poll_timeout()
    }

    fn shutdown(&mut self, now: Time) {
        self.flow.handle(now, SenderInput::Shutdown);
        self.transmit(now);
        self.steer(now, false);
        if let Some(hooks) = &self.hooks {
            hooks.close();
        }
    }

    fn wait_until_ended(&self, since: Instant) {
        if let Some(hooks) = &self.hooks {
            hooks.wait_until_ended(since);
        }
    }

    fn switch(&mut self, now: Time, is_meant: &dyn Fn(&str) -> bool, on: bool) -> usize {
        if !is_meant(self.name()) {
            return 0;
        }
        self.flow.is_enabled = on;
        self.steer(now, on);
        1
    }

    fn report(&self, snapshot: &mut Snapshot) {
        let mut status = status_of(&self.flow).with_ports(&self.sockets.counts());
        if let Some(hooks) = &self.hooks {
            hooks.report(&mut status);
        }
        snapshot.flows.push(status);
    }
}
