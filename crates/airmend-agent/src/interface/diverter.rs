//! Takes chosen flows out of the kernel's path, into a queue where they wait for our verdicts.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::mem;
use std::ops::RangeInclusive;
use std::thread;
use std::time::{Duration, Instant};

use airmend_core::Time;
use airmend_core::flows::FlowAddr;
use airmend_linux::Interface;
use airmend_linux::intercept::{Direction, Firewall, Queue, Rule, UdpPacket, Verdicts};
use tracing::{debug, warn};

use super::host::to_flow_packet;
use super::rule_keeper::RuleKeeper;
use crate::error::Error;

/// If the agent hangs, packets pass once this much of the streams is waiting, within these numbers of packets.
const LONGEST_STALL: Duration = Duration::from_millis(500);
const QUEUE_LENGTHS: RangeInclusive<u32> = 64..=8192;

/// The queue's socket has room for this many full packets at least. Past its room, too, packets pass.
const SURELY_BUFFERED: u32 = 2048;
/// The length while the streams' rate is not known: half a second at 5 Mbit/s.
const FIRST_QUEUE_LENGTH: u32 = 256;

/// The queue's number follows from the interface's name, so that a second agent there finds it taken.
fn queue_number(interface: &Interface, direction: Direction) -> u16 {
    let hash =
        interface.name.bytes().fold(0u16, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    0x4000 | (hash << 1 | u16::from(direction == Direction::Out)) & 0x3fff
}

/// The queue's length follows the number of parked packets in steps of this many.
const PARKING_STEP: u32 = 32;

pub(super) struct Diverter {
    pub queue: Queue,
    pub rules: RuleKeeper,
    /// The rules that always come last.
    last_rules: Vec<Rule>,
    /// How many unread packets may wait, and the length that the kernel was last given.
    unread_limit: u32,
    length: u32,
    /// Packets since `counting_since`.
    packets: u32,
    counting_since: Time,
    /// The packets that have been read since the queue was last empty.
    backlog: u32,
}

impl Diverter {
    /// `port` is a port whose packets are all diverted. With one, so are new flows that look like video.
    pub fn open(interface: &Interface, direction: Direction, port: Option<u16>) -> Result<Self, Error> {
        let name = &interface.name;
        let number = queue_number(interface, direction);
        if interface.bridge.is_some() && !Firewall::sees_bridged_packets() {
            return Err(Error::Host(format!(
                "{name} is a bridge port, and bridged packets pass the firewall by; 'airmend doctor' says how to change that"
            )));
        }
        let mut queue = Queue::open(number, FIRST_QUEUE_LENGTH).map_err(|error| {
            Error::Host(match error.kind() {
                ErrorKind::PermissionDenied | ErrorKind::ResourceBusy => {
                    format!(
                        "another agent has {name}, or another program has NFQUEUE {number}; stop it first"
                    )
                }
                _ => format!("cannot use NFQUEUE ({error}); run: modprobe nfnetlink_queue"),
            })
        })?;
        let firewall = Firewall::install(interface, direction, number, port).map_err(|error| {
            Error::Host(format!("cannot divert packets ({error}); 'airmend doctor' says what is missing"))
        })?;
        debug!("{name}: diverting to NFQUEUE {number} through {}", firewall.program());
        queue.set_repeats(firewall.needs_repeats());
        let mut last_rules = Vec::new();
        if port.is_some() {
            match firewall.apply(&[Rule::DivertVideo]) {
                Ok(()) => last_rules.push(Rule::DivertVideo),
                Err(error) => warn!(
                    "{name}: a flow's first packets will pass unrepaired, and a NAT on this side cannot be crossed \
                     ({error}); install nftables, or the u32 match of iptables"
                ),
            }
        }

        Ok(Self {
            queue,
            rules: RuleKeeper::start(name, firewall, last_rules.clone())?,
            last_rules,
            unread_limit: FIRST_QUEUE_LENGTH,
            length: FIRST_QUEUE_LENGTH,
            packets: 0,
            counting_since: Time::ZERO,
            backlog: 0,
        })
    }

    /// Hands waiting packets to `judge`, and returns whether more may be waiting. One that it neither accepts nor parks is
    /// dropped.
    pub fn receive(&mut self, mut judge: impl FnMut(UdpPacket<'_>, &mut Verdicts<'_>)) -> bool {
        let is_more_waiting = self.queue.receive(|packet, verdicts| {
            self.packets = self.packets.saturating_add(1);
            self.backlog = self.backlog.saturating_add(1);
            judge(packet, verdicts);
        });
        if !is_more_waiting {
            self.backlog = 0;
        }
        is_more_waiting
    }

    /// Lets all packets pass for this long, and returns their flows.
    pub fn watch_for(&mut self, span: Duration) -> BTreeSet<FlowAddr> {
        let (mut flows, end) = (BTreeSet::new(), Instant::now() + span);
        while Instant::now() < end {
            let is_more_waiting = self.queue.receive(|packet, verdicts| {
                flows.insert(to_flow_packet(packet).addr);
                verdicts.accept();
            });
            if !is_more_waiting {
                thread::sleep(Duration::from_millis(1));
            }
        }
        flows
    }

    /// Whether packets may have passed a full queue before those that the next batch brings. The kernel counts none.
    pub fn may_have_overflowed(&self) -> bool {
        self.backlog + Queue::BATCH >= self.unread_limit.min(SURELY_BUFFERED)
    }

    /// Has just these rules hold, a moment from now.
    pub fn apply(&mut self, mut rules: Vec<Rule>) {
        rules.extend(&self.last_rules);
        self.rules.apply(rules);
    }

    /// Diverts no stream, not even a new one, until rules are next applied.
    pub fn stand_aside(&mut self) {
        self.rules.apply(Vec::new());
    }

    /// Keeps parked packets from filling the queue, past which others would overtake them. Call it after each batch.
    pub fn make_room(&mut self) {
        let length = self.unread_limit + self.queue.parking().waiting().next_multiple_of(PARKING_STEP);
        if mem::replace(&mut self.length, length) != length {
            self.queue.set_length(length);
        }
    }

    /// Fits the queue's length to the streams' rate. Call it about once a second.
    pub fn fit_queue(&mut self, now: Time) {
        let span = now - mem::replace(&mut self.counting_since, now);
        let packets = mem::take(&mut self.packets);
        // While streams are only starting, or have stopped, their rate is not known.
        self.unread_limit = if packets > 10 && span < Duration::from_secs(2) {
            let length = (f64::from(packets) * LONGEST_STALL.div_duration_f64(span)) as u32;
            length.clamp(*QUEUE_LENGTHS.start(), *QUEUE_LENGTHS.end())
        } else {
            FIRST_QUEUE_LENGTH
        };
        self.make_room();
    }
}

impl Drop for Diverter {
    fn drop(&mut self) {
        // Packets still come while the rules are being removed, and must not be left in the queue.
        while !self.rules.close() {
            self.queue.receive(|_, verdicts| _ = verdicts.accept());
            thread::sleep(Duration::from_millis(1));
        }
        while self.queue.receive(|_, verdicts| _ = verdicts.accept()) {}
    }
}
