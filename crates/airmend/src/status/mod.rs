//! One snapshot of what is running, shown one way to people and another to scripts.

pub mod control;
mod counters;
mod metrics;
mod page;
mod snapshot;
mod text;
pub mod web;

pub use counters::PortCounts;
pub use snapshot::{FlowStatus, InterfaceStatus, Snapshot};
#[cfg(feature = "sim")]
pub use snapshot::{LinkStatus, WayStatus};
