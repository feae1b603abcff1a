//! Files that people bring: captures, videos and frame traces, told apart by their content.

mod capture;
mod cells;
mod census;
pub(crate) mod error;
pub(crate) mod ffmpeg;
mod gaps;
mod header;
mod heading;
mod iperf;
mod kind;
mod limits;
mod link_layer;
mod measured;
mod ping;
pub(crate) mod record;
mod records;
mod reorder;
mod row;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod throughput;
mod trace;

pub use self::census::{Census, TypeCensus};
pub use self::error::InputError;
pub use self::ffmpeg::{VideoFile, read_video};
pub use self::gaps::LossPattern;
pub use self::kind::Kind;
pub use self::limits::{MAX_FRAME_BYTES, MAX_FRAMES};
pub use self::measured::{read_loss, read_record};
pub use self::survey::{FlowSurvey, Survey, survey};
pub use self::text::Lines;
pub use self::throughput::read_capacity;
pub use self::trace::{Trace, read_trace};
