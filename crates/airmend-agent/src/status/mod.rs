//! The state of every flow at one moment. Serialised, its keys are a promise to scripts.

mod counters;
mod snapshot;

pub(crate) use counters::PortCounts;
pub use counters::counter_meanings;
pub use snapshot::{DirectionStatus, FlowStatus, InterfaceStatus, LinkStatus, Snapshot};
