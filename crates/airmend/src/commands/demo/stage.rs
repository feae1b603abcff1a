//! The camera and the two players, and the sockets and agents between them.

use std::net::{Ipv4Addr, SocketAddr};
use std::thread::JoinHandle;
use std::time::Duration;

use airmend_core::{Scheme, Time};
use airmend_net::{Event, Inbox, Poller, UdpPort};
use airmend_sim::{Frame, Player, Score, SendLog};
use anyhow::anyhow;
use serde::Serialize;

use crate::agents::{LinkOptions, LinkRelay, ProtectOptions, ProtectRelay, RepairRelay};
use crate::engine::{Clock, Engine, Remote};
use crate::options::{AgentOptions, ChannelOptions, MediaOptions};
use crate::status::Snapshot;

const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// Allowed beyond the budget, for this machine's own scheduling.
const GRACE: Duration = Duration::from_millis(25);

/// A few bytes that open both paths before the stream, as a camera that was already running would have.
const OPENING: [u8; 188] = {
    let mut null_packet = [0xff; 188];
    (null_packet[0], null_packet[1], null_packet[3]) = (0x47, 0x1f, 0x10);
    null_packet
};

/// How one path did.
#[derive(Serialize)]
pub struct Outcome {
    pub policy: &'static str,
    pub decodable_frames: f64,
    pub residual_loss: f64,
    pub byte_overhead: f64,
    pub repair_per_block: Option<f64>,
    pub mean_queue: Option<f64>,
    pub psnr_db: Option<f64>,
    pub median_delay_ms: f64,
    #[serde(skip)]
    pub frames: Vec<bool>,
    #[serde(skip)]
    pub arrived: Vec<bool>,
}

/// One way from the camera to a player.
struct Way {
    entrance: SocketAddr,
    port: UdpPort,
    player: Player,
}

pub struct Stage {
    clock: Clock,
    poller: Poller,
    inbox: Inbox,
    camera: UdpPort,
    /// Without agents, and with them.
    ways: [Way; 2],
    send_log: SendLog,
    source_bytes: u64,
    /// The counts when the stream began.
    before: Snapshot,
    engine: (Remote, JoinHandle<anyhow::Result<Snapshot>>),
    policy: Scheme,
    latency: Duration,
    link_delay: Duration,
    has_queue: bool,
}

