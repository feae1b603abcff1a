//! The services that put a sender or a receiver on real sockets.

mod diverter;
mod flow_table;
#[cfg(feature = "sim")]
mod link;
mod notices;
mod options;
mod passage;
mod protect_iface;
mod protect_relay;
mod protector;
mod radio_feed;
mod repair_iface;
mod repair_relay;
mod rules;
mod sdp_file;
mod side_ports;
mod trust;

#[cfg(feature = "sim")]
pub use link::{LinkOptions, LinkRelay};
#[cfg(feature = "sim")]
pub use notices::hush;
pub use options::{ProtectOptions, RepairOptions};
pub use protect_relay::ProtectRelay;
pub use repair_relay::RepairRelay;

pub use diverter::{BRIDGE_CURE, CAPABILITY_CURE};

use std::net::SocketAddr;

use airmend_core::Format;
use airmend_net::UdpPort;

use self::protect_iface::ProtectIface;
use self::repair_iface::RepairIface;
use crate::engine::Service;
use crate::options::BUFFER_CURE;
use crate::output::log;

/// Where our packets go when they cannot share the sources' port. It is clear of the usual RTP and RTCP pairs.
const REPAIR_PORT: u16 = 7460;

/// The most flows that an interface's agent takes up, and how long one may be silent before it is dropped.
const MAX_FLOWS: usize = 256;
const FLOW_IDLE: std::time::Duration = std::time::Duration::from_secs(30);

/// Which end of the link an agent is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Protect,
    Repair,
}

/// Opens an agent, and returns it with a line that says what it does.
pub fn open(role: Role, options: &ProtectOptions) -> anyhow::Result<(Box<dyn Service>, String)> {
    let airmend_core::Config { latency, format, .. } = options.agent.config(options.policy)?;
    let is_standard = format != Format::Native;
    let (service, place): (Box<dyn Service>, _) = match (role, &options.iface) {
        (Role::Protect, Some(name)) => (Box::new(ProtectIface::open(name, options)?), name.clone()),
        (Role::Repair, Some(_)) if is_standard => anyhow::bail!(crate::usage::Usage(
            "repair reads standard parity only as a relay; use --listen and --to".into()
        )),
        (Role::Repair, Some(name)) => (Box::new(RepairIface::open(name, options)?), name.clone()),
        (Role::Protect, None) => ProtectRelay::open(options).map(|relay| {
            let name = relay.name().into();
            (Box::new(relay) as _, name)
        })?,
        (Role::Repair, None) => RepairRelay::open(options).map(|relay| {
            let name = relay.name().into();
            (Box::new(relay) as _, name)
        })?,
    };
    options.iface.iter().for_each(|name| warn_of_small_buffers(name));
    options
        .idle_flags(role == Role::Protect)
        .into_iter()
        .for_each(|warning| log(format_args!("warning: {warning}")));
    Ok((
        service,
        match role {
            Role::Protect if is_standard => {
                format!("protecting {place} with {} parity, within {latency:?}", format.name())
            }
            Role::Protect => format!("protecting {place} with policy {}, within {latency:?}", options.policy),
            Role::Repair => format!("repairing {place}, within {latency:?}"),
        },
    ))
}

/// A tap or a queue is granted what any socket of this process is. A relay warns for each port as it opens it.
fn warn_of_small_buffers(interface: &str) {
    let granted = UdpPort::bind((std::net::Ipv4Addr::UNSPECIFIED, 0).into()).map(|port| port.buffer());
    if let Ok(granted @ ..UdpPort::WANTED_BUFFER) = granted {
        log(format_args!(
            "{interface}: the kernel grants a socket buffer of only {} kB, which a key frame may overrun; {BUFFER_CURE}",
            granted / 1024
        ));
    }
}

/// Where standard parity goes, if the stream's port leaves room for it.
fn parity_address(mut stream: SocketAddr, offset: u16) -> Option<SocketAddr> {
    stream.set_port(stream.port().checked_add(offset).filter(|_| stream.port() != 0)?);
    Some(stream)
}

/// The same for each of a format's ports.
fn parity_addresses(stream: SocketAddr, format: Format) -> impl Iterator<Item = Option<SocketAddr>> {
    format.port_offsets().iter().map(move |&offset| parity_address(stream, offset))
}

/// A seed that differs from one start to the next, so that a peer can tell a restart.
fn fresh_seed() -> u64 {
    getrandom::u64().unwrap_or_else(|_| {
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::time::SystemTime::now())
    })
}
