//! The way to have settings read again.

use std::path::PathBuf;
use std::sync::mpsc;

pub struct Reload {
    #[cfg_attr(unix, expect(dead_code, reason = "only a system without SIGHUP watches it"))]
    pub file: PathBuf,
    pub requests: mpsc::Sender<()>,
}
