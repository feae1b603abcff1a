//! One flow through a `protect` relay: its sender, and the port by which it leaves.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::flows::{CameraLanes, ProtectedFlow};
use airmend_core::{
    Datagram, Feedback, PathId, PathKind, PathState, Port, SenderInput, SharedMedia, Time, TransmitKind,
    Verdict, is_own_packet,
};
use airmend_net::{Inbox, Multicast, Peer, Route, UdpPort};
use tracing::debug;

use super::further_path::PathPort;
use super::inlet::{Arrival, Cameras, Inlet};
use super::sockets::Outlet;
use crate::config::{DEFAULT_REPAIR_PORT, PortPlan, ProtectConfig};
use crate::diagnosis::STOPPED;
use crate::encoder::Hooks;
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::sender_context::{SenderContext, fit_mtu, status_of};
use crate::service::{fresh_seed, to_datagram, to_received};
use crate::status::{Diagnosis, FlowStatus, PathStatus, PortCounts};

/// Reading the socket's backlog costs a system call, so it is done about once a frame.
const BACKLOG_INTERVAL: Duration = Duration::from_millis(30);

pub(super) struct ProtectLane {
    pub outlet: Outlet,
    further: Vec<PathPort>,
    pub flow: ProtectedFlow<SenderContext>,
    cameras: Cameras,
    /// The replies that were passed back, and the datagrams that were not for us.
    counts: PortCounts,
    /// Where agent packets go.
    repair_to: Peer,
    next_backlog: Time,
    /// The outlet's count of drops when the sender last heard of them.
    known_drops: u64,
    /// Whether the sender leaves all media as it is, and so need not see a packet before it has left.
    only_observes: bool,
}

impl ProtectLane {
    /// `listen_port` is the one that the camera sends to.
    pub fn open(
        config: &ProtectConfig,
        listen_port: u16,
        outlet: Outlet,
        multicast: &Multicast,
        log: FlowLog,
    ) -> Result<Self, Error> {
        let to = outlet.to.address;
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
        let context = SenderContext::new(log, to.ip(), interface, &config.encoder);

        let mut sender = config.sender_config();
        sender.path = ports.path;
        sender.ipv6 = to.is_ipv6() || config.paths.iter().any(|path| path.to.is_ipv6());
        // Without a route our address is not known. A receiver on an interface then knows the flow by what it carries.
        let own = outlet.port.address();
        let source = SocketAddr::new(route.map_or(own.ip(), |route| route.source), own.port());
        // Envelopes go to the media's port, and say by themselves whose they are.
        let repair_to = ports.repair.filter(|_| !sender.encrypt && sender.channels == 1);
        sender.flow = repair_to.map(|_| (source, to));
        config.codecs.apply(listen_port, &mut sender.hints);
        if !config.is_mtu_fixed {
            let further = config
                .paths
                .iter()
                .filter(|path| path.is_found())
                .map(|path| Route::mtu_to(path.to.ip(), None));
            sender.mtu = further.chain([route.and_then(|route| route.mtu)]).fold(sender.mtu, fit_mtu);
        }
        // A sender that answers players ignores the packets that it observes twice, as an interface shows it its own copies.
        let only_observes = !sender.holds_media()
            && !sender.rewrites_media()
            && config.paths.is_empty()
            && sender.feedback != Feedback::Rtcp;
        Ok(Self {
            only_observes,
            outlet,
            further: config.paths.iter().map(PathPort::open).collect::<Result<_, _>>()?,
            flow: ProtectedFlow::new(sender.build(fresh_seed())?, context),
            cameras: Cameras::default(),
            counts: PortCounts::default(),
            repair_to: repair_to.unwrap_or(to).into(),
            next_backlog: Time::ZERO,
            known_drops: 0,
        })
    }

