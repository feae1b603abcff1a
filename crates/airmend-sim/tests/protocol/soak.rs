//! A long, seeded life with every kind of fault. `AIRMEND_SOAK_HOURS=24` runs it in full.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use airmend_core::{Key, PathRole};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::harness::*;

const GAP: Duration = ms(4);

/// The clock starts shortly before its stamps of 32 bits wrap.
const START: Duration = Duration::from_secs(4200);

/// How often things go wrong. Spans are in packets.
struct Weather {
    /// Each agent restarts, and the link goes dark, once in this long.
    calm: u64,
    /// The share of packets that the link holds back.
    detours: f64,
    short_flows: u64,
    /// The length of one flow in 200.
    long_flows: u64,
    /// The most of the overtaken datagrams without numbers that may be played out of order.
    left_unordered: f64,
}

/// A day has over 10,000 short flows, and the long ones outlast their sequence numbers.
const FAIR: Weather =
    Weather { calm: 20_000, detours: 0.005, short_flows: 1200, long_flows: 70_000, left_unordered: 0.01 };

/// Faults that overlap are rare in fair weather, so here they come every two seconds.
const STORM: Weather =
    Weather { calm: 500, detours: 0.05, short_flows: 100, long_flows: 100, left_unordered: 0.06 };

/// How long a restart or an outage may put off the announcements.
const SETTLING: Duration = ms(2000);

/// The link holds a packet back for less than this.
const LONGEST_DETOUR: u64 = 20;

/// The second path takes this many milliseconds longer.
const FURTHER_DELAY: u64 = 20;

fn is_unkeyed_envelope(packet: &[u8]) -> bool {
    packet[5] & 0x0c == 0x08
}

fn is_opaque(flow: u32) -> bool {
    flow % 4 == 3
}

/// A source whose bytes all follow from its flow and its number, so that a player can check it with no record.
fn source(flow: u32, number: u64) -> Vec<u8> {
    let body = [&flow.to_be_bytes()[..], &number.to_be_bytes(), &noise(number, 20 + (number % 300) as usize)]
        .concat();
    if is_opaque(flow) { [&[0; 12][..], &body].concat() } else { rtp(flow, number as u16, &body) }
}

fn flow_and_number(source: &[u8]) -> (u32, u64) {
    (
        u32::from_be_bytes(source[12..16].try_into().unwrap()),
        u64::from_be_bytes(source[16..24].try_into().unwrap()),
    )
}

/// What a run of the receiver has done with one source.
#[derive(Clone, Copy, Default)]
struct Record {
    arrived: Option<Time>,
    is_played: bool,
}

/// Holds one run of the receiver to its promise: the exact bytes, in order, once, and within the budget.
#[derive(Default)]
struct Player {
    records: BTreeMap<u64, Record>,
    /// The highest number of each recent flow.
    highest: BTreeMap<u32, u64>,
}

impl Player {
    fn on_arrival(&mut self, now: Time, source: &[u8]) {
        let (_, number) = flow_and_number(source);
        self.records.entry(number).or_default().arrived.get_or_insert(now);
        while self.records.len() > 2000 {
            self.records.pop_first();
        }
    }

    /// A packet from an address that is not trusted yet is not held. Only a later copy can be played.
    fn on_refusal(&mut self, source: &[u8]) {
        self.records.entry(flow_and_number(source).1).or_default().arrived = None;
    }

    /// Returns whether it came out of order, which only `is_settling` excuses, and only by the links' `spread` of delays.
    fn play(&mut self, now: Time, bytes: &[u8], is_settling: bool, spread: Duration, wait: Duration) -> bool {
        let (flow, number) = flow_and_number(bytes);
        assert!(bytes == source(flow, number), "wrong bytes at {now:?}");
        let record = self.records.entry(number).or_default();
        assert!(!std::mem::replace(&mut record.is_played, true), "{number} came twice, at {now:?}");
        let arrived = record.arrived;
        assert!(arrived.is_none_or(|at| now - at <= wait), "{number} was held too long, at {now:?}");

        let highest = *self.highest.entry(flow).and_modify(|old| *old = number.max(*old)).or_insert(number);
        self.highest.retain(|&other, _| other + 20 > flow);
        // Until they are announced, datagrams without numbers can only pass in the order that the link gives them.
        let overtook = |other| {
            // An envelope hides when its datagram arrived.
            let theirs = self.records.get(other).and_then(|record| record.arrived);
            theirs.zip(arrived).is_none_or(|(theirs, ours)| theirs <= ours)
        };
        assert!(
            number == highest || is_opaque(flow) && is_settling && overtook(&highest),
            "{number} of flow {flow} came after {highest}, at {now:?}"
        );
        assert!(GAP * (highest - number) as u32 <= spread, "{number} came far behind {highest}");
        number < highest
    }
}

