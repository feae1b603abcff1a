//! What a sender knows of a path: its round trip, queue, loss and receivers.

mod congestion;
mod delay;
mod estimate;
mod estimator;
mod loss;
mod radio;
mod receivers;
mod segment;

pub use estimate::PathEstimate;
pub(crate) use estimator::{MIN_OVERHEAD_RATE, PathEstimator};
pub use radio::RadioSample;
