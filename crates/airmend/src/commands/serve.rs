//! Runs a service until a signal ends it, then prints what it did.

use anyhow::Context;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::engine::{Engine, Service};
use crate::output::{log, show};

pub fn run(greeting: String, service: Box<dyn Service>, json: bool) -> anyhow::Result<()> {
    let mut engine = Engine::new()?;
    engine.add(service)?;
    let (mut signals, remote) =
        (Signals::new([SIGINT, SIGTERM]).context("cannot catch signals")?, engine.remote());
    std::thread::spawn(move || signals.forever().for_each(|_| remote.stop()));
    log(format_args!("{greeting}"));
    let summary = engine.run()?;
    show(json, &summary, || summary.to_string())
}