    /// Its port on each path.
    pub fn ports(&self) -> impl Iterator<Item = &UdpPort> {
        [&self.outlet.port].into_iter().chain(self.further.iter().map(|path| &path.port))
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
    pub fn on_media(&mut self, now: Time, arrival: &Arrival<'_>) {
        let Arrival { channel, datagram: media, .. } = *arrival;
        let verdict = if self.only_observes {
            if self.is_cut(media) { Verdict::Consumed } else { Verdict::Forward }
        } else if channel == 0 {
            self.flow.handle(now, SenderInput::Media(media))
        } else {
            self.flow.handle(now, SenderInput::SharedMedia(&SharedMedia::new(channel, media)))
        };
        match verdict {
            Verdict::Forward => self.outlet.send_on(media),
            Verdict::Consumed => {}
            _ => return self.counts.strays += 1,
        }
        self.cameras.on_media(now, arrival);
    }

    /// Sends the media that has come, before any FEC is worked out.
    pub fn flush_media(&mut self, now: Time) {
        self.outlet.port.flush();
        self.report_local_drops(now);
    }

    /// Shows the sender a datagram that has left ahead of it, or gives it one to cut. So it sees all in the camera's order.
    pub fn on_media_sent(&mut self, now: Time, media: Datagram<'_>) {
        if self.only_observes {
            self.flow.handle(
                now,
                if self.is_cut(media) {
                    SenderInput::Media(media)
                } else {
                    SenderInput::ObservedMedia(media)
                },
            );
        }
    }

    /// From the far agent, or from the player, on the path with this index.
    pub fn read_replies(&mut self, now: Time, path: usize, inlet: &mut Inlet, inbox: &mut Inbox) {
        let port =
            path.checked_sub(1).map_or(&mut self.outlet.port, |further| &mut self.further[further].port);
        port.receive(inbox);
        if let Some(mtu) = port.stats().path_mtu {
            self.flow.context.lower_mtu(now, &mut self.flow.sender, mtu);
        }
        for reply in inbox.iter() {
            // To a repair port, the answer may come from an agent in front of the player.
            let is_expected = if path == 0 {
                self.has_repair_port() || self.outlet.is_downstream(reply.from)
            } else {
                is_own_packet(reply.bytes)
            };
            let verdict = if is_expected {
                self.flow.handle(now, SenderInput::Packet(to_received(Port::Media, reply)))
            } else {
                Verdict::Drop
            };
            match verdict {
                Verdict::Forward if self.outlet.is_downstream(reply.from) => {
                    self.counts.count_reply(self.cameras.send_back(inlet, 0, to_datagram(reply)))
                }
                Verdict::Consumed => {}
                _ => self.counts.strays += 1,
            }
        }
    }

    /// Sends all that the sender has for the link.
    pub fn transmit(&mut self, now: Time, inlet: &mut Inlet) {
        while let Some(transmit) = self.flow.sender.poll_transmit(now) {
            if let Some(further) = transmit.path.index().checked_sub(1) {
                self.further[further].queue(now, transmit.datagram);
                continue;
            }
            let mut to = self.outlet.to;
            match transmit.kind {
                TransmitKind::Reply => {
                    self.counts.count_reply(self.cameras.send_back(
                        inlet,
                        transmit.channel,
                        transmit.datagram,
                    ));
                    continue;
                }
                TransmitKind::Repair => to = self.repair_to,
                // For these two, the port plan has checked that there is room.
                TransmitKind::Parity { port_offset } => to.address.set_port(to.address.port() + port_offset),
                TransmitKind::Rtcp => to.address.set_port(to.address.port() + 1),
                _ => {}
            }
            self.outlet.port.queue(transmit.datagram.bytes, transmit.datagram.class, to);
        }
        self.outlet.port.flush();
        for path in &mut self.further {
            path.port.flush();
        }
        if self.flow.holds_media() || self.flow.sender.config().rewrites_media() {
            self.report_local_drops(now);
        }
        // Any others were agent packets.
        self.known_drops = self.outlet.port.stats().queue_drops;
        self.flow.context.watch(now, &mut self.flow.sender);
    }

    pub fn is_live(&self, now: Time) -> bool {
        self.cameras.have_sent_within(now, CameraLanes::SILENCE)
    }

    pub fn steer(&mut self, now: Time, is_active: bool, inlet: &mut Inlet, hooks: Option<&mut Hooks>) {
        let SenderContext { steering, log, .. } = &mut self.flow.context;
        steering.give_orders(now, &self.flow.sender, is_active, hooks, log, |channel, rtcp| {
            self.cameras.send_back(inlet, channel, rtcp.into());
        });
    }

    pub fn counts(&self) -> PortCounts {
        self.counts.and([&self.outlet.port])
    }

    /// Nothing if its media has stopped, or has never come.
    pub fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        self.cameras.have_sent_within(now, STOPPED).then_some(())?;
        let to = self.outlet.to.address;
        let next_step = if self.flow.sender.estimate().group {
            format!("run 'airmend repair --listen {to}' at the viewers, and let their reports in")
        } else if self.flow.sender.config().encrypt {
            "run 'airmend repair --encrypt' there, as a relay".into()
        } else if self.has_repair_port() {
            format!(
                "run 'airmend repair' there with --repair-port {}, and let that port through",
                self.repair_to.address.port()
            )
        } else {
            format!(
                "run 'airmend repair' there, and let that port in. If it is behind a NAT, give this one --serve and that one \
                 --from. If it runs with --iface, give this one --repair-port {DEFAULT_REPAIR_PORT}"
            )
        };
        let diagnosis = Diagnosis::of_sender(&self.flow, || {
            Diagnosis::not_working(format!("no repair agent answers at {to}"), next_step)
        });
        Diagnosis::gravest([diagnosis].into_iter().chain(self.diagnose_paths(now)))
    }

    pub fn status(&self, now: Time) -> FlowStatus {
        let paths = self.flow.sender.paths(now).map(|path| PathStatus::new(self.path_name(path.id), &path));
        FlowStatus { paths: paths.collect(), ..status_of(&self.flow) }
    }

    /// A path that is down would go unnoticed until it is needed.
    fn diagnose_paths(&self, now: Time) -> Option<Diagnosis> {
        let sender = &self.flow.sender;
        if !self.flow.is_enabled {
            return None;
        }
        if sender.is_confined_to_primary() {
            return Some(Diagnosis::not_working(
                "the repair agent takes no further paths, so only the first is used",
                "run it as a relay, without --iface",
            ));
        }
        let down = sender.paths(now).find(|path| path.state == PathState::Down)?;
        let name = self.path_name(down.id);
        let Some(further) = down.id.index().checked_sub(1) else {
            let has_other = sender.paths(now).any(|path| path.state == PathState::Active);
            return has_other.then(|| {
                Diagnosis::working(format!("the path to {name} is down, and another carries the stream"))
            });
        };
        if down.leads_elsewhere {
            return Some(Diagnosis::not_working(
                format!(
                    "the path to {name} leads to another repair agent than the first does, so it is not used"
                ),
                "give --path an address and the port of the same agent as --to",
            ));
        }
        let fault = self.further[further].fault().map(|fault| format!(" ({fault})")).unwrap_or_default();
        Some(Diagnosis::not_working(
            format!("the path to {name} is down{fault}, so it is not used"),
            "see that its link is up and has a route, that repair listens on that address, and that the firewall lets it in",
        ))
    }

    fn path_name(&self, id: PathId) -> String {
        id.index()
            .checked_sub(1)
            .map_or(self.outlet.to.address.to_string(), |further| self.further[further].name())
    }

    fn is_cut(&self, media: Datagram<'_>) -> bool {
        self.flow.is_enabled && self.flow.sender.cuts(media.bytes)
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
