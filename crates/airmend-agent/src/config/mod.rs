//! The settings of each kind of agent.

mod codecs;
mod multicast;
mod ports;
mod roles;
mod rule;

pub use codecs::{CodecOverrides, PayloadType};
pub use multicast::MulticastConfig;
#[cfg(target_os = "linux")]
pub(crate) use ports::DEFAULT_REPAIR_PORT;
pub(crate) use ports::PortPlan;
#[cfg(feature = "link")]
pub use roles::LinkConfig;
pub use roles::{Attachment, ProtectConfig, RepairConfig, SdpConfig};
pub use rule::{AddressPattern, FlowRule};
