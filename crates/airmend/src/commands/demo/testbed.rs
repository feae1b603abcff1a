//! The camera and the two players, and the sockets and agents between them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use airmend_agent::status::{FlowStatus, LinkStatus, Snapshot};
use airmend_agent::{
    Agent, CodecOverrides, EventLoop, FurtherPath, LinkConfig, ProtectConfig, RepairConfig, Running,
};
use airmend_core::{ReceiverConfig, Scheme, SenderConfig, Time};
use airmend_net::{Event, Inbox, Poller, UdpPort};
use airmend_sim::{Frame, GRACE, LinkSettings, Player, Score, SendLog};
use anyhow::Context;
use serde::Serialize;

const LOOPBACK: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// The bytes of IPv4 and UDP header on each datagram.
const HEADER_BYTES: u64 = 28;

/// An MPEG-TS null packet. A few let the agents meet before the stream, as a camera that was already running would.
const NULL_PACKET: [u8; 188] = {
    let mut packet = [0xff; 188];
    packet[0] = 0x47;
    packet[1] = 0x1f;
    packet[3] = 0x10;
    packet
};

/// The indices of the two paths, and of their links in a snapshot. The agents' further links follow there.
const BARE: usize = 0;
const PROTECTED: usize = 1;

/// How one path did.
#[derive(Serialize)]
pub struct Outcome {
    pub policy: &'static str,
    pub decodable_frames: f64,
    pub on_time_frames: f64,
    pub residual_loss: f64,
    /// The share of packets that were shed. They are in `residual_loss` too.
    pub shed_packets: Option<f64>,
    pub byte_overhead: f64,
    /// The bytes on further paths, as a share of the stream's.
    pub further_path_bytes: Option<f64>,
    pub repair_per_block: Option<f64>,
    pub mean_queue: Option<f64>,
    pub psnr_db: Option<f64>,
    pub median_delay_ms: f64,
    pub download_mbps: Option<f64>,
    #[serde(skip)]
    pub score: Score,
}

/// One way from the camera to a player.
struct Path {
    /// Where the camera sends to.
    ingress: SocketAddr,
    port: UdpPort,
    player: Player,
}

pub struct Testbed {
    start: Instant,
    poller: Poller,
    inbox: Inbox,
    camera: UdpPort,
    paths: [Path; 2],
    send_log: SendLog,
    media_bytes: u64,
    /// The counts when the stream began.
    before: Snapshot,
    began: Time,
    agents: Running,
    sender: SenderConfig,
    link: LinkSettings,
}

