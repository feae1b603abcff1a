//! Takes chosen flows out of the kernel's path and puts packets back in.

use std::io::ErrorKind;
use std::mem;
use std::ops::RangeInclusive;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use airmend_core::Time;
use airmend_core::flows::FlowAddr;
use airmend_linux::Interface;
use airmend_linux::intercept::{Direction, Ends, Firewall, Injector, Queue, UdpPacket, Verdicts};
use tracing::{debug, warn};

use super::host::to_ends;
use crate::advice;
use crate::error::Error;

/// If the agent hangs, packets pass once this much of the streams is waiting, within these numbers of packets.
const LONGEST_STALL: Duration = Duration::from_millis(500);
const QUEUE_LENGTHS: RangeInclusive<u32> = 64..=8192;

/// The length while the streams' rate is not known: half a second at 5 Mbit/s.
const FIRST_QUEUE_LENGTH: u32 = 256;

/// The queue's number follows from the interface's name, so that a second agent there finds it taken.
fn queue_number(interface: &Interface, direction: Direction) -> u16 {
    let hash =
        interface.name.bytes().fold(0u16, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    0x4000 | (hash << 1 | u16::from(direction == Direction::Out)) & 0x3fff
}

/// Changing firewall rules runs a program, so a thread does it. It removes them all when its channel closes.
struct FirewallThread {
    updates: mpsc::Sender<Vec<Ends>>,
    thread: JoinHandle<()>,
}

impl FirewallThread {
    fn spawn(firewall: Firewall) -> Result<Self, Error> {
        let (updates, pending) = mpsc::channel::<Vec<Ends>>();
        let serve = move || {
            while let Ok(flows) = pending.recv() {
                let flows = pending.try_iter().last().unwrap_or(flows);
                match firewall.divert(&flows) {
                    Ok(()) => debug!("flows diverted: {}", flows.len()),
                    Err(error) => warn!("cannot change the rules: {error}"),
                }
            }
        };
        let thread = thread::Builder::new().name("rules".into()).spawn(serve);
        Ok(Self { updates, thread: thread.map_err(Error::context("cannot start a thread"))? })
    }
}

pub(super) struct Diverter {
    pub queue: Queue,
    pub injector: Injector,
    firewall: Option<FirewallThread>,
    /// Packets since `counting_since`.
    packets: u32,
    counting_since: Time,
}

impl Diverter {
    /// `port` is a port whose packets are all diverted.
    pub fn open(interface: &Interface, direction: Direction, port: Option<u16>) -> Result<Self, Error> {
        let name = &interface.name;
        let number = queue_number(interface, direction);
        if interface.bridge.is_some() && !Firewall::sees_bridged_packets() {
            return Err(Error::Host(format!("{name} is a bridge port; {}", advice::BRIDGE_NETFILTER)));
        }
        let queue = Queue::open(number, FIRST_QUEUE_LENGTH).map_err(|error| {
            Error::Host(match error.kind() {
                ErrorKind::PermissionDenied | ErrorKind::ResourceBusy => {
                    format!(
                        "another agent has {name}, or another program has NFQUEUE {number}; stop it first"
                    )
                }
                _ => format!("cannot use NFQUEUE ({error}); run: modprobe nfnetlink_queue"),
            })
        })?;
        let injector = Injector::open().map_err(Error::context("cannot open a raw socket"))?;
        let firewall = Firewall::install(interface, direction, number, port).map_err(|error| {
            Error::Host(format!("cannot divert packets ({error}); 'airmend doctor' says what is missing"))
        })?;
        debug!("{name}: diverting to NFQUEUE {number} through {}", firewall.program());
        let firewall = Some(FirewallThread::spawn(firewall)?);
        Ok(Self { queue, injector, firewall, packets: 0, counting_since: Time::ZERO })
    }

    /// Hands waiting packets to `judge`. One that it does not accept is dropped.
    pub fn receive(&mut self, mut judge: impl FnMut(UdpPacket<'_>, &mut Verdicts<'_>, &mut Injector)) {
        self.queue.receive(|packet, verdicts| {
            self.packets = self.packets.saturating_add(1);
            judge(packet, verdicts, &mut self.injector);
        });
    }

    /// Diverts just these flows, a moment from now.
    pub fn divert(&self, flows: impl Iterator<Item = FlowAddr>) {
        if let Some(firewall) = &self.firewall {
            _ = firewall.updates.send(flows.map(to_ends).collect());
        }
    }

    /// Fits the queue's length to the streams' rate. Call it about once a second.
    pub fn fit_queue(&mut self, now: Time) {
        let span = now - mem::replace(&mut self.counting_since, now);
        let packets = mem::take(&mut self.packets);
        // While streams are only starting, or have stopped, their rate is not known.
        let length = if packets > 10 && span < Duration::from_secs(2) {
            let length = (f64::from(packets) * LONGEST_STALL.div_duration_f64(span)) as u32;
            length.clamp(*QUEUE_LENGTHS.start(), *QUEUE_LENGTHS.end())
        } else {
            FIRST_QUEUE_LENGTH
        };
        self.queue.set_length(length);
    }
}

impl Drop for Diverter {
    fn drop(&mut self) {
        let Some(FirewallThread { updates, thread }) = self.firewall.take() else { return };
        drop(updates);
        // Packets still come while the rules are being removed, and must not be left in the queue.
        while !thread.is_finished() {
            self.queue.receive(|_, verdicts| _ = verdicts.accept());
            thread::sleep(Duration::from_millis(1));
        }
        while self.queue.receive(|_, verdicts| _ = verdicts.accept()) {}
    }
}
