//! One run of a camera over a link, and its verdict.
//!
//! A frame counts only if it and all that it depends on are there by its deadline. A reference that comes
//! late still serves later frames.

use std::time::Duration;

use airmend_core::{Event, PathEstimate, PathRole, Reason, Sender, SenderConfig, SenderStats, Time};
use airmend_media::FrameType;
use airmend_sim::{Link, LinkSettings, Medium, Packaging, Rig, Traffic};

use crate::camera::{Camera, FPS, Gop};
use crate::link_text;

/// Seconds of video that are sent but not scored.
const WARM_UP: u32 = 2;

/// The time between the packets of one frame.
const PACKET_GAP: Duration = Duration::from_micros(100);

/// What `bench/field.py` allows for scheduling noise. It is kept so that the figures compare.
const GRACE: Duration = ms(25);

/// How long the run goes on after the last frame's deadline.
const RUN_OUT: Duration = ms(500);

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[derive(Clone, Debug)]
pub struct Trial {
    /// Its seed is replaced by the trial's.
    pub link: LinkSettings,
    pub further_links: Vec<LinkSettings>,
    pub reroute: Option<Reroute>,
    /// Their latency is replaced by the trial's.
    pub agents: Option<SenderConfig>,
    pub packaging: Packaging,
    /// The camera's rate, and its highest if it obeys.
    pub mbps: f64,
    pub gop: Gop,
    /// Whether each frame's packets are spread evenly until the next is due.
    pub is_paced: bool,
    /// The camera's [activity](Camera::activity) in each second.
    pub scene: fn(u32) -> f64,
    /// The camera's [sound](Camera::sound).
    pub sound: f64,

    pub seconds: u32,
    /// The delay that a frame may have beyond the link's own.
    pub latency: Duration,
    pub obeys: bool,
    pub seed: u64,
}

/// A change of the link's delay.
#[derive(Clone, Copy, Debug)]
pub struct Reroute {
    pub at: Duration,
    pub delay: Duration,
}

/// The shares and rates leave out the warm-up.
#[derive(Clone, Debug)]
pub struct Outcome {
    /// The share of frames that could be shown by their deadline.
    pub on_time: f64,
    /// The share that could be decoded at any time.
    pub decodable: f64,
    pub longest_freeze: Duration,
    /// Of the decodable frames, beyond the link's own delay.
    pub p99_delay: Duration,
    /// The payload of the frames that were on time.
    pub shown_mbps: f64,
    /// The IP bytes on the link in both directions beyond the camera's, as a share of those.
    pub overhead: f64,
    /// The IP bytes on each further link in both directions, as a share of the camera's.
    pub further_shares: Vec<f64>,
    pub download_mbps: f64,
    /// The share of the camera's datagrams that never reached the player.
    pub packet_loss: f64,
    /// The datagrams that the player got out of order.
    pub reordered: u64,
    pub sender: SenderStats,
    /// What the sender believed at the end.
    pub estimate: PathEstimate,
    pub reason: Option<Reason>,
    pub events: Vec<(Duration, Event)>,
}

struct SentFrame {
    is_key: bool,
    bytes: usize,
    /// When it would have arrived over a link that only delays.
    expected_at: Time,
}

impl Trial {
    /// The default agents with 30 s of 4 Mbit/s, on a link as [`link_text`] reads it.
    pub fn on(link: &str) -> Self {
        Self {
            link: link_text::parse(link),
            further_links: Vec::new(),
            reroute: None,
            agents: Some(SenderConfig::default()),
            packaging: Packaging::Rtp,
            mbps: 4.0,
            gop: Gop::SHORT,
            is_paced: false,
            scene: |_| 1.0,
            sound: 0.0,

            seconds: 30,
            latency: ms(100),
            obeys: false,
            seed: 1,
        }
    }

    /// The same with a further path.
    pub fn with_path(mut self, link: &str, role: PathRole) -> Self {
        self.further_links.push(link_text::parse(link));
        self.agents.get_or_insert_default().further_paths.push(role);
        self
    }

    /// The same with encryption.
    pub fn encrypted(mut self) -> Self {
        let config = self.agents.get_or_insert_default();
        config.key = Some([7; 32].into());
        config.encrypt = true;
        self
    }

    /// The same with shedding, and a camera that obeys the agent's orders.
    pub fn steered(mut self) -> Self {
        let config = self.agents.get_or_insert_default();
        config.shed = true;
        config.encoder = Some(Default::default());
        Self { obeys: true, ..self }
    }

    /// The same without agents.
    pub fn bare(&self) -> Self {
        Self { agents: None, ..self.clone() }
    }

    /// One run for each seed from this one's on.
    pub fn run_seeds(&self, count: u64) -> Vec<Outcome> {
        (self.seed..self.seed + count).map(|seed| Self { seed, ..self.clone() }.run()).collect()
    }