impl Testbed {
    pub fn start(
        sender: SenderConfig,
        codecs: CodecOverrides,
        link: LinkSettings,
        further_links: Vec<LinkSettings>,
    ) -> anyhow::Result<Self> {
        let mut event_loop = EventLoop::new()?;
        let mut add = |agent: Agent| {
            let address = agent.address().context("a relay has no address")?;
            event_loop.add(agent)?;
            anyhow::Ok(address)
        };
        let bare_port = UdpPort::bind(LOOPBACK)?;
        let bare = add(LinkConfig::new(LOOPBACK, bare_port.address(), link.clone()).open()?)?;

        let protected_port = UdpPort::bind(LOOPBACK)?;
        let mut repair = RepairConfig::relay(LOOPBACK, protected_port.address());
        repair.receiver = ReceiverConfig::from(&sender);
        let repair = add(repair.open()?)?;
        let lossy = add(LinkConfig::new(LOOPBACK, repair, link.clone()).open()?)?;
        let mut protect = ProtectConfig::relay(LOOPBACK, lossy);
        protect.sender = sender.clone();
        protect.codecs = codecs;
        for (link, &role) in further_links.into_iter().zip(&sender.further_paths) {
            let mut path = FurtherPath::new(add(LinkConfig::new(LOOPBACK, repair, link).open()?)?);
            path.role = role;
            protect.paths.push(path);
        }
        let protected = add(protect.open()?)?;

        let poller = Poller::new()?;
        poller.watch(&bare_port, BARE as u64)?;
        poller.watch(&protected_port, PROTECTED as u64)?;
        let path = |ingress, port| Path { ingress, port, player: Player::default() };
        let mut testbed = Self {
            start: Instant::now(),
            poller,
            inbox: Inbox::default(),
            camera: UdpPort::bind(LOOPBACK)?,
            paths: [path(bare, bare_port), path(protected, protected_port)],
            send_log: SendLog::default(),
            media_bytes: 0,
            before: Snapshot::default(),
            began: Time::ZERO,
            agents: event_loop.spawn()?,
            sender,
            link,
        };
        testbed.let_agents_meet()?;
        Ok(testbed)
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    /// Sends one datagram of a frame down both paths.
    pub fn send(&mut self, frame: usize, bytes: &[u8]) {
        self.send_log.note(self.now(), frame, bytes);
        self.media_bytes += bytes.len() as u64 + HEADER_BYTES;
        for path in &self.paths {
            self.camera.queue(bytes, 0, path.ingress.into());
        }
        self.camera.flush();
    }

    /// Lets the players receive until `end`.
    pub fn receive_until(&mut self, end: Time) -> anyhow::Result<()> {
        let mut events = Vec::new();
        while self.now() < end {
            self.poller.wait(Some(self.start + (end - Time::ZERO)), &mut events)?;
            for event in events.drain(..) {
                let Event::Ready(token) = event else { continue };
                let path = &mut self.paths[token as usize];
                path.port.receive(&mut self.inbox);
                for received in self.inbox.iter() {
                    path.player.receive(&self.send_log, Time::ZERO + self.start.elapsed(), received.bytes);
                }
            }
        }
        Ok(())
    }

    /// Waits for the last packets, stops the agents and scores both players.
    pub fn finish(mut self, frames: &[Frame]) -> anyhow::Result<[Outcome; 2]> {
        let latency = self.sender.latency;
        self.receive_until(self.now() + latency + self.link.delay + 4 * GRACE)?;
        let seconds = (self.now() - self.began).as_secs_f64();
        let after = self.agents.stop()?;
        let has_queue = self.link.rate.is_some() || self.link.capacity.is_some();
        let total = |snapshot: &Snapshot, key| {
            // The receiver counts the added bytes again.
            let senders = snapshot.flows.iter().filter(|flow| flow.counts.contains_key("sources"));
            senders.map(|flow| flow.count(key)).sum::<u64>()
        };
        let count = |key| (total(&after, key) - total(&self.before, key)) as f64;
        let carried =
            |links: &[LinkStatus]| links.iter().map(|link| link.forward.bytes + link.back.bytes).sum::<u64>();
        let carried_from =
            |first: usize| (carried(&after.links[first..]) - carried(&self.before.links[first..])) as f64;
        let media_bytes = self.media_bytes.max(1) as f64;
        let has_paths = !self.sender.further_paths.is_empty();
        Ok([BARE, PROTECTED].map(|path| {
            let score =
                self.paths[path].player.score(&self.send_log, frames, 0, self.link.delay, latency + GRACE);
            let of_sender = |key| if path == PROTECTED { count(key) } else { 0.0 };
            let feedback_bytes = after.links[path].back.bytes - self.before.links[path].back.bytes;
            let added_bytes = if path == PROTECTED && (has_paths || self.sender.encrypt) {
                (carried_from(PROTECTED) - media_bytes).max(0.0)
            } else {
                of_sender("added_bytes") + feedback_bytes as f64
            };
            let further_bytes = if path == PROTECTED { carried_from(PROTECTED + 1) } else { 0.0 };
            let downloaded =
                after.links[path].forward.download_bytes - self.before.links[path].forward.download_bytes;
            let has_blocks = path == PROTECTED && count("blocks") > 0.0;
            Outcome {
                policy: if path == BARE { Scheme::None } else { self.sender.policy }.name(),
                decodable_frames: score.decodable_frames,
                on_time_frames: score.on_time_frames,
                residual_loss: score.residual_loss,
                shed_packets: self.sender.shed.then(|| of_sender("shed") / count("sources").max(1.0)),
                byte_overhead: added_bytes / media_bytes,
                further_path_bytes: has_paths.then_some(further_bytes / media_bytes),
                repair_per_block: has_blocks.then(|| count("repair_symbols") / count("blocks")),
                mean_queue: has_queue.then_some(after.links[path].forward.mean_queue),
                psnr_db: None,
                median_delay_ms: score.median_delay.as_secs_f64() * 1e3,
                download_mbps: (self.link.downloads > 0).then(|| downloaded as f64 * 8e-6 / seconds),
                score,
            }
        }))
    }

    /// Gives the agents a second to meet. On a link so bad that they cannot, the stream starts without.
    fn let_agents_meet(&mut self) -> anyhow::Result<()> {
        for _ in 0..50 {
            self.camera.queue(&NULL_PACKET, 0, self.paths[PROTECTED].ingress.into());
            self.camera.flush();
            self.receive_until(self.now() + Duration::from_millis(20))?;
            let has_met = |flow: &FlowStatus| {
                flow.round_trip_ms.is_some() && flow.paths.iter().all(|path| path.state != "down")
            };
            if self.agents.status()?.flows.iter().any(has_met) {
                break;
            }
        }
        self.receive_until(self.now() + self.link.delay + GRACE)?;
        self.before = self.agents.status()?;
        self.began = self.now();
        Ok(())
    }
}
