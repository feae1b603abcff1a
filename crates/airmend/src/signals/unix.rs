//! SIGINT and SIGTERM stop the agents. SIGHUP reloads them, or stops them if they came from no file.

use airmend_agent::Handle;
use anyhow::Context;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tracing::debug;

use super::reload::Reload;

pub const HOW_TO_RELOAD: &str = "send SIGHUP";

pub struct Signals(signal_hook::iterator::Signals);

impl Signals {
    pub fn catch() -> anyhow::Result<Self> {
        signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])
            .map(Self)
            .context("cannot catch signals")
    }

    pub fn serve(mut self, handle: &Handle, reload: Option<Reload>) {
        for signal in self.0.forever() {
            debug!("signal {signal}");
            match &reload {
                Some(reload) if signal == SIGHUP => _ = reload.requests.send(()),
                _ => handle.stop(),
            }
        }
    }
}
