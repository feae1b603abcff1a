//! `protect` between two addresses.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use airmend_core::{Path, Sender, Time, flow_name, is_own_packet};
use airmend_linux::{Inbox, Peer, Route};

use super::notices::Notices;
use super::passage::{NEAR, Passage, datagram};
use super::{ProtectOptions, fresh_seed};
use crate::engine::Service;
use crate::status::{FlowStatus, Snapshot};

const BACKLOG_INTERVAL: Duration = Duration::from_millis(30);

pub struct ProtectRelay {
    passage: Passage,
    sender: Sender,
    repair_to: Peer,
    notices: Notices,
    backlog_due: Time,
}

impl ProtectRelay {
    pub fn open(options: &ProtectOptions) -> anyhow::Result<Self> {
        options.agent.config(options.policy)?;
        let passage = Passage::open(&options.relay, &options.multicast)?;
        let to = passage.to.address;
        let (mut config, beside) = options.config(to)?;
        config.hints = options.media.overrides()?.for_port(passage.near.address().port());
        // A link that is not up yet has no route. That is no reason to stop.
        let route = Route::to(to, &options.multicast.settings()?).ok();
        if config.path == Path::Group {
            let route = route.ok_or_else(|| {
                anyhow::anyhow!(
                    "there is no route to the group {to}; name the interface with --multicast-iface"
                )
            })?;
            config.flow = Some(flow_name(SocketAddr::new(route.source, passage.far.address().port()), to));
        }
        let mut sender = Sender::new(config, fresh_seed())?;
        route.iter().filter(|_| options.agent.mtu.is_none()).for_each(|route| sender.lower_mtu(route.mtu));
        let notices = Notices::new(passage.name());
        Ok(Self { passage, sender, repair_to: beside.unwrap_or(to).into(), notices, backlog_due: Time::ZERO })
    }

    #[cfg(feature = "sim")]
pub fn address(&self) -> SocketAddr {
        self.passage.near.address()
    }

    pub fn describe(&self) -> String {
        let config = self.sender.config();
        format!(
            "protecting {} with policy {}, within {:?}",
            self.notices.name(),
            config.policy,
            config.latency
        )
    }

    fn forward(&mut self, now: Time, inbox: &Inbox) {
        let Passage { far, to, upstream, strays, .. } = &mut self.passage;
        // Read before sending, so that a burst does not count as its own queue.
        if now >= self.backlog_due {
            self.sender.on_backlog(now, far.backlog());
            self.backlog_due = now + BACKLOG_INTERVAL;
        }
        // The far agent would take another agent's packets for ours.
        let sources = || inbox.iter().filter(|received| !is_own_packet(received.bytes));
        let dropped = far.stats().queue_drops;
        sources().for_each(|source| far.queue(source.bytes, source.class, *to));
        far.flush();
        (dropped..far.stats().queue_drops).for_each(|_| self.sender.on_local_drop(now));
        for received in inbox.iter() {
            if is_own_packet(received.bytes) {
                *strays += 1;
            } else {
                *upstream = Some(received.from);
                self.sender.on_source(now, datagram(&received));
            }
        }
    }

    fn take_replies(&mut self, now: Time, inbox: &Inbox) {
        for reply in inbox.iter() {
            if is_own_packet(reply.bytes) && self.passage.is_downstream(reply.from.address) {
                self.sender.on_feedback(now, reply.bytes);
            } else {
                self.passage.send_back(&reply);
            }
        }
        if let Some(mtu) =
            self.passage.far.stats().path_mtu.filter(|&mtu| mtu.max(576) < self.sender.config().mtu)
        {
            self.sender.lower_mtu(mtu);
            self.notices.say(format_args!(
                "the path carries only {mtu} bytes; repair now fits that, and larger sources are fragmented"
            ));
        }
    }
}

impl Service for ProtectRelay {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.passage.descriptors()
    }

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox) {
        if place == NEAR {
            self.passage.near.receive(inbox);
            self.forward(now, inbox);
        } else {
            self.passage.far.receive(inbox);
            self.take_replies(now, inbox);
        }
        self.on_timeout(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.sender.poll(now, |packet| self.passage.far.queue(packet.bytes, packet.class, self.repair_to));
        self.passage.flush();
        self.notices.watch_sender(now, &self.sender);
        self.notices.watch_ports(now, &self.passage.counts());
    }

    fn deadline(&self) -> Option<Time> {
        self.sender.deadline()
    }

    fn report(&self, snapshot: &mut Snapshot) {
        snapshot.flows.push(
            FlowStatus::of_sender(self.notices.name(), &self.sender).with_ports(&self.passage.counts()),
        );
    }
}