    pub fn run(&self) -> Outcome {
        let mut rig = self.rig();
        let mut camera = Camera::new(self.mbps * 1e6, self.gop, self.packaging, self.obeys, self.seed);
        let mut frames = Vec::new();
        let download_bytes = |rig: &Rig<Link>| rig.medium.stats()[0].download_bytes;
        let mut downloaded_in_warm_up = 0;
        for index in 0..(WARM_UP + self.seconds) * FPS {
            let due = Duration::from_secs(index.into()) / FPS;
            run_until(&mut rig, &mut camera, Time::ZERO + due);
            if index == WARM_UP * FPS {
                rig.traffic = Traffic::default();
                downloaded_in_warm_up = download_bytes(&rig);
            }
            if let Some(reroute) = self.reroute.filter(|reroute| reroute.at <= due) {
                rig.medium.set_delay(reroute.delay);
            }
            camera.activity = (self.scene)(index / FPS);
            camera.sound = self.sound;

            let (frame, datagrams) = camera.shoot(due);
            let gap = if self.is_paced { ms(1000) / FPS / datagrams.len() as u32 } else { PACKET_GAP };
            for datagram in &datagrams {
                rig.send(frames.len(), datagram[..].into());
                let next = rig.now() + gap;
                run_until(&mut rig, &mut camera, next);
            }
            frames.push(SentFrame {
                is_key: frame.kind == FrameType::I,
                bytes: datagrams.iter().map(Vec::len).sum(),
                expected_at: rig.now() + rig.medium.delay(),
            });
        }
        rig.run_until(Time::ZERO + Duration::from_secs((WARM_UP + self.seconds).into()));
        let downloaded = download_bytes(&rig) - downloaded_in_warm_up;
        rig.run_for(self.latency + RUN_OUT);
        Outcome { events: camera.heard, ..self.judge(&rig, &frames, downloaded) }
    }

    fn rig(&self) -> Rig<Link> {
        let mut link = self.link.clone();
        link.seed = self.seed;
        let mut rig = Rig::new(Link::new(link).unwrap(), 1, self.seed);
        for (index, mut link) in (1..).zip(self.further_links.clone()) {
            link.seed = self.seed + (index << 32);
            rig.further_links.push(Link::new(link).unwrap());
        }
        if let Some(mut config) = self.agents.clone() {
            config.latency = self.latency;
            rig.start(&config).unwrap();
        }
        rig
    }

    fn judge(&self, rig: &Rig<Link>, frames: &[SentFrame], downloaded: u64) -> Outcome {
        let first = (WARM_UP * FPS) as usize;
        let score = rig.score(0, &[], first, Duration::MAX);
        // Datagrams without numbers pass in the link's order for as long as no announcement can reach them in time.
        let has_numbers = self.packaging == Packaging::Rtp;
        let keeps_order = self.agents.is_some() && (has_numbers || self.link.jitter.is_zero());
        let reordered = if keeps_order { score.reordered } else { 0 };
        assert_eq!((score.corrupt, score.duplicates, reordered), (0, 0, 0), "seed {}", self.seed);

        let delays = &decoding_delays(frames, &rig.frame_arrivals(0))[first..];
        let frames = &frames[first..];
        let is_shown = |delay: &Option<Duration>| delay.is_some_and(|delay| delay <= self.latency + GRACE);
        let shown: Vec<_> = frames.iter().zip(delays).filter(|(_, delay)| is_shown(delay)).collect();
        let longest_freeze = delays.split(is_shown).map(<[_]>::len).max().unwrap_or(0);
        let mut decoded: Vec<_> = delays.iter().flatten().copied().collect();
        decoded.sort_unstable();
        let mbps = |bytes: u64| bytes as f64 * 8e-6 / f64::from(self.seconds);
        Outcome {
            on_time: shown.len() as f64 / frames.len() as f64,
            decodable: decoded.len() as f64 / frames.len() as f64,
            longest_freeze: Duration::from_secs(longest_freeze as u64) / FPS,
            p99_delay: decoded.get(decoded.len() * 99 / 100).copied().unwrap_or_default(),
            shown_mbps: mbps(shown.iter().map(|(frame, _)| frame.bytes as u64).sum()),
            overhead: rig.traffic.byte_overhead(),
            further_shares: (1..=self.further_links.len())
                .map(|path| rig.traffic.path_bytes[path] as f64 / rig.traffic.source_bytes as f64)
                .collect(),
            download_mbps: mbps(downloaded),
            reordered: score.reordered,
            packet_loss: score.residual_loss,
            sender: rig.sender.as_ref().map(|sender| *sender.stats()).unwrap_or_default(),
            estimate: rig.sender.as_ref().map(|sender| sender.estimate().clone()).unwrap_or_default(),
            reason: rig.sender.as_ref().map(Sender::reason),
            events: Vec::new(),
        }
    }
}

/// The mean of one measure over several runs.
pub fn mean(outcomes: &[Outcome], measure: impl Fn(&Outcome) -> f64) -> f64 {
    outcomes.iter().map(measure).sum::<f64>() / outcomes.len() as f64
}

/// Lets time pass one event at a time, so that the camera gets each order when it is given.
fn run_until(rig: &mut Rig<Link>, camera: &mut Camera, end: Time) {
    loop {
        let next = rig.next_event().map_or(end, |next| next.min(end));
        rig.run_until(next);
        camera.now = rig.now() - Time::ZERO;
        if let Some(sender) = &mut rig.sender {
            pass_on_orders(sender, camera);
        }
        if next == end {
            return;
        }
    }
}

fn pass_on_orders(sender: &mut Sender, camera: &mut Camera) {
    while let Some(event) = sender.poll_event() {
        camera.heard.push((camera.now, event));
        match event {
            Event::TargetBitrate { bits_per_second } => camera.order_rate(bits_per_second as f64),
            Event::KeyFrameWanted => camera.order_key_frame(),
            _ => {}
        }
    }
}

/// For each frame, how late it and all frames since its key frame were whole. `None` if they never were.
fn decoding_delays(frames: &[SentFrame], arrivals: &[Option<Time>]) -> Vec<Option<Duration>> {
    let mut delays = Vec::new();
    let mut ready_at = None;
    for (frame, &arrival) in frames.iter().zip(arrivals) {
        ready_at = if frame.is_key { arrival } else { ready_at.zip(arrival).map(|(a, b)| Time::max(a, b)) };
        delays.push(ready_at.map(|ready_at| ready_at - frame.expected_at));
    }
    delays
}
