//! One snapshot of what is running, shown one way to people and another to scripts.

mod counters;
mod snapshot;
mod text;

pub use counters::PortCounts;
pub use snapshot::{FlowStatus, Snapshot};
#[cfg(feature = "sim")]
pub use snapshot::{LinkStatus, WayStatus};
