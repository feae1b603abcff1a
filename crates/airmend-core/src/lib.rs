//! The airmend protocol, without sockets, threads or a clock.
//!
//! A [`Sender`] sits beside a flow of media packets and adds FEC and retransmissions. A [`Receiver`] takes what
//! crosses the link, recovers what was lost, and delivers the flow in order. Both run the same loop:
//!
//! 1. Give each input to `handle`. The [`Verdict`] says whether to forward that datagram yourself, which costs no copy.
//! 2. Send all that `poll_transmit` returns. Each [`Transmit`] says what it is and which path it takes.
//! 3. Act on all that `poll_event` returns.
//! 4. Sleep until `poll_timeout`, or until the next input.
//!
//! `examples/embed.rs` is that loop in full.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod config;
mod event;
mod fec;
#[doc(hidden)]
pub mod flows;
mod format;
mod incident;
mod io;
mod link;
#[doc(hidden)]
pub mod model;
mod policy;
mod queue;
mod reason;
mod receiver;
mod replies;
mod ring;
mod sender;
mod stats;
mod stream;
mod tally;
mod time;
mod watch;
mod wire;

pub use config::{
    BitrateRange, ConfigError, Feedback, Format, Marks, Matrix, PathKind, Priorities, Priority,
    ReceiverConfig, Scheme, SenderConfig,
};
pub use event::Event;
pub use fec::{LARGEST_PROTECTED, SharedMedia};
#[doc(hidden)]
pub use format::rtcp::OrderWriter;
pub use incident::{Cause, Incident, IncidentKind};
pub use io::{Datagram, PathId, PathRole, PeerAddr, Port, Received, Transmit, TransmitKind, Verdict};
pub use link::model::{PathEstimate, RadioSample};
pub use link::tunnel::{PathState, PathStatus};
pub use reason::Reason;
pub use receiver::{Receiver, ReceiverInput};
pub use sender::{Sender, SenderInput, Shedding};
pub use stats::{ReceiverStats, Rejections, SenderStats};
pub use time::Time;
pub use wire::{Key, MAGIC, MAX_CHANNELS, WIRE_VERSION, is_own_packet};
