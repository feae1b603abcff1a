//! Takes chosen flows out of the kernel's path, into a queue where they wait for our verdicts.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::mem;

use std::thread;
use std::time::{Duration, Instant};

use airmend_core::Time;
use airmend_core::flows::FlowAddr;
use airmend_linux::intercept::{Direction, Firewall, Queue, Rule, UdpPacket, Verdicts};
use airmend_linux::{Interface, Offload, SuspendedOffloads};
use airmend_media::IpFragment;
use tracing::{debug, info, warn};

use super::backlog::Backlog;
use super::host::{list_interfaces, to_flow_packet};
use super::rule_keeper::RuleKeeper;
use crate::error::Error;
use crate::status::Diagnosis;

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
    /// The rules that always hold.
    standing_rules: Vec<Rule>,
    backlog: Backlog,
    /// The length that the kernel was last given.
    length: u32,
    interface: Interface,
    /// The queue's count of merged packets, when they were last looked into.
    known_merged: u64,
    stay_merged: bool,
    offloads: SuspendedOffloads,
}

impl Diverter {
    /// `port` is a port whose packets are all diverted. With one, so are new flows that look like video.
    pub fn open(interface: &Interface, direction: Direction, port: Option<u16>) -> Result<Self, Error> {
        let name = &interface.name;
        let number = queue_number(interface, direction);
        let backlog = Backlog::default();
        let mut queue = Queue::open(number, backlog.limit()).map_err(|error| {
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
        if firewall.is_in_bridge() {
            queue.keep_offloads();
        }
        let mut standing_rules = Vec::new();
        if port.is_some() {
            match firewall.apply(&[Rule::DivertVideo]) {
                Ok(()) => standing_rules.push(Rule::DivertVideo),
                Err(error) => warn!(
                    "{name}: a flow's first packets will pass unrepaired, and a NAT on this side cannot be crossed \
                     ({error}); install nftables, or the u32 match of iptables"
                ),
            }
        }

        Ok(Self {
            queue,
            rules: RuleKeeper::start(name, firewall, standing_rules.clone())?,
            standing_rules,
            length: backlog.limit(),
            backlog,
            interface: interface.clone(),
            known_merged: 0,
            stay_merged: false,
            offloads: SuspendedOffloads::default(),
        })
    }

    /// Whether rules can look into a packet, as they must to find video or fragments.
    pub fn reads_contents(&self) -> bool {
        !self.standing_rules.is_empty()
    }

    /// Why datagrams pass unseen, if they do.
    pub fn diagnose(&self) -> Option<Diagnosis> {
        self.stay_merged.then(|| {
            Diagnosis::not_working(
                "datagrams come to the bridge merged into large packets, which cannot be held there",
                "on the device that sends them, run: ethtool -K DEVICE tx-udp-segmentation off",
            )
        })
    }

    /// Stops the bridge from merging datagrams, if it has done so lately.
    fn keep_datagrams_apart(&mut self) {
        self.stay_merged = mem::replace(&mut self.known_merged, self.queue.merged()) != self.known_merged;
        if !self.stay_merged {
            return;
        }

        for device in list_interfaces().unwrap_or_default() {
            let offloads = match self.interface.bridge {
                Some(bridge) if device.index == bridge => Offload::SEGMENTING,
                bridge if device.bridge == bridge => Offload::MERGING,
                _ => continue,
            };
            if self.offloads.add(device.index, &offloads) {
                info!(
                    "{}: its offloads for UDP hide datagrams, and are off while the agent runs",
                    device.name
                );
                self.stay_merged = false;
            }
        }
    }

    /// Hands waiting packets to `judge`, and returns whether more may be waiting. One that it neither accepts nor parks is
    /// dropped.
    pub fn receive(&mut self, mut judge: impl FnMut(UdpPacket<'_>, &mut Verdicts<'_>)) -> bool {
        let is_more_waiting = self.queue.receive(self.backlog.next_batch(), |packet, verdicts| {
            self.backlog.on_packet(IpFragment::parse(packet.payload).is_some());
            judge(packet, verdicts);
        });
        if !is_more_waiting {
            self.backlog.on_drained(self.length.saturating_sub(self.queue.parking().waiting()));
        }
        is_more_waiting
    }

    /// Lets all packets pass for this long, and returns their flows.
    pub fn watch_for(&mut self, span: Duration) -> BTreeSet<FlowAddr> {
        let (mut flows, end) = (BTreeSet::new(), Instant::now() + span);
        while Instant::now() < end {
            let is_more_waiting = self.queue.receive(Queue::BATCH, |packet, verdicts| {
                flows.insert(to_flow_packet(packet).addr);
                verdicts.accept();
            });
            if !is_more_waiting {
                thread::sleep(Duration::from_millis(1));
            }
        }
        flows
    }

    /// Whether packets may have passed before those that the next batch brings: merged, or as the queue was full.
    pub fn may_have_missed_some(&self) -> bool {
        self.backlog.may_have_overflowed() || self.queue.merged() != self.known_merged
    }

    /// Has just these rules hold, a moment from now.
    pub fn apply(&mut self, mut rules: Vec<Rule>) {
        rules.extend(&self.standing_rules);
        // Video then meets one rule, and not one for each flow.
        rules.sort_by_key(|rule| matches!(rule, Rule::Divert(_)));
        self.rules.apply(rules);
    }

    /// Diverts no stream, not even a new one, until rules are next applied.
    pub fn stand_aside(&mut self) {
        self.rules.apply(Vec::new());
    }

    /// Keeps parked packets from filling the queue, past which others would overtake them. Call it after each batch.
    pub fn make_room(&mut self) {
        let length = self.backlog.limit() + self.queue.parking().waiting().next_multiple_of(PARKING_STEP);
        if mem::replace(&mut self.length, length) != length {
            self.queue.set_length(length);
            self.backlog.on_resized();
        }
    }

    /// Call it about once a second.
    pub fn sweep(&mut self, now: Time) {
        self.keep_datagrams_apart();
        self.backlog.sweep(now);
        self.make_room();
    }
}

impl Drop for Diverter {
    fn drop(&mut self) {
        // Packets still come while the rules are being removed, and must not be left in the queue.
        while !self.rules.close() {
            self.queue.receive(Queue::BATCH, |_, verdicts| _ = verdicts.accept());
            thread::sleep(Duration::from_millis(1));
        }
        while self.queue.receive(Queue::BATCH, |_, verdicts| _ = verdicts.accept()) {}
    }
}
