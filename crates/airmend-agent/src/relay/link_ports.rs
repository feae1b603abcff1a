//! The ports by which a `repair` relay meets its senders: it listens for them, or it calls one.

use std::net::SocketAddr;

use airmend_core::flows::{CallState, Caller, MAX_VIEWERS};
use airmend_core::{Datagram, Format, PeerAddr, Port, ReceiverConfig, Time, Transmit, TransmitKind};
use airmend_net::{Inbox, Multicast, UdpPort};

use super::further_path::PathPort;
use super::sockets::listen_on;
use crate::config::{FurtherPath, Input, PortPlan, RepairConfig};
use crate::diagnosis::Refusals;
use crate::error::Error;
use crate::service::{to_peer, to_received};
use crate::status::Diagnosis;

pub(super) enum LinkPorts {
    Listening(Listening),
    Calling(Calling),
}

pub(super) struct Listening {
    media: UdpPort,
    /// For agent packets, if they do not share the media's port. Or else those of a standard format.
    extra: Vec<UdpPort>,
    extra_kind: Port,
    rtcp_to: Option<SocketAddr>,
}

pub(super) struct Calling {
    from: SocketAddr,
    /// The primary comes first.
    paths: Vec<PathPort>,
    caller: Box<Caller>,
    refusals: Refusals,
}

impl LinkPorts {
    /// Opens the ports, and fills in the receiver's settings that follow from them.
    pub fn open(
        config: &RepairConfig,
        input: &Input,
        multicast: &Multicast,
        receiver: &mut ReceiverConfig,
    ) -> Result<Self, Error> {
        match (input, receiver.key.clone()) {
            (Input::Listen(listen), _) => {
                let media = listen_on(listen.first, multicast)?;
                let plan = PortPlan::new(media.address(), receiver.format, config.repair_port)?;
                (receiver.path, receiver.ipv6) = (plan.path, listen.first.is_ipv6());
                Ok(Self::Listening(Listening {
                    media,
                    extra: plan
                        .extra()
                        .map(|address| listen_on(address, multicast))
                        .collect::<Result<_, _>>()?,
                    extra_kind: if receiver.format == Format::Native { Port::Repair } else { Port::Parity },
                    rtcp_to: config.rtcp_to,
                }))
            }
            (&Input::Call(from), Some(key)) => {
                let primary = FurtherPath::new(from);
                let paths = || [&primary].into_iter().chain(&config.paths);
                (receiver.encrypt, receiver.ipv6) = (true, paths().any(|path| path.to.is_ipv6()));
                let roles: Vec<_> = config.paths.iter().map(|path| path.role).collect();
                Ok(Self::Calling(Calling {
                    from,
                    paths: paths().map(PathPort::open).collect::<Result<_, _>>()?,
                    caller: Box::new(Caller::new(key, &roles)?),
                    refusals: Refusals::default(),
                }))
            }
            _ => unreachable!("the settings have been checked"),
        }
    }

    /// Where the media arrives, or the sender that is called.
    pub fn address(&self) -> SocketAddr {
        match self {
            Self::Listening(listening) => listening.media.address(),
            Self::Calling(calling) => calling.from,
        }
    }

    pub fn ports(&self) -> impl Iterator<Item = &UdpPort> {
        let (first, extra, paths) = match self {
            Self::Listening(Listening { media, extra, .. }) => (Some(media), &extra[..], &[][..]),
            Self::Calling(calling) => (None, &[][..], &calling.paths[..]),
        };
        first.into_iter().chain(extra).chain(paths.iter().map(|path| &path.port))
    }

    pub fn has_repair_port(&self) -> bool {
        matches!(self, Self::Listening(listening) if !listening.extra.is_empty())
    }

