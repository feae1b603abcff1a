//! A camera that can take orders for a rate and for key frames.

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::Event;
use airmend_media::FrameType;
use airmend_sim::{Frame, Packaging, Packetizer};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

pub const FPS: u32 = 30;

/// A group of pictures.
#[derive(Clone, Copy, Debug)]
pub struct Gop {
    /// Frames from one key frame to the next.
    pub frames: u32,
    /// A key frame, in sizes of the other frames.
    pub key_size: f64,
}

impl Gop {
    pub const SHORT: Self = Self { frames: 30, key_size: 8.0 };
    pub const LONG: Self = Self { frames: 120, key_size: 8.0 };
}

/// An ordered key frame comes no sooner than this many frames after the last.
const SHORTEST_GOP: u32 = FPS / 5;

/// How long an encoder's rate control takes to follow an order.
const REACTION_TIME: Duration = Duration::from_millis(100);

const PACKET_SIZE: usize = 1200;

struct RateOrder {
    due: Duration,
    bits_per_second: f64,
}

pub struct Camera {
    /// The time that orders count from. The trial keeps it up to date.
    pub now: Duration,
    /// All the sender's events, and when they came.
    pub heard: Vec<(Duration, Event)>,
    /// What it sends for each bit of its rate: less on a still scene, and more in motion.
    pub activity: f64,
    /// Bits a second that go with the frames and follow no order, as sound does in MPEG-TS.
    pub sound: f64,

    gop: Gop,
    obeys: bool,
    highest_rate: f64,
    rate: f64,
    orders: VecDeque<RateOrder>,
    wants_key_frame: bool,
    frames_since_key: u32,
    packetizer: Packetizer,
    rng: Pcg64Mcg,
}

impl Camera {
    pub fn new(bits_per_second: f64, gop: Gop, packaging: Packaging, obeys: bool, seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            heard: Vec::new(),
            activity: 1.0,
            sound: 0.0,

            gop,
            obeys,
            highest_rate: bits_per_second,
            rate: bits_per_second,
            orders: VecDeque::new(),
            wants_key_frame: false,
            frames_since_key: gop.frames,
            packetizer: Packetizer::new(packaging, PACKET_SIZE, seed),
            rng: Pcg64Mcg::seed_from_u64(seed),
        }
    }

    /// A camera that obeys follows this, between a tenth of its own rate and all of it.
    pub fn order_rate(&mut self, bits_per_second: f64) {
        if self.obeys {
            self.orders.push_back(RateOrder { due: self.now + REACTION_TIME, bits_per_second });
        }
    }

    pub fn order_key_frame(&mut self) {
        self.wants_key_frame |= self.obeys;
    }

    /// The next frame and its datagrams.
    pub fn shoot(&mut self, due: Duration) -> (Frame, Vec<Vec<u8>>) {
        while let Some(order) = self.orders.front()
            && order.due <= due
        {
            self.rate = order.bits_per_second.clamp(self.highest_rate / 10.0, self.highest_rate);
            self.orders.pop_front();
        }
        let gop = if self.wants_key_frame { SHORTEST_GOP } else { self.gop.frames };
        let (kind, relative_size) = if self.frames_since_key >= gop {
            self.frames_since_key = 0;
            self.wants_key_frame = false;
            (FrameType::I, self.gop.key_size)
        } else {
            (FrameType::P, self.rng.random_range(0.6..1.4))
        };
        self.frames_since_key += 1;
        let gop_bytes = self.activity * self.rate / 8.0 * f64::from(self.gop.frames) / f64::from(FPS);
        let ordinary_bytes = gop_bytes / (f64::from(self.gop.frames - 1) + self.gop.key_size);
        let bytes = ordinary_bytes * relative_size + self.sound / 8.0 / f64::from(FPS);
        let frame = Frame::plain(due, kind, bytes.round() as usize);
        (frame, self.packetizer.packetize(&frame))
    }
}

#[test]
fn only_a_camera_that_obeys_follows_orders_and_not_at_once() {
    let film = |obeys| {
        let mut camera = Camera::new(4e6, Gop::SHORT, Packaging::Rtp, obeys, 1);
        let mut frames = vec![camera.shoot(Duration::ZERO).0];
        camera.order_rate(1e6);
        camera.order_key_frame();
        frames.extend((1..8).map(|index| camera.shoot(Duration::from_secs(index) / FPS).0));
        frames
    };
    let deaf = film(false);
    let obedient = film(true);
    assert_eq!(obedient[..3], deaf[..3]);
    assert!(obedient[3].bytes.abs_diff(deaf[3].bytes / 4) <= 1);
    assert_eq!((obedient[6].kind, deaf[6].kind), (FrameType::I, FrameType::P));
}
