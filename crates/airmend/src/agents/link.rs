//! `link`: the simulator's bad link, between two real ports.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use airmend_core::Time;
use airmend_net::Inbox;
use airmend_sim::{End, Link, LinkStats, Medium};
use clap::Args;

use super::notices::Notices;
use super::passage::{NEAR, Passage, datagram};
use crate::engine::Service;
use crate::options::{Address, ChannelOptions, MulticastOptions};
use crate::status::{LinkStatus, Snapshot, WayStatus};

#[derive(Args, Debug)]
pub struct LinkOptions {
    /// Where packets come in, as HOST:PORT, or :PORT for all addresses
    #[arg(long, value_name = "ADDR")]
    pub listen: Address,

    /// Where they go on to
    #[arg(long, value_name = "ADDR")]
    pub to: Address,

    /// Lose everything on the way back
    #[arg(long)]
    pub one_way: bool,

    #[command(flatten)]
    pub channel: ChannelOptions,
}

pub struct LinkRelay {
    passage: Passage,
    link: Link,
    notices: Notices,
}

impl LinkRelay {
    pub fn open(options: &LinkOptions) -> anyhow::Result<Self> {
        let mut settings = options.channel.settings()?;
        settings.one_way = options.one_way;
        let passage = Passage::open((&options.listen, &options.to), &MulticastOptions::default())?;
        Ok(Self { link: Link::new(settings)?, notices: Notices::new(passage.name()), passage })
    }

    pub fn address(&self) -> SocketAddr {
        self.passage.near.address()
    }

    pub fn name(&self) -> &str {
        self.notices.name()
    }
}

impl Service for LinkRelay {
    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        self.passage.descriptors()
    }

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox) {
        if place == NEAR { &mut self.passage.near } else { &mut self.passage.far }.receive(inbox);
        for received in inbox.iter() {
            if place == NEAR {
                self.passage.upstream = Some(received.from);
                self.link.send(now, End::Sender, datagram(&received).into());
            } else if self.passage.is_downstream(received.from.address) {
                self.link.send(now, End::Receiver(0), datagram(&received).into());
            }
        }
        self.on_timeout(now);
    }

    fn on_timeout(&mut self, now: Time) {
        let Passage { near, far, to, upstream, .. } = &mut self.passage;
        while let Some((end, packet)) = self.link.poll(now) {
            match (end, *upstream) {
                (End::Receiver(_), _) => far.queue(&packet.bytes, packet.class, *to),
                (End::Sender, Some(upstream)) => near.queue(&packet.bytes, packet.class, upstream),
                (End::Sender, None) => {}
            }
        }
        self.passage.flush();
        self.notices.watch_ports(now, &self.passage.counts());
    }

    fn deadline(&self) -> Option<Time> {
        self.link.deadline()
    }

    fn report(&self, snapshot: &mut Snapshot) {
        let [forward, back] = self.link.stats().map(|stats| {
            let LinkStats { packets, bytes, lost, overflowed, .. } = stats;
            WayStatus { packets, bytes, lost, overflowed, mean_queue: stats.mean_queue() }
        });
        snapshot.links.push(LinkStatus { name: self.name().into(), forward, back });
    }
}
