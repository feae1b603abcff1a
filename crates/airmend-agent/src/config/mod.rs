//! The settings of each kind of agent.

mod address;
mod codecs;
mod encoder;
mod hook_url;
mod key_file;
mod multicast;
mod path_spec;
mod ports;
mod roles;
mod rule;
mod text_file;

pub use address::Address;
pub use codecs::{CodecOverrides, PayloadType};
pub use encoder::{EncoderCallback, EncoderControl, EncoderOrder};
pub use hook_url::HookUrl;
pub use key_file::read_key;
pub use multicast::MulticastConfig;
pub use path_spec::PathSpec;
pub(crate) use ports::{DEFAULT_REPAIR_PORT, PortPlan};
#[cfg(feature = "link")]
pub use roles::LinkConfig;
pub use roles::{Attachment, FurtherPath, ProtectConfig, RepairConfig, SdpConfig};
pub use rule::{AddressPattern, FlowRule};
pub use text_file::read_text;