impl Stage {
    pub fn set_up(
        policy: Scheme,
        agent: &AgentOptions,
        media: &MediaOptions,
        channel: &ChannelOptions,
    ) -> anyhow::Result<Self> {
        let latency = agent.config(policy)?.latency;
        let link = |to: SocketAddr| {
            LinkRelay::open(&LinkOptions {
                listen: LOOPBACK.into(),
                to: to.into(),
                one_way: false,
                channel: channel.clone(),
            })
        };
        let options = |to| ProtectOptions {
            policy,
            agent: agent.clone(),
            media: media.clone(),
            ..ProtectOptions::relay(LOOPBACK, to)
        };

        let players = [UdpPort::bind(LOOPBACK)?, UdpPort::bind(LOOPBACK)?];
        let bare_link = link(players[0].address())?;
        let repair = RepairRelay::open(&options(players[1].address()))?;
        let mended_link = link(repair.address())?;
        let protect = ProtectRelay::open(&options(mended_link.address()))?;
        let mut entrances = [bare_link.address(), protect.address()].into_iter();

        let mut engine = Engine::new()?;
        engine.add(Box::new(bare_link))?;
        engine.add(Box::new(mended_link))?;
        engine.add(Box::new(protect))?;
        engine.add(Box::new(repair))?;
        let poller = Poller::new()?;
        players.iter().zip(0..).try_for_each(|(port, token)| poller.watch(port, token))?;
        let mut stage = Self {
            clock: Clock::start(),
            poller,
            inbox: Inbox::default(),
            camera: UdpPort::bind(LOOPBACK)?,
            ways: players.map(|port| Way {
                entrance: entrances.next().unwrap_or(LOOPBACK),
                port,
                player: Player::default(),
            }),
            send_log: SendLog::default(),
            source_bytes: 0,
            before: Snapshot::default(),
            engine: (engine.remote(), std::thread::spawn(|| engine.run())),
            policy,
            latency,
            link_delay: channel.delay.unwrap_or_default(),
            has_queue: channel.rate.is_some(),
        };
        stage.introduce_agents()?;
        Ok(stage)
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Sends one datagram of a frame down both ways.
    pub fn send(&mut self, frame: usize, bytes: &[u8]) {
        self.send_log.note(self.now(), frame, bytes);
        self.source_bytes += bytes.len() as u64 + 28;
        self.ways.iter().for_each(|way| self.camera.queue(bytes, 0, way.entrance.into()));
        self.camera.flush();
    }

    /// Lets the players receive until `end`.
    pub fn watch_until(&mut self, end: Time) -> anyhow::Result<()> {
        let mut events = Vec::new();
        while self.now() < end {
            self.poller.wait(Some(self.clock.instant(end)), &mut events)?;
            for event in events.drain(..) {
                let Event::Ready(token) = event else { continue };
                let way = &mut self.ways[token as usize];
                way.port.receive(&mut self.inbox);
                for received in self.inbox.iter() {
                    way.player.receive(&self.send_log, self.clock.now(), received.bytes);
                }
            }
        }
        Ok(())
    }

    /// Waits for the last packets, stops the agents and scores both players.
    pub fn strike(mut self, frames: &[Frame]) -> anyhow::Result<[Outcome; 2]> {
        self.watch_until(self.now() + self.latency + self.link_delay + 4 * GRACE)?;
        self.engine.0.stop();
        let after = self.engine.1.join().map_err(|_| anyhow!("the agents' thread failed"))??;
        let wire_bytes = |snapshot: &Snapshot, way: usize| {
            snapshot.links[way].forward.bytes + snapshot.links[way].back.bytes
        };
        let count = |key| (after.flows[0].count(key) - self.before.flows[0].count(key)) as f64;
        Ok([0, 1].map(|way| {
            let score =
                self.ways[way].player.score(&self.send_log, frames, 0, self.link_delay, self.latency + GRACE);
            let Score { frames, arrived, decodable_frames, residual_loss, median_delay, .. } = score;
            Outcome {
                policy: if way == 0 { Scheme::None } else { self.policy }.name(),
                decodable_frames,
                residual_loss,
                byte_overhead: (wire_bytes(&after, way) - wire_bytes(&self.before, way)) as f64
                    / self.source_bytes.max(1) as f64
                    - 1.0,
                repair_per_block: (way == 1 && count("blocks") > 0.0)
                    .then(|| count("repair_symbols") / count("blocks")),
                mean_queue: self.has_queue.then_some(after.links[way].forward.mean_queue),
                psnr_db: None,
                median_delay_ms: median_delay.as_secs_f64() * 1e3,
                frames,
                arrived,
            }
        }))
    }

    /// Gives the agents a moment to meet. On a link so bad that they cannot, the show goes on without.
    fn introduce_agents(&mut self) -> anyhow::Result<()> {
        let snapshot = |remote: &Remote| {
            remote.call(|engine| engine.snapshot()).ok_or_else(|| anyhow!("the agents have stopped"))
        };
        for _ in 0..50 {
            self.camera.queue(&OPENING, 0, self.ways[1].entrance.into());
            self.camera.flush();
            self.watch_until(self.now() + Duration::from_millis(20))?;
            if snapshot(&self.engine.0)?.flows[0].round_trip_ms.is_some() {
                break;
            }
        }
        self.watch_until(self.now() + self.link_delay + GRACE)?;
        self.before = snapshot(&self.engine.0)?;
        Ok(())
    }
}
