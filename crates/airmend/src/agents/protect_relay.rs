//! `protect` between two addresses.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use airmend_core::{Format, Path, Time, is_own_packet};
use airmend_net::{Inbox, Peer, Route, UdpPort};

use super::passage::{FAR, NEAR, Passage, datagram};
use super::protector::{Lane, Protector};
use super::sdp_file::SdpFile;
use super::{ProtectOptions, Role};
use crate::engine::Service;
use crate::status::Snapshot;

const BACKLOG_INTERVAL: Duration = Duration::from_millis(30);

pub struct ProtectRelay {
    passage: Passage,
    protector: Protector,
    repair_to: Peer,
    backlog_due: Time,
    rtcp: Option<UdpPort>,
    sdp: Option<SdpFile>,
}

impl ProtectRelay {
    pub fn open(options: &ProtectOptions) -> anyhow::Result<Self> {
        let (mut config, overrides, how) =
            (options.base_config()?, options.media.overrides()?, options.multicast.settings()?);
        let passage = Passage::open(options.ends()?, &options.multicast)?;
        let to = passage.to.address;
        let beside = options.place(&mut config, to)?;
        options.check_loop(Role::Protect, passage.near.address(), to)?;
        config.hints = overrides.for_port(passage.near.address().port());
        // A link that is not up yet has no route. That is no reason to stop, unless a group needs our address.
        let route = Route::to(to, &how).ok();
        if config.path == Path::Group && route.is_none() {
            anyhow::bail!("there is no route to the group {to}; name the interface with --multicast-iface");
        }
        config.flow = route
            .filter(|_| beside.is_some())
            .map(|route| (SocketAddr::new(route.source, passage.far.address().port()), to));
        let interface = (to.ip().is_multicast() && how.interface != 0).then_some(how.interface);
        let mut protector = Protector::new(passage.name(), config, interface, to.ip())?;
        route
            .iter()
            .filter(|_| options.agent.mtu.is_none())
            .filter_map(|route| route.mtu)
            .for_each(|mtu| protector.sender.lower_mtu(mtu));
        let rtcp = options
            .rtcp_listen
            .as_ref()
            .map(|address| options.multicast.listen(address.resolve()?))
            .transpose()?;
        let create = |path| SdpFile::create(path, options.media.sdp.as_deref(), to, how.ttl);
        let sdp = options
            .write_sdp
            .as_deref()
            .filter(|_| protector.sender.config().format != Format::Native)
            .map(create)
            .transpose()?;
        Ok(Self {
            passage,
            protector,
            repair_to: beside.unwrap_or(to).into(),
            backlog_due: Time::ZERO,
            rtcp,
            sdp,
        })
    }

    #[cfg(feature = "sim")]
    pub fn address(&self) -> SocketAddr {
        self.passage.near.address()
    }

    pub fn name(&self) -> &str {
        self.protector.notices.name()
    }

    fn forward(&mut self, now: Time, inbox: &Inbox) {
        let (Passage { far, to, upstream, strays, .. }, protector) = (&mut self.passage, &mut self.protector);
        // Read before sending, so that a burst does not count as its own queue.
        if now >= self.backlog_due && !to.address.ip().is_loopback() {
            protector.sender.on_backlog(now, far.backlog());
            self.backlog_due = now + BACKLOG_INTERVAL;
        }
        protector.read_radio(now);
        // The far agent would take another agent's packets for ours.
        let sources = || inbox.iter().filter(|received| !is_own_packet(received.bytes));
        *strays += inbox.iter().filter(|received| is_own_packet(received.bytes)).count() as u64;
        *upstream = sources().last().map(|source| source.from).or(*upstream);
        if protector.holds_sources() {
            return sources().for_each(|source| protector.sender.take_source(now, datagram(&source)));
        }
        let dropped = far.stats().queue_drops;
        sources().for_each(|source| far.queue(source.bytes, source.class, *to));
        far.flush();
        if protector.is_on {
            (dropped..far.stats().queue_drops).for_each(|_| protector.sender.on_local_drop(now));
            sources().for_each(|source| protector.sender.on_source(now, datagram(&source)));
        }
    }

    fn take_replies(&mut self, now: Time, inbox: &Inbox) {
        for reply in inbox.iter() {
            // From a repair port, the answer may come from a host in front of the player.
            let may_be_agent =
                self.passage.is_downstream(reply.from.address) || self.repair_to != self.passage.to;
            match is_own_packet(reply.bytes) {
                true if may_be_agent => self.protector.on_feedback(now, reply.bytes),
                true => self.passage.strays += 1,
                false => {
                    if may_be_agent && self.protector.sender.config().format != Format::Native {
                        self.protector.on_feedback(now, reply.bytes);
                    }
                    self.passage.send_back(&reply);
                }
            }
        }
        let Protector { sender, notices, .. } = &mut self.protector;
        if let Some(mtu) = self.passage.far.stats().path_mtu.filter(|&mtu| mtu.max(576) < sender.config().mtu)
        {
            sender.lower_mtu(mtu);
            notices.say(format_args!(
                "the path carries only {mtu} bytes; repair now fits that, and larger sources are fragmented"
            ));
        }
    }
}

impl Service for ProtectRelay {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.passage.descriptors().into_iter().chain(self.rtcp.as_ref().map(AsFd::as_fd)).collect()
    }

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox) {
        if place == NEAR {
            self.passage.near.receive(inbox);
            self.forward(now, inbox);
            self.sdp.take_if(|sdp| sdp.write_once_known(&self.protector, inbox));
        } else if place == FAR {
            self.passage.far.receive(inbox);
            self.take_replies(now, inbox);
        } else if let Some(rtcp) = &mut self.rtcp {
            rtcp.receive(inbox);
            let reports = inbox.iter().filter(|report| self.passage.is_downstream(report.from.address));
            reports.for_each(|report| self.protector.on_feedback(now, report.bytes));
        }
        self.on_timeout(now);
    }

    fn on_timeout(&mut self, now: Time) {
        let Passage { far, to, .. } = &mut self.passage;
        let dropped = far.stats().queue_drops;
        self.protector.poll(now, to.address, |packet, lane| {
            let to = match lane {
                Lane::Stream => *to,
                Lane::Repair => self.repair_to,
                Lane::Parity(address) => address.into(),
            };
            far.queue(packet.bytes, packet.class, to)
        });
        self.passage.flush();
        if self.protector.holds_sources() {
            (dropped..self.passage.far.stats().queue_drops)
                .for_each(|_| self.protector.sender.on_local_drop(now));
        }
        self.protector.notices.watch_ports(now, &self.passage.counts());
    }

    fn deadline(&self) -> Option<Time> {
        self.protector.sender.deadline()
    }

    fn finish(&mut self, now: Time) {
        self.protector.sender.finish();
        self.on_timeout(now);
    }

    fn switch(&mut self, _: Time, is_meant: &dyn Fn(&str) -> bool, on: bool) -> usize {
        let is_ours = is_meant(self.name());
        self.protector.is_on = if is_ours { on } else { self.protector.is_on };
        is_ours.into()
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.flows.push(self.protector.status().with_ports(&self.passage.counts()));
    }
}
