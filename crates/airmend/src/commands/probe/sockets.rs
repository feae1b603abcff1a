//! Runs either end of a probe on a UDP port.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use airmend_core::{Datagram, Key, PeerAddr, SenderConfig, Time};
use airmend_net::{Inbox, Peer, Poller, UdpPort};
use airmend_sim::FrameTrace;
use airmend_sim::probe::{Answerer, Findings, Prober, Visit};
use anyhow::Context;
use tracing::info;

use crate::progress::Progress;

/// The prober sends a frame's packets in batches this far apart, as `protect` does. A wake for each would take most of its time.
const BATCH_SPACING: Duration = Duration::from_micros(600);

struct Socket {
    start: Instant,
    port: UdpPort,
    poller: Poller,
    inbox: Inbox,
}

impl Socket {
    fn new(port: UdpPort) -> anyhow::Result<Self> {
        let poller = Poller::new()?;
        poller.watch(&port, 0)?;
        Ok(Self { start: Instant::now(), port, poller, inbox: Inbox::default() })
    }

    fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    /// Sends what is queued, waits for datagrams until a deadline, and hands over those that have come.
    fn exchange(
        &mut self,
        deadline: Option<Time>,
        mut take: impl FnMut(Time, Peer, Datagram<'_>),
    ) -> anyhow::Result<()> {
        self.port.flush();
        self.poller.wait(deadline.map(|at| self.start + (at - Time::ZERO)), &mut Vec::new())?;
        self.port.receive(&mut self.inbox);
        let now = self.now();
        self.inbox.iter().for_each(|it| take(now, it.from, Datagram { bytes: it.bytes, class: it.class }));
        Ok(())
    }
}

/// Answers one prober after another, until the process is ended.
pub fn answer(address: SocketAddr, key: Option<Key>) -> anyhow::Result<()> {
    let mut socket =
        Socket::new(UdpPort::bind(address).with_context(|| format!("cannot listen on {address}"))?)?;
    let address = socket.port.address();
    info!(
        "answering probes on {address} until Ctrl-C; at the camera's end, run: airmend probe --to THIS_HOST:{}",
        address.port()
    );
    let mut answerer = Answerer::new(key);
    loop {
        socket.exchange(answerer.poll_timeout(), |now, from, datagram| {
            let host = from.address.ip().to_canonical();
            match answerer.handle(now, PeerAddr { remote: from.address, local: from.local }, datagram) {
                Some(Visit::Began(_)) => info!("{host} has begun a probe"),
                Some(Visit::Ended(_)) => info!("{host} has its result"),
                None => {}
            }
        })?;
        while let Some((to, bytes, class)) = answerer.poll_transmit(socket.now()) {
            socket.port.queue(&bytes, class, Peer { address: to.remote, local: to.local });
        }
    }
}

pub fn probe(to: SocketAddr, film: &FrameTrace, config: SenderConfig) -> anyhow::Result<Findings> {
    let mut socket =
        Socket::new(UdpPort::towards(to).with_context(|| format!("cannot open a socket towards {to}"))?)?;
    let mut prober = Prober::new(socket.now(), film, config, RandomState::new().hash_one(SystemTime::now()))?;
    let seconds = film.duration().as_secs_f64().round();
    let progress = Progress::new(seconds as usize, "s");
    while let Some(deadline) = prober.poll_timeout() {
        let deadline = deadline.max(socket.now() + BATCH_SPACING);
        socket.exchange(Some(deadline), |now, _, datagram| prober.handle(now, datagram))?;
        while let Some((bytes, class)) = prober.poll_transmit(socket.now()) {
            socket.port.queue(&bytes, class, to.into());
        }
        progress.advance(|_| (prober.progress() * seconds) as usize);
    }
    socket.port.flush();
    prober.finish().with_context(|| format!("cannot probe {to}"))
}
