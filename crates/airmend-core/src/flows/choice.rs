//! What the table of senders asks of its host, and what it says of each flow.

use core::fmt;
use core::net::{IpAddr, SocketAddr};

use super::protected::ProtectedFlow;
use super::table::FlowAddr;
use crate::config::SenderConfig;

/// What the user wants for a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Choice<R> {
    /// Protect it, under this rule.
    Protect(R),
    /// The same, if it turns out to be video.
    ProtectIfVideo(R),
    /// Leave it alone.
    Ignore,
    /// Not known yet. Its next packet asks again.
    Pending,
}

/// What [`SenderFlows`](super::SenderFlows) needs to know from the host that it runs on.
pub trait SenderHost {
    /// How a chosen flow is to be treated. The default is for one that the operator switches on by hand.
    type Rule: Default;
    /// What the host keeps beside each sender.
    type Context;

    /// Decides on a new flow. `is_rtps` says that it is DDS's.
    fn choose(&mut self, addr: FlowAddr, is_rtps: bool) -> Choice<Self::Rule>;

    /// Sets a flow up. The table fills in the settings that follow from its addresses.
    fn open(&mut self, addr: FlowAddr, rule: Self::Rule) -> (SenderConfig, Self::Context);

    /// Whether a packet from this address may be the agent's own standard parity.
    fn may_have_sent(&self, source: SocketAddr) -> bool;

    /// Whether packets to this address reach several hosts. Only the host knows its broadcast addresses.
    fn is_group(&self, address: IpAddr) -> bool;

    /// The port that agent packets go to, and that receivers call.
    fn repair_port(&self) -> u16;

    /// The interface's MTU.
    fn mtu(&self) -> usize;
}

/// Why a flow is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unprotected {
    /// No rule chooses it.
    NotChosen,
    /// Its packets showed no video.
    NotVideo,
    /// Too many other flows are being classified.
    Waiting,
    /// Too many other flows are protected.
    LimitReached,
    /// Its standard parity would land in another flow, such as the sound or the camera's own parity.
    ParityPortTaken,
    /// The operator has switched it off.
    SwitchedOff,
}

impl fmt::Display for Unprotected {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NotChosen => "no rule chooses it",
            Self::NotVideo => "it is not recognised as video",
            Self::Waiting => "it waits for its turn to be looked at",
            Self::LimitReached => "the limit on protected flows has been reached",
            Self::ParityPortTaken => "a port for its parity carries another flow, or lies past 65535",
            Self::SwitchedOff => "switched off",
        })
    }
}

/// A flow on which a decision has been made.
#[derive(Debug)]
#[non_exhaustive]
pub enum FlowView<'a, T> {
    /// It has a sender.
    Protected(&'a ProtectedFlow<T>),
    /// It is left alone.
    Unprotected {
        /// Why.
        why: Unprotected,
        /// Its packets so far.
        packets: u64,
    },
}
