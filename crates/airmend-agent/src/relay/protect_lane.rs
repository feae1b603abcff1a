//! One flow through a `protect` relay: its sender, and the port by which it leaves.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::flows::ProtectedFlow;
use airmend_core::{PathId, PathKind, Port, SenderInput, Time, TransmitKind, Verdict};
use airmend_net::{Inbox, Multicast, Peer, Received, Route, UdpPort};
use tracing::debug;

use super::sockets::Outlet;
use crate::config::{DEFAULT_REPAIR_PORT, PortPlan, ProtectConfig};
use crate::diagnosis::STOPPED;
use crate::encoder::Hooks;
use crate::error::Error;
use crate::sender_context::{SenderContext, fit_mtu};
use crate::service::{fresh_seed, to_datagram, to_received};
use crate::status::Diagnosis;

/// Reading the socket's backlog costs a system call, so it is done about once a frame.
const BACKLOG_INTERVAL: Duration = Duration::from_millis(30);

pub(super) struct ProtectLane {
    pub outlet: Outlet,
    pub flow: ProtectedFlow<SenderContext>,
    /// Where the media comes from, and when it last did. Replies follow it when a NAT moves it.
    upstream: Option<(Peer, Time)>,
    /// Where agent packets go.
    repair_to: Peer,
    next_backlog: Time,
    /// The outlet's count of drops when the sender last heard of them.
    known_drops: u64,
}

impl ProtectLane {
    /// `listen_port` is the one that the camera sends to.
    pub fn open(
        config: &ProtectConfig,
        listen_port: u16,
        to: SocketAddr,
        multicast: &Multicast,
        name: impl FnOnce(&Outlet) -> String,
    ) -> Result<Self, Error> {
        let outlet = Outlet::open(to, multicast)?;
        let ports = PortPlan::new(to, config.sender.format, config.repair_port)?;
        // A link that is not up yet has no route. That is no reason to stop, unless a group needs our address.
        let route = Route::to(to, multicast).ok();
        debug!("the route to {to} is {route:?}");
        if ports.path == PathKind::Group && route.is_none() {
            return Err(Error::NotReady(format!(
                "there is no route to the group {to}; name the interface with --multicast-iface"
            )));
        }
        let interface = (to.ip().is_multicast() && multicast.interface != 0).then_some(multicast.interface);
        let context = SenderContext::new(name(&outlet), to.ip(), interface, &config.encoder);

        let mut sender = config.sender.clone();
        sender.path = ports.path;
        sender.ipv6 = to.is_ipv6();
        // Without a route our address is not known. A receiver on an interface then knows the flow by what it carries.
        let own = outlet.port.address();
        let source = SocketAddr::new(route.map_or(own.ip(), |route| route.source), own.port());
        sender.flow = ports.repair.map(|_| (source, to));
        config.codecs.apply(listen_port, &mut sender.hints);
        if !config.is_mtu_fixed {
            sender.mtu = fit_mtu(sender.mtu, route.and_then(|route| route.mtu));
        }
        Ok(Self {
            outlet,
            flow: ProtectedFlow::new(sender.build(fresh_seed())?, context),
            upstream: None,
            repair_to: ports.repair.unwrap_or(to).into(),
            next_backlog: Time::ZERO,
            known_drops: 0,
        })
    }

    /// Tells the sender of this host's queue and radio. It comes before a burst, which must not count as its own queue.
    pub fn read_host(&mut self, now: Time) {
        if now >= self.next_backlog && !self.outlet.to.address.ip().is_loopback() {
            let packets = self.outlet.port.backlog();
            self.flow.handle(now, SenderInput::Backlog { path: PathId::PRIMARY, packets });
            self.next_backlog = now + BACKLOG_INTERVAL;
        }
        self.flow.context.read_radio(now, &mut self.flow.sender);
    }

