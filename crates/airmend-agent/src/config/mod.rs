//! The settings of each kind of agent.

mod codecs;
mod encoder;
mod hook_url;
mod multicast;
mod ports;
mod roles;
mod rule;

pub use codecs::{CodecOverrides, PayloadType};
pub use encoder::EncoderControl;
pub use hook_url::HookUrl;
pub use multicast::MulticastConfig;
pub(crate) use ports::{DEFAULT_REPAIR_PORT, PortPlan};
#[cfg(feature = "link")]
pub use roles::LinkConfig;
pub use roles::{Attachment, FurtherPath, ProtectConfig, RepairConfig, SdpConfig};
pub use rule::{AddressPattern, FlowRule};
