//! The airmend protocol, without sockets, threads or a clock.
//!
//! A [`Sender`] watches a flow's datagrams go by and adds packets of its own. A [`Receiver`] takes what
//! crosses the link and hands on the flow, mended and in order. Each is driven the same way: feed it what
//! arrives, call `poll`, and sleep until its `deadline`.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod config;
pub mod model;
mod parity;
mod policy;
mod probation;
mod receiver;
mod ring;
mod sender;
mod source;
mod store;
mod time;
mod window;
mod wire;

pub use config::{Config, ConfigError, Marks, Path};
pub use parity::{Format, Matrix};
pub use policy::{Reason, Scheme};
pub use receiver::{Output, Receiver, ReceiverStats};
pub use sender::{RadioSample, Sender, SenderStats, Signals};
pub use source::{Datagram, LARGEST_PROTECTED};
pub use time::Time;
pub use wire::{Key, Rejections, WIRE_VERSION, flow_name, introduced_flow, is_own_packet, named_flow};
