//! Once their buffers have grown, the agents do not allocate for each packet.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{
    Port, Received, ReceiverConfig, ReceiverInput, Scheme, SenderConfig, SenderInput, Time, TransmitKind,
};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

/// With packets of 1200 bytes, this is about 20 Mbit/s.
const GAP: Duration = Duration::from_micros(500);
const FRAME_PACKETS: u32 = 64;
const WARM_UP: u32 = 100_000;
const COUNTED: u32 = 100_000;
const LOSS: f64 = 0.05;

/// Buffers grow to the worst run of losses so far, so the warm-up must be the worse of the two.
const WARM_UP_LOSS: f64 = 3.0 * LOSS;

/// The sender keeps packets until they are reported, so the warm-up also has a second in which no report gets through.
const UNREPORTED: std::ops::Range<u32> = 10_000..12_000;

/// Even so, chance may bring a worse run later.
const LATE_GROWTH: u64 = 2;

/// One direction of a lossy link that allocates nothing itself.
struct Way {
    rng: Pcg32,
    loss: f64,
    bytes: Vec<u8>,
    lengths: Vec<usize>,
}

impl Way {
    fn new(seed: u64) -> Self {
        let bytes = Vec::with_capacity(1 << 20);
        let lengths = Vec::with_capacity(1 << 10);
        Self { rng: Pcg32::seed_from_u64(seed), loss: 0.0, bytes, lengths }
    }

    fn send(&mut self, packet: &[u8]) {
        if !self.rng.random_bool(self.loss) {
            self.bytes.extend(packet);
            self.lengths.push(packet.len());
        }
    }

    fn deliver(&mut self, mut take: impl FnMut(Received<'_>)) {
        let mut rest = &self.bytes[..];
        for length in self.lengths.drain(..) {
            take(Received::new(
                Port::Media,
                SocketAddr::from(([192, 0, 2, 1], 5000)),
                rest.split_off(..length).unwrap(),
            ));
        }
        self.bytes.clear();
    }
}

/// Makes the first bytes of a packet from its number.
type Stamp = fn(u32, &mut [u8]);

fn rtp(number: u32, packet: &mut [u8]) {
    let ends_frame = (number + 1).is_multiple_of(FRAME_PACKETS);
    packet[..2].copy_from_slice(&[0x80, u8::from(ends_frame) << 7 | 96]);
    packet[2..4].copy_from_slice(&(number as u16).to_be_bytes());
    packet[4..8].copy_from_slice(&(number / FRAME_PACKETS * 3000).to_be_bytes());
}

fn opaque(number: u32, packet: &mut [u8]) {
    packet[..4].copy_from_slice(&number.to_be_bytes());
}

fn check(policy: &str, stamp: Stamp) {
    let mut config = SenderConfig::default();
    config.policy = Scheme::from_name(policy).unwrap();
    let mut sender = config.build(1).unwrap();
    let mut receiver = ReceiverConfig::default().build(2).unwrap();
    let mut down = Way::new(3);
    let mut up = Way::new(4);
    let mut packet = [7; 1200];
    let mut play = |numbers: std::ops::Range<u32>, loss| {
        down.loss = loss;
        let mended = receiver.stats().mended;
        let allocations = allocation_counter::measure(|| {
            for number in numbers {
                let now = Time::ZERO + GAP * number;
                up.loss = if UNREPORTED.contains(&number) { 1.0 } else { loss };
                stamp(number, &mut packet);
                down.send(&packet);
                sender.handle(now, SenderInput::Media(packet[..].into()));
                up.deliver(|feedback| _ = sender.handle(now, SenderInput::Packet(feedback)));
                while let Some(transmit) = sender.poll_transmit(now) {
                    down.send(transmit.datagram.bytes);
                }
                down.deliver(|received| _ = receiver.handle(now, ReceiverInput::Packet(received)));
                while let Some(transmit) = receiver.poll_transmit(now) {
                    if transmit.kind == TransmitKind::Feedback {
                        up.send(transmit.datagram.bytes);
                    }
                }
            }
        });
        (allocations.count_total, receiver.stats().mended - mended)
    };

    let (at_first, _) = play(0..WARM_UP, WARM_UP_LOSS);
    let (allocations, mended) = play(WARM_UP..WARM_UP + COUNTED, LOSS);
    assert!(at_first > 0, "the counter does not count");
    assert!(mended > u64::from(COUNTED) / 25, "only {mended} packets were recovered");
    assert!(allocations <= LATE_GROWTH, "{allocations} allocations for {COUNTED} packets");
}

#[test]
fn auto_with_rtp() {
    check("auto", rtp);
}

#[test]
fn auto_with_opaque_datagrams() {
    check("auto", opaque);
}

#[test]
fn ered_with_rtp() {
    check("ered", rtp);
}

#[test]
fn ered_with_opaque_datagrams() {
    check("ered", opaque);
}
