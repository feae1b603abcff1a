//! Waits for sockets, a deadline, or another thread.

use std::io;
use std::time::Instant;

use crate::backend;
use crate::event::{Event, Source};

/// Ends a [`Poller`]'s wait from another thread.
#[derive(Clone, Debug)]
pub struct Waker(backend::Waker);

impl Waker {
    /// Ends the current wait, or else the next one.
    pub fn wake(&self) {
        self.0.wake();
    }
}

/// A level-triggered poller: a source is reported for as long as it has something to read.
#[derive(Debug)]
pub struct Poller(backend::Poller);

impl Poller {
    /// A poller that watches nothing.
    pub fn new() -> io::Result<Self> {
        backend::Poller::new().map(Self)
    }

    /// Watches a source. [`unwatch`](Self::unwatch) it before closing it. The two highest tokens are taken.
    pub fn watch(&self, source: &dyn Source, token: u64) -> io::Result<()> {
        self.0.watch(source, token)
    }

    /// Stops watching a source.
    pub fn unwatch(&self, source: &dyn Source) -> io::Result<()> {
        self.0.unwatch(source)
    }

    /// A handle for other threads.
    pub fn waker(&self) -> Waker {
        Waker(self.0.waker())
    }

    /// Adds to `events` what happens next, waiting for that, but not past the deadline. It may return early with none.
    pub fn wait(&mut self, deadline: Option<Instant>, events: &mut Vec<Event>) -> io::Result<()> {
        self.0.wait(deadline, events)
    }
}