    /// Reads the port with this index, and hands to `take` what is for a receiver.
    pub fn read(
        &mut self,
        now: Time,
        index: usize,
        inbox: &mut Inbox,
        mut take: impl FnMut(airmend_core::Received<'_>),
    ) {
        match self {
            Self::Listening(Listening { media, extra, extra_kind, .. }) => {
                // The media is always read first, or FEC would seem to overtake it.
                let extra = index.checked_sub(1).map(|index| (&mut extra[index], *extra_kind));
                for (port, kind) in [(media, Port::Media)].into_iter().chain(extra) {
                    port.receive(inbox);
                    inbox.iter().for_each(|received| take(to_received(kind, received)));
                }
            }
            Self::Calling(Calling { paths, caller, refusals, .. }) => {
                paths[index].port.receive(inbox);
                for received in inbox.iter().filter(|received| caller.handle(now, received.bytes)) {
                    take(to_received(Port::Media, received));
                }
                refusals.update(now, caller.rejected());
            }
        }
    }

    /// Queues a receiver's own packet for the agent at `to`.
    pub fn send(&mut self, now: Time, to: PeerAddr, Transmit { path, kind, datagram, .. }: Transmit<'_>) {
        match self {
            Self::Listening(Listening { media, extra, rtcp_to, .. }) => {
                let port = extra.first_mut().filter(|_| kind == TransmitKind::Feedback).unwrap_or(media);
                port.queue(datagram.bytes, datagram.class, rtcp_to.map_or(to_peer(to), Into::into));
            }
            Self::Calling(calling) => {
                if let Some(path) = calling.paths.get_mut(path.index()) {
                    path.queue(now, datagram);
                }
            }
        }
    }

    /// Passes a player's reply on as it is. Returns false if it cannot go so.
    pub fn send_back(&mut self, reply: Datagram<'_>, upstream: Option<PeerAddr>) -> bool {
        let (Self::Listening(listening), Some(upstream)) = (self, upstream) else { return false };
        listening.media.queue(reply.bytes, reply.class, to_peer(upstream));
        true
    }

    /// Sends all that is queued, and the calls that are due.
    pub fn flush(&mut self, now: Time) {
        match self {
            Self::Listening(Listening { media, extra, .. }) => {
                extra.iter_mut().chain([media]).for_each(UdpPort::flush)
            }
            Self::Calling(Calling { paths, caller, .. }) => {
                while let Some((path, call)) = caller.poll_transmit(now) {
                    paths[path.index()].queue(now, call.into());
                }
                paths.iter_mut().for_each(|path| path.port.flush());
            }
        }
    }

    pub fn caller(&self) -> Option<&Caller> {
        if let Self::Calling(calling) = self { Some(&calling.caller) } else { None }
    }

    /// Has the next flush tell a sender that is called to stop.
    pub fn leave(&mut self) {
        if let Self::Calling(calling) = self {
            calling.caller.leave();
        }
    }

    /// Why no media comes.
    pub fn diagnose_silence(&self, now: Time) -> Diagnosis {
        let Self::Calling(Calling { from, paths, caller, refusals }) = self else {
            return Diagnosis::not_working(
                format!("no media comes to port {}", self.address().port()),
                "see that the camera runs, that protect's --to names this port, and that the firewall lets it in. Behind a \
                 NAT, call with --from, and give protect --serve",
            );
        };
        match caller.state(now) {
            CallState::Served => Diagnosis::not_working(
                format!("protect answers at {from}, but has no media"),
                "see that the camera runs and sends to it",
            ),
            CallState::Refused => Diagnosis::not_working(
                format!("protect at {from} has {MAX_VIEWERS} viewers already"),
                "it is served as soon as another leaves",
            ),
            CallState::Unanswered => refusals.diagnose(now).unwrap_or_else(|| {
                let fault = paths[0].fault().map(|fault| format!(" ({fault})")).unwrap_or_default();
                Diagnosis::not_working(
                    format!("no protect agent answers at {from}{fault}, and we keep calling"),
                    "run 'airmend protect --serve' there, and let that UDP port in",
                )
            }),
        }
    }
}
