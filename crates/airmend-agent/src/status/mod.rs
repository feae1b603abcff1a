//! The state of every flow at one moment. Serialised, its keys are a promise to scripts.

mod counters;
mod health;
mod history;
mod path;
mod snapshot;

pub use counters::counter_meanings;
pub(crate) use counters::{EncoderCounts, PortCounts};
pub use health::{Diagnosis, Health};
pub use history::{AgentFigures, Figures, History, HistoryEvent, Period};
pub use path::PathStatus;
pub(crate) use snapshot::names_flow;
pub use snapshot::{DirectionStatus, FlowStatus, InterfaceStatus, LinkStatus, ServerStatus, Snapshot};
