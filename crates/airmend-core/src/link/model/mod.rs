//! What a sender knows of a path: its round trip, queue, delivery rate, loss, silence and receivers.

mod bottleneck;
mod congestion;
mod delay;
mod estimate;
mod estimator;
mod load;
mod local_queue;
mod loss;
mod path;
mod policer;
mod radio;
mod receivers;
mod segment;

pub(crate) use bottleneck::{Crossing, UNTESTED_ROOM};
pub(crate) use congestion::Extremes;
pub(crate) use delay::{Bounds, Echo};
pub use estimate::PathEstimate;
pub(crate) use estimate::{CLEAN_LOSS, NO_RESIDUAL_LOSS, Pooled};
pub(crate) use estimator::{MIN_OVERHEAD_RATE, PathEstimator};
pub(crate) use loss::{Counts, RecentLoss};
pub(crate) use path::PathModel;
pub use radio::RadioSample;
pub(crate) use receivers::{MAX_RECEIVERS, Reception, Reporter};
