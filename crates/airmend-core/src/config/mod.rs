//! The settings of each role, and their limits.

mod format;
mod limits;
mod priority;
mod receiver;
mod scheme;
mod sender;
mod wait;

pub(crate) use format::{COLUMN_PORT, ROW_PORT};
pub use format::{Feedback, Format, Matrix};
pub use limits::ConfigError;
pub(crate) use limits::MIN_MTU;
pub use priority::{Priorities, Priority};
pub use receiver::ReceiverConfig;
pub use scheme::Scheme;
pub use sender::{BitrateRange, Marks, PathKind, SenderConfig};
