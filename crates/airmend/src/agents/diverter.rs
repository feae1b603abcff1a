//! Takes chosen flows out of the kernel's path and puts packets back in.

use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use airmend_core::Time;
use airmend_linux::intercept::{Direction, Ends, Firewall, Injector, Queue, capabilities};
use airmend_linux::{Interface, Network};
use anyhow::{Context, anyhow, bail};

use crate::output::log;

/// If the agent hangs, packets pass once this much of the streams is waiting, within these numbers of packets.
const LONGEST_STALL: Duration = Duration::from_millis(500);
const QUEUE_LENGTHS: [u32; 2] = [64, 8192];
const FIRST_QUEUE_LENGTH: u32 = 256;

pub const CAPABILITY_CURE: &str =
    "run as root, or give the service AmbientCapabilities=CAP_NET_RAW CAP_NET_ADMIN";

pub const BRIDGE_CURE: &str = "run: modprobe br_netfilter && \
    sysctl -w net.bridge.bridge-nf-call-iptables=1 net.bridge.bridge-nf-call-ip6tables=1";

/// Finds an interface, once it is clear that this process may work on it.
pub fn claim_interface(name: &str, diverts: bool) -> anyhow::Result<(Interface, Vec<Interface>)> {
    let all =
        Network::open().and_then(|mut network| network.interfaces()).context("cannot list the interfaces")?;
    let interface = all
        .iter()
        .find(|interface| interface.name == name)
        .ok_or_else(|| anyhow!("there is no interface '{name}'; 'ip link' lists them"))?;
    match capabilities() {
        (false, false) if diverts => bail!("--iface needs CAP_NET_RAW and CAP_NET_ADMIN; {CAPABILITY_CURE}"),
        (false, _) => bail!("--iface needs CAP_NET_RAW; {CAPABILITY_CURE}"),
        (_, false) if diverts => bail!("holding packets needs CAP_NET_ADMIN; {CAPABILITY_CURE}"),
        _ => Ok((interface.clone(), all)),
    }
}

/// The queue's number follows from the interface's name, so that a second agent there finds it taken.
fn queue_number(interface: &Interface, direction: Direction) -> u16 {
    let hash =
        interface.name.bytes().fold(0u16, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    0x4000 | (hash << 1 | u16::from(direction == Direction::Out)) & 0x3fff
}

pub struct Diverter {
    pub queue: Queue,
    pub injector: Injector,
    /// Changing rules runs a program, so a thread does it. The thread removes them all when its channel closes.
    rules: Option<(mpsc::Sender<Vec<Ends>>, JoinHandle<()>)>,
    /// Packets since `counting_since`.
    pub packets: u32,
    counting_since: Time,
}

impl Diverter {
    /// `port` is a port whose packets are all diverted.
    pub fn open(interface: &Interface, direction: Direction, port: Option<u16>) -> anyhow::Result<Self> {
        let (name, number) = (&interface.name, queue_number(interface, direction));
        if interface.bridge.is_some() && !Firewall::sees_bridged_packets() {
            bail!("{name} is a bridge port; {BRIDGE_CURE}");
        }
        let queue = Queue::open(number, FIRST_QUEUE_LENGTH).map_err(|error| match error.kind() {
            std::io::ErrorKind::PermissionDenied | std::io::ErrorKind::ResourceBusy => {
                anyhow!("another agent has {name}, or another program has NFQUEUE {number}; stop it first")
            }
            _ => anyhow!("cannot use NFQUEUE ({error}); run: modprobe nfnetlink_queue"),
        })?;
        let firewall = Firewall::install(interface, direction, number, port).map_err(|error| {
            anyhow!("cannot divert packets ({error}); 'airmend doctor' says what is missing")
        })?;
        let (sender, changes) = mpsc::channel::<Vec<Ends>>();
        let keeper = std::thread::Builder::new().name("rules".into()).spawn(move || {
            while let Ok(flows) = changes.recv() {
                firewall
                    .divert(&changes.try_iter().last().unwrap_or(flows))
                    .unwrap_or_else(|error| log(format_args!("cannot change the rules: {error}")));
            }
        })?;
        Ok(Self {
            queue,
            injector: Injector::open().context("cannot open a raw socket")?,
            rules: Some((sender, keeper)),
            packets: 0,
            counting_since: Time::ZERO,
        })
    }

    /// Diverts just these flows, a moment from now.
    pub fn divert(&self, flows: Vec<Ends>) {
        self.rules.iter().for_each(|(sender, _)| _ = sender.send(flows.clone()));
    }

    /// Fits the queue's length to the streams' rate. Call it about once a second.
    pub fn fit_queue(&mut self, now: Time) {
        let span = now - std::mem::replace(&mut self.counting_since, now);
        let packets = std::mem::take(&mut self.packets);
        let length = (f64::from(packets) * LONGEST_STALL.div_duration_f64(span)) as u32;
        // While streams are only starting, or have stopped, their rate is not known.
        let is_known = packets > 10 && span < Duration::from_secs(2);
        self.queue.set_length(if is_known {
            length.clamp(QUEUE_LENGTHS[0], QUEUE_LENGTHS[1])
        } else {
            FIRST_QUEUE_LENGTH
        });
    }
}

impl Drop for Diverter {
    fn drop(&mut self) {
        if let Some((sender, keeper)) = self.rules.take() {
            drop(sender);
            // Packets still come while the rules are being removed, and must not be left in the queue.
            while !keeper.is_finished() {
                self.queue.receive(|_, verdicts| _ = verdicts.accept());
                std::thread::sleep(Duration::from_millis(1));
            }
            while self.queue.receive(|_, verdicts| _ = verdicts.accept()) {}
        }
    }
}
