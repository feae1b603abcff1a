//! Flags that several commands share, and the values that they take.

mod address;
mod agent;
#[cfg(feature = "sim")]
mod channel;
mod media;
mod text_file;
pub mod units;

pub use address::{Address, MulticastOptions};
pub use agent::{AgentOptions, SchemeParser};
#[cfg(feature = "sim")]
pub use channel::ChannelOptions;
pub use media::MediaOptions;
pub use text_file::read_text;
