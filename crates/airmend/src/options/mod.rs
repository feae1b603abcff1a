//! Flags that several commands share, and the values that they take.

mod address;
mod agent;
#[cfg(feature = "sim")]
mod channel;
pub mod dscp;
pub mod key;
mod media;
pub mod settings;
mod text_file;
pub mod units;

pub use address::{Address, BUFFER_CURE, MulticastOptions, leads_to};
pub use agent::{AgentOptions, SchemeParser};
#[cfg(feature = "sim")]
pub use channel::ChannelOptions;
pub use media::{MediaOptions, Overrides};
pub use text_file::read_text;
