//! A long, seeded life with every kind of fault. `AIRMEND_SOAK_HOURS=24` runs it in full.

use std::collections::BTreeMap;

use airmend_core::{Key, Output, Receiver, Sender, is_own_packet};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::harness::*;

const GAP: Duration = ms(4);

/// The clock starts shortly before its stamps of 32 bits wrap.
const START: Duration = Duration::from_secs(4200);

/// The camera starts a new flow this often on average: over 10,000 times a day, beside a few long ones.
const SHORT_FLOW_PACKETS: u64 = 600;

fn is_opaque(flow: u32) -> bool {
    flow % 4 == 3
}

/// A source whose bytes all follow from its flow and its number, so that a player can check it with no record.
fn source(flow: u32, number: u64) -> Vec<u8> {
    let body = [&flow.to_be_bytes()[..], &number.to_be_bytes(), &noise(number, 20 + (number % 300) as usize)]
        .concat();
    if is_opaque(flow) { [&[0][..], &[0; 11], &body].concat() } else { rtp(flow, number as u16, &body) }
}

struct World {
    rng: Pcg64Mcg,
    /// Each packet on its way, and whether that is to the receiver.
    air: BTreeMap<(Time, u64), (bool, Vec<u8>)>,
    sent: u64,
    loss: f64,
    dark_until: Time,
    restarted: Time,

    /// The last number that the player got of each recent flow, in this run of the receiver.
    last: BTreeMap<u32, u64>,
    played: u64,
}

impl World {
    fn carry(&mut self, now: Time, is_outward: bool, bytes: &[u8]) {
        if now < self.dark_until || self.rng.random_bool(self.loss) {
            return;
        }
        let mut bytes = bytes.to_vec();
        if is_own_packet(&bytes) && self.rng.random_bool(0.01) {
            // Past the magic, since without it a packet is the camera's by definition.
            let at = self.rng.random_range(8..bytes.len());
            bytes[at] ^= 1 << self.rng.random_range(0..8);
        }
        let delay = if self.rng.random_bool(0.005) { self.rng.random_range(2..20) } else { 2 };
        self.sent += 1;
        self.air.insert((now + ms(delay), self.sent), (is_outward, bytes));
    }

    fn take(&mut self, now: Time, output: Output<'_>) {
        let bytes = match output {
            Output::Feedback(packet) => return self.carry(now, false, packet.bytes),
            Output::Deliver(source) => source.bytes,
        };
        let (flow, number) = (
            u32::from_be_bytes(bytes[12..16].try_into().unwrap()),
            u64::from_be_bytes(bytes[16..24].try_into().unwrap()),
        );
        assert!(bytes == source(flow, number), "wrong bytes at {now:?}");
        let before = self.last.insert(flow, number);
        // Datagrams without numbers pass as they come until they are announced, which an outage or a restart puts off.
        let is_unnumbered = is_opaque(flow) && now < self.dark_until.max(self.restarted) + ms(2000);
        assert!(
            before < Some(number) || is_unnumbered && before != Some(number),
            "{number} of flow {flow} came after {before:?}, at {now:?}"
        );
        self.last.retain(|&other, _| other + 20 > flow);
        self.played += 1;
    }
}

fn soak(config: &Config, span: Duration) {
    let (rng, air, last) = (Pcg64Mcg::seed_from_u64(1), BTreeMap::new(), BTreeMap::new());
    let mut world = World {
        rng,
        air,
        sent: 0,
        loss: 0.0,
        dark_until: Time::ZERO,
        restarted: Time::ZERO + START,
        last,
        played: 0,
    };
    let (mut sender, mut receiver) =
        (Sender::new(config.clone(), 0).unwrap(), Receiver::new(config.clone(), 1).unwrap());
    let (packets, mut flow, mut flow_ends) = ((span.as_millis() / GAP.as_millis()) as u64, 0, 0);
    let (mut now, mut most_memory) = (Time::ZERO, [0; 2]);
    for number in 0..packets {
        let due = Time::ZERO + START + GAP * number as u32;
        while let Some(next) =
            [sender.deadline(), receiver.deadline(), world.air.keys().next().map(|key| key.0)]
                .into_iter()
                .flatten()
                .min()
                .filter(|&next| next <= due)
        {
            now = now.max(next);
            match world.air.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove()) {
                Some((true, bytes)) => {
                    _ = receiver.on_datagram(now, bytes[..].into(), |output| world.take(now, output))
                }
                Some((false, bytes)) => _ = sender.on_feedback(now, &bytes),
                None => {
                    sender.poll(now, |packet| world.carry(now, true, packet.bytes));
                    receiver.poll(now, |output| world.take(now, output));
                }
            }
        }
        now = due;
        let event = world.rng.random_range(0..20_000);
        world.restarted = if event < 2 { now } else { world.restarted };
        match event {
            0 => sender = Sender::new(config.clone(), world.rng.random()).unwrap(),
            1 => {
                (receiver, world.last) =
                    (Receiver::new(config.clone(), world.rng.random()).unwrap(), BTreeMap::new())
            }
            2 => world.dark_until = now + ms(world.rng.random_range(50..5000)),
            3..10 => world.loss = [0.0, 0.01, 0.05, 0.2][world.rng.random_range(0..4)],
            _ => {}
        }
        if number == flow_ends {
            // One flow in 200 outlasts its sequence numbers.
            flow += 1;
            flow_ends +=
                if flow % 200 == 1 { 70_000 } else { world.rng.random_range(2..2 * SHORT_FLOW_PACKETS) };
        }
        let bytes = source(flow, number);
        world.carry(now, true, &bytes);
        sender.on_source(now, bytes[..].into());
        let most = &mut most_memory[usize::from(number > packets / 2)];
        *most = (sender.buffered_bytes() + receiver.buffered_bytes()).max(*most);
    }
    println!("{flow} flows, {} of {packets} played, most memory in each half {most_memory:?}", world.played);
    assert!(world.played > packets * 9 / 10 && most_memory[1] < 2 * most_memory[0]);
}

#[test]
fn the_stream_stays_exact_and_memory_flat_through_every_fault() {
    let hours = std::env::var("AIRMEND_SOAK_HOURS").map_or(0.5, |hours| hours.parse().unwrap());
    for key in [None, Some(Key::from([7; 32]))] {
        soak(&config(|config| config.key = key), Duration::from_secs_f64(3600.0 * hours));
    }
}