    /// From the camera.
    pub fn on_media(&mut self, now: Time, received: Received<'_>) {
        let media = to_datagram(received);
        match self.flow.handle(now, SenderInput::Media(media)) {
            Verdict::Forward => self.outlet.send_on(media),
            Verdict::Consumed => {}
            _ => {
                self.outlet.strays += 1;
                return;
            }
        }
        self.upstream = Some((received.from, now));
    }

    /// Sends the media that has come, before any FEC is worked out.
    pub fn flush_media(&mut self, now: Time) {
        self.outlet.port.flush();
        self.report_local_drops(now);
    }

    /// From the far agent, or from the player.
    pub fn read_replies(&mut self, now: Time, ingress: &mut UdpPort, inbox: &mut Inbox) {
        self.outlet.port.receive(inbox);
        for reply in inbox.iter() {
            // To a repair port, the answer may come from an agent in front of the player.
            let verdict = if self.has_repair_port() || self.outlet.is_downstream(reply.from) {
                self.flow.handle(now, SenderInput::Packet(to_received(Port::Media, reply)))
            } else {
                Verdict::Drop
            };
            match verdict {
                Verdict::Forward => {
                    self.outlet.send_back(reply, ingress, self.upstream.map(|(camera, _)| camera))
                }
                Verdict::Consumed => {}
                _ => self.outlet.strays += 1,
            }
        }
        if let Some(mtu) = self.outlet.port.stats().path_mtu {
            self.flow.context.lower_mtu(now, &mut self.flow.sender, mtu);
        }
    }

    /// Sends all that the sender has for the link.
    pub fn transmit(&mut self, now: Time) {
        while let Some(transmit) = self.flow.sender.poll_transmit(now) {
            let mut to = self.outlet.to;
            match transmit.kind {
                TransmitKind::Repair => to = self.repair_to,
                // The port plan has checked that there is room.
                TransmitKind::Parity { port_offset } => to.address.set_port(to.address.port() + port_offset),
                _ => {}
            }
            self.outlet.port.queue(transmit.datagram.bytes, transmit.datagram.class, to);
        }
        self.outlet.port.flush();
        if self.flow.holds_media() {
            self.report_local_drops(now);
        }
        // Any others were agent packets.
        self.known_drops = self.outlet.port.stats().queue_drops;
        self.flow.context.watch(now, &mut self.flow.sender);
    }

    pub fn steer(&mut self, now: Time, is_active: bool, ingress: &mut UdpPort, hooks: Option<&mut Hooks>) {
        let Some((camera, _)) = self.upstream else { return };
        self.flow.context.steering.give_orders(now, &self.flow.sender, is_active, hooks, |rtcp| {
            ingress.queue(rtcp, 0, camera);
            ingress.flush();
        });
    }

    /// Nothing if its media has stopped, or has never come.
    pub fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        self.upstream.filter(|&(_, last)| now - last < STOPPED)?;
        let to = self.outlet.to.address;
        let next_step = if self.flow.sender.estimate().group {
            format!("run 'airmend repair --listen {to}' at the viewers, and let their reports in")
        } else if self.has_repair_port() {
            format!(
                "run 'airmend repair' there with --repair-port {}, and let that port through",
                self.repair_to.address.port()
            )
        } else {
            format!(
                "run 'airmend repair' there, beyond the link; the two may be swapped. If it runs with --iface, give this \
                 one --repair-port {DEFAULT_REPAIR_PORT}"
            )
        };
        Some(Diagnosis::of_sender(&self.flow, || {
            Diagnosis::not_working(format!("no repair agent answers at {to}"), next_step)
        }))
    }

    fn has_repair_port(&self) -> bool {
        self.repair_to != self.outlet.to
    }

    /// Tells the sender of each packet that this host's queue has dropped.
    fn report_local_drops(&mut self, now: Time) {
        let drops = self.outlet.port.stats().queue_drops;
        for _ in std::mem::replace(&mut self.known_drops, drops)..drops {
            self.flow.handle(now, SenderInput::LocalDrop { path: PathId::PRIMARY });
        }
    }
}
