//! The settings of each role, and their limits.

mod format;
mod limits;
mod receiver;
mod scheme;
mod sender;

pub(crate) use format::{COLUMN_PORT, ROW_PORT};
pub use format::{Format, Matrix};
pub use limits::ConfigError;
pub(crate) use limits::MIN_MTU;
pub use receiver::ReceiverConfig;
pub use scheme::Scheme;
pub use sender::{BitrateRange, Marks, PathKind, PathRole, SenderConfig};