/// A packet on its way.
struct Flight {
    path: usize,
    /// Whether it goes to the receiver.
    is_outward: bool,
    bytes: Vec<u8>,
    /// The flow and the number of the source that it is, or that it is the first envelope of.
    source: Option<(u32, u64)>,
}

struct World {
    rng: Pcg64Mcg,
    /// By the time of arrival, and then by the order of sending.
    air: BTreeMap<(Time, u64), Flight>,
    /// A source that the sender has put in an envelope, until that envelope is sent.
    wrapped: Option<Vec<u8>>,
    /// The highest number that the link has delivered.
    newest_arrival: u64,
    sent: u64,
    /// For each path.
    loss: [f64; 2],
    dark_until: [Time; 2],
    detours: f64,
    /// The most by which the delays of two packets differ. One may move to another path late in its budget, and be
    /// overtaken there.
    spread: Duration,
    /// The longest that a packet may be held.
    wait: Duration,
    restarted: Time,
    player: Player,
    played: u64,
    /// Datagrams without numbers that the link reordered, and those of them that were played so.
    overtaken: u64,
    unordered: u64,
}

impl World {
    fn carry(&mut self, now: Time, path: usize, is_outward: bool, bytes: &[u8]) {
        let source = if is_outward { self.source_in(bytes) } else { None };
        if now < self.dark_until[path] || self.rng.random_bool(self.loss[path]) {
            return;
        }
        let mut bytes = bytes.to_vec();
        // Without a key, only UDP's own checksum guards an envelope, as it does the media.
        if is_own_packet(&bytes) && !is_unkeyed_envelope(&bytes) && self.rng.random_bool(0.01) {
            // Past the magic, since without it a packet is the camera's by definition.
            let at = self.rng.random_range(4..bytes.len());
            bytes[at] ^= 1 << self.rng.random_range(0..8);
        }
        let delay =
            if self.rng.random_bool(self.detours) { self.rng.random_range(2..LONGEST_DETOUR) } else { 2 };
        self.sent += 1;
        let arrival = now + ms(delay + FURTHER_DELAY * path as u64);
        self.air.insert((arrival, self.sent), Flight { path, is_outward, bytes, source });
    }

    /// An envelope may be encrypted, so it is known by its turn: media leaves before all else that could hold it.
    fn source_in(&mut self, packet: &[u8]) -> Option<(u32, u64)> {
        if !is_own_packet(packet) {
            return Some(flow_and_number(packet));
        }
        let source = self.wrapped.take_if(|source| packet.len() > source.len())?;
        Some(flow_and_number(&source))
    }

    fn count_overtaken(&mut self, flow: u32, number: u64) {
        if is_opaque(flow) && number < self.newest_arrival {
            self.overtaken += 1;
        }
        self.newest_arrival = self.newest_arrival.max(number);
    }

    fn play(&mut self, now: Time, bytes: &[u8]) {
        let is_settling = now < self.dark_until.into_iter().fold(self.restarted, Time::max) + SETTLING;
        if self.player.play(now, bytes, is_settling, self.spread, self.wait) {
            self.unordered += 1;
        }
        self.played += 1;
    }

    fn drain(&mut self, now: Time, receiver: &mut Receiver) {
        while let Some(out) = receiver.poll_transmit(now) {
            match out.destination {
                Some(to) => self.carry(now, to.remote.port().into(), false, out.datagram.bytes),
                None => self.play(now, out.datagram.bytes),
            }
        }
    }

    /// Lets the agents work until `end`.
    fn run(&mut self, mut now: Time, end: Time, sender: &mut Sender, receiver: &mut Receiver) {
        loop {
            let arrival = self.air.keys().next().map(|key| key.0);
            let next = [sender.poll_timeout(), receiver.poll_timeout(), arrival].into_iter().flatten().min();
            let Some(next) = next.filter(|&next| next <= end) else { return };
            now = now.max(next);
            match self.air.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove()) {
                Some(Flight { is_outward: true, path, bytes, source }) => {
                    if let Some((flow, number)) = source {
                        self.count_overtaken(flow, number);
                    }
                    if !is_own_packet(&bytes) {
                        self.player.on_arrival(now, &bytes);
                    }
                    let packet = Received::new(
                        Port::Media,
                        SocketAddr::from(([192, 0, 2, 1], path as u16)),
                        &bytes[..],
                    );
                    match receiver.handle(now, ReceiverInput::Packet(packet)) {
                        Verdict::Forward => self.play(now, &bytes),
                        Verdict::Drop if !is_own_packet(&bytes) => self.player.on_refusal(&bytes),
                        _ => {}
                    }
                    self.drain(now, receiver);
                }
                Some(Flight { is_outward: false, bytes, .. }) => {
                    sender.handle(now, SenderInput::Packet(received(Port::Media, &bytes)));
                }
                None => {
                    while let Some(out) = sender.poll_transmit(now) {
                        self.carry(now, out.path.index(), true, out.datagram.bytes);
                    }
                    self.drain(now, receiver);
                }
            }
        }
    }
}

