//! `link`: the simulator's bad link, between two real ports.

use std::net::SocketAddr;

use airmend_core::Time;
use airmend_net::{Inbox, Multicast, Peer, Source, UdpPort};
use airmend_sim::{End, Link, LinkStats, Medium};

use super::sockets::{Outlet, listen_on};
use crate::config::LinkConfig;
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::service::{Service, to_datagram};
use crate::status::{DirectionStatus, LinkStatus, PortCounts, Snapshot};

pub(crate) struct LinkRelay {
    ingress: UdpPort,
    outlet: Outlet,
    /// Where the latest packet came from, and so where replies go.
    upstream: Option<Peer>,
    link: Link,
    log: FlowLog,
}

impl LinkRelay {
    pub fn open(config: &LinkConfig) -> Result<Self, Error> {
        config.check()?;
        let link = Link::new(config.link.clone()).map_err(|error| Error::Config(format!("--{error}")))?;
        let multicast = Multicast { ttl: 1, ..Multicast::default() };
        let ingress = listen_on(config.listen, &multicast)?;
        let outlet = Outlet::open(config.to, &multicast)?;
        Ok(Self {
            log: FlowLog::new(format!("{} -> {}", ingress.address(), config.to)),
            ingress,
            outlet,
            upstream: None,
            link,
        })
    }
}

impl Service for LinkRelay {
    fn name(&self) -> &str {
        self.log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        Some(self.ingress.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        vec![&self.ingress, &self.outlet.port]
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        if source == 0 {
            self.ingress.receive(inbox);
            for received in inbox.iter() {
                self.upstream = Some(received.from);
                self.link.send(now, End::Sender, to_datagram(received).into());
            }
        } else {
            self.outlet.port.receive(inbox);
            for reply in inbox.iter().filter(|reply| self.outlet.is_downstream(reply.from)) {
                self.link.send(now, End::Receiver(0), to_datagram(reply).into());
            }
        }
        self.on_timeout(now);
    }

    fn on_timeout(&mut self, now: Time) {
        while let Some((end, packet)) = self.link.poll(now) {
            match (end, self.upstream) {
                (End::Receiver(_), _) => self.outlet.send_on(packet.datagram()),
                (End::Sender, Some(upstream)) => self.ingress.queue(&packet.bytes, packet.class, upstream),
                (End::Sender, None) => {}
            }
        }
        self.outlet.port.flush();
        self.ingress.flush();
        self.log.watch_ports(now, &PortCounts::of([&self.outlet.port, &self.ingress]));
    }

    fn poll_timeout(&self) -> Option<Time> {
        self.link.deadline()
    }

    fn report(&self, _: Time, snapshot: &mut Snapshot) {
        let [forward, back] = self.link.stats().map(|stats| {
            let LinkStats { packets, bytes, lost, overflowed, download_bytes, .. } = stats;
            DirectionStatus {
                packets,
                bytes,
                lost,
                overflowed,
                mean_queue: stats.mean_queue(),
                download_bytes,
            }
        });
        snapshot.links.push(LinkStatus { name: self.name().into(), forward, back });
    }
}
