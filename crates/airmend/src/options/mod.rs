//! The flags of the agents, those that several commands share, and the values that they take.

mod agent;
mod attachment;
#[cfg(feature = "sim")]
mod channel;
#[cfg(feature = "sim")]
mod code;
pub mod dscp;
mod encoder;
mod media;
mod priority;
mod protect;
mod repair;
mod role;
pub mod rule;
pub mod settings;
#[cfg(feature = "sim")]
mod simulated_paths;
pub mod units;

pub use agent::{AgentOptions, SchemeParser};
#[cfg(feature = "sim")]
pub use channel::ChannelOptions;
#[cfg(feature = "sim")]
pub use code::Code;
#[cfg(feature = "sim")]
pub use media::MediaOptions;
pub use protect::ProtectOptions;
pub use repair::RepairOptions;
pub use role::RoleOptions;
#[cfg(feature = "sim")]
pub use simulated_paths::SimulatedPaths;