/// Returns the share that was played.
fn soak(config: &SenderConfig, span: Duration, weather: &Weather) -> f64 {
    let mut now = Time::ZERO + START;
    let mut world = World {
        rng: Pcg64Mcg::seed_from_u64(1),
        air: BTreeMap::new(),
        wrapped: None,
        newest_arrival: 0,
        sent: 0,
        loss: [0.0; 2],
        detours: weather.detours,
        spread: ms(LONGEST_DETOUR) + if config.further_paths.is_empty() { Duration::ZERO } else { LATENCY },
        wait: config.max_wait.unwrap_or(ms(1000)),
        dark_until: [Time::ZERO; 2],
        restarted: now,
        player: Player::default(),
        played: 0,
        overtaken: 0,
        unordered: 0,
    };
    let mut sender = config.clone().build(0).unwrap();
    let mut agent = receiver(config, 1);
    let packets = (span.as_millis() / GAP.as_millis()) as u64;
    let mut flow = 0;
    let mut flow_ends = 0;
    let mut most_memory = [0; 2];
    for number in 0..packets {
        world.run(now, now + GAP, &mut sender, &mut agent);
        now += GAP;
        let path = if config.further_paths.is_empty() { 0 } else { world.rng.random_range(0..2) };
        match world.rng.random_range(0..weather.calm) {
            0 => {
                sender = config.clone().build(world.rng.random()).unwrap();
                world.restarted = now;
            }
            1 => {
                agent = receiver(config, world.rng.random());
                world.player = Player::default();
                world.restarted = now;
            }
            2 => world.dark_until[path] = now + ms(world.rng.random_range(50..weather.calm / 4)),
            3..10 => world.loss[path] = [0.0, 0.01, 0.05, 0.2][world.rng.random_range(0..4)],
            _ => {}
        }
        if number == flow_ends {
            flow += 1;
            flow_ends += if flow % 200 == 1 {
                weather.long_flows
            } else {
                world.rng.random_range(2..weather.short_flows)
            };
        }
        let bytes = source(flow, number);
        if sender.handle(now, SenderInput::Media(bytes[..].into())) == Verdict::Forward {
            world.carry(now, 0, true, &bytes);
        } else {
            world.wrapped = Some(bytes);
        }
        let most = &mut most_memory[usize::from(number > packets / 2)];
        *most = (sender.buffered_bytes() + agent.buffered_bytes()).max(*most);
    }
    let World { played, overtaken, unordered, .. } = world;
    println!(
        "{flow} flows; {played} of {packets} played, {unordered} of {overtaken} overtaken ones in the link's order; most memory in each half {most_memory:?}"
    );
    // Both halves meet the same kinds of fault, so their peaks differ only by chance, unless memory leaks. One
    // half may also have the only wait that runs to its end.
    let held_in_a_wait = (world.wait - LATENCY).div_duration_f64(GAP) as usize * source(0, 0).len();
    assert!(most_memory[1] < 2 * most_memory[0] + held_in_a_wait);
    assert!(overtaken > 100, "the link reordered too little for the next check to mean anything");
    assert!(unordered as f64 <= weather.left_unordered * overtaken as f64);
    played as f64 / packets as f64
}

fn span() -> Duration {
    let hours = std::env::var("AIRMEND_SOAK_HOURS").map_or(0.5, |hours| hours.parse().unwrap());
    Duration::from_secs_f64(3600.0 * hours)
}

/// With a key and without, and with the wait for references and without.
fn keys() -> [SenderConfig; 2] {
    [(None, None), (Some(Key::from([7; 32])), Some(LATENCY))]
        .map(|(key, max_wait)| config(|config| (config.key, config.max_wait) = (key, max_wait)))
}

#[test]
fn the_stream_stays_exact_and_memory_flat_through_every_fault() {
    for config in keys() {
        assert!(soak(&config, span(), &FAIR) > 0.95);
    }
}

#[test]
fn the_stream_stays_exact_when_faults_overlap() {
    for config in keys() {
        assert!(soak(&config, span(), &STORM) > 0.9);
    }
}

#[test]
fn the_same_holds_with_further_paths_and_encryption() {
    let roles = [None, Some(PathRole::Backup), Some(PathRole::Share), Some(PathRole::Copy)];
    for (role, [has_key, encrypt]) in
        roles.into_iter().zip([[true, true], [false, false], [true, true], [true, false]])
    {
        let config = config(|config| {
            config.further_paths.extend(role);
            config.key = has_key.then(|| Key::from([7; 32]));
            config.encrypt = encrypt;
            config.max_wait = (!encrypt).then_some(LATENCY);
        });
        assert!(soak(&config, span(), &FAIR) > 0.95, "{role:?}");
        assert!(soak(&config, span() / 2, &STORM) > 0.85, "{role:?}");
    }
}
