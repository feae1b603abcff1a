//! Tells a terminal how far a long job has come.
//!
//! The library for such bars needs the system's libm, which each agent would then have to load.

use std::io::{IsTerminal, Write, stderr};
use std::sync::Mutex;

const WIDTH: usize = 30;

/// Its line is erased when it is dropped.
pub struct Progress {
    done: Mutex<usize>,
    total: usize,
    unit: &'static str,
}

impl Progress {
    pub fn new(total: usize, unit: &'static str) -> Self {
        Self { done: Mutex::new(0), total: total.max(1), unit }
    }

    /// `count` gets what was done before, and returns what is done now.
    pub fn advance(&self, count: impl FnOnce(usize) -> usize) {
        let Ok(mut done) = self.done.lock() else { return };
        let now_done = count(*done);
        if std::mem::replace(&mut *done, now_done) != now_done {
            let bar = "#".repeat(WIDTH * now_done / self.total);
            overwrite_line(&format!("[{bar:WIDTH$}] {now_done} of {} {}", self.total, self.unit));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        overwrite_line("");
    }
}

fn overwrite_line(text: &str) {
    if stderr().is_terminal() {
        _ = write!(stderr(), "{text:60}\r");
    }
}
