//! The settings of each kind of agent.

mod address;
mod codecs;
mod encoder;
mod ends;
mod hook_url;
mod key_file;
mod multicast;
mod path_spec;
mod ports;
mod protect;
mod repair;
mod roles;
mod rule;
mod text_file;

pub use address::Address;
pub use codecs::{CodecOverrides, PayloadType};
pub use encoder::{EncoderCallback, EncoderControl, EncoderOrder};
pub use ends::{Input, MediaCallback, Output, PortRange};
pub use hook_url::HookUrl;
pub use key_file::read_key;
pub use multicast::MulticastConfig;
pub use path_spec::PathSpec;
pub(crate) use ports::{DEFAULT_REPAIR_PORT, PortPlan};
pub use protect::{ProtectConfig, SdpConfig};
pub use repair::RepairConfig;
#[cfg(feature = "link")]
pub use roles::LinkConfig;
pub use roles::{Attachment, FurtherPath};
pub use rule::{AddressPattern, FlowRule};
pub use text_file::read_text;
