//! Tells a terminal how far a study has come.
//!
//! It is no bar, as the library for those needs the system's libm, which each agent would then have to load.

use std::io::{IsTerminal, Write, stderr};
use std::sync::Mutex;

/// Its line is erased when it is dropped.
pub struct Progress {
    done: Mutex<usize>,
    total: usize,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        Self { done: Mutex::new(0), total }
    }

    pub fn count_run(&self) {
        if let Ok(mut done) = self.done.lock() {
            *done += 1;
            overwrite_line(&format!("{done} of {} runs", self.total));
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
        _ = write!(stderr(), "{text:30}\r");
    }
}
