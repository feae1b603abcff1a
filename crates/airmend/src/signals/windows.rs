//! Ctrl-C and Ctrl-Break stop the agents. Windows has no SIGHUP, so saving the file reloads them.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use airmend_agent::Handle;
use anyhow::Context;

use super::reload::Reload;

pub const HOW_TO_RELOAD: &str = "save it";

/// A change is taken up once the file has stood still for this long, so that an editor has finished with it.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

pub struct Signals(mpsc::Receiver<()>);

impl Signals {
    pub fn catch() -> anyhow::Result<Self> {
        let (interrupt, interrupts) = mpsc::channel();
        ctrlc::set_handler(move || _ = interrupt.send(())).context("cannot catch Ctrl-C")?;
        Ok(Self(interrupts))
    }

    pub fn serve(self, handle: &Handle, reload: Option<Reload>) {
        match reload {
            Some(reload) => self.watch_until_interrupted(&reload),
            None => _ = self.0.recv(),
        }
        handle.stop();
    }

    fn watch_until_interrupted(&self, reload: &Reload) {
        let mut loaded = version_of(&reload.file);
        let mut last_seen = loaded;
        while self.0.recv_timeout(WATCH_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let seen = version_of(&reload.file);
            if seen == last_seen && seen != loaded {
                loaded = seen;
                _ = reload.requests.send(());
            }
            last_seen = seen;
        }
    }
}

fn version_of(file: &Path) -> Option<(SystemTime, u64)> {
    let metadata = file.metadata().ok()?;
    Some((metadata.modified().ok()?, metadata.len()))
}
