//! How the system tells a process to stop, or to read its settings again.

mod reload;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;

pub use reload::Reload;
pub use system::{HOW_TO_RELOAD, Signals};
