//! airmend's agents as a library: the protocol of `airmend-core`, put on real sockets.
//!
//! Fill in a [`ProtectConfig`] or a [`RepairConfig`] and open it. [`Agent::spawn`] runs that agent on a thread, and
//! an [`EventLoop`] runs many on one.
//!
//! ```no_run
//! use airmend_agent::ProtectConfig;
//!
//! let mut config = ProtectConfig::relay("127.0.0.1:5000".parse()?, "192.0.2.7:5002".parse()?);
//! config.sender.latency = std::time::Duration::from_millis(200);
//! let agent = config.open()?.spawn()?;
//! for flow in agent.status()?.flows {
//!     println!("{}: {}", flow.name, flow.reason);
//! }
//! agent.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Relays run on any system, and agents on an interface need Linux. The library prints nothing; it logs through
//! `tracing`.
#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod advice;
mod burst;
mod config;
mod diagnosis;
mod encoder;
mod error;
mod event_loop;
mod feed;
mod flow_log;
mod history;
#[cfg(target_os = "linux")]
mod interface;
mod open;
#[cfg(target_os = "linux")]
mod radio;
mod relay;
mod review;
mod sender_context;
mod service;
pub mod status;
mod waiting;

#[cfg(feature = "link")]
pub use config::LinkConfig;
pub use config::{
    Address, AddressPattern, Attachment, CodecOverrides, EncoderCallback, EncoderControl, EncoderOrder,
    FlowRule, FurtherPath, HookUrl, Input, MediaCallback, MulticastConfig, Output, PathSpec, PayloadType,
    PortRange, ProtectConfig, RepairConfig, SdpConfig, read_key, read_text,
};
pub use error::Error;
pub use event_loop::{AgentId, EventLoop, Handle, Running};
pub use feed::Feed;
pub use flow_log::FLOW_LOG_TARGET;
pub use service::Agent;
