//! Stands in for an agent that cannot open yet, so that the status says why.

use airmend_core::Time;
use airmend_net::{Inbox, Source};

use crate::service::{Agent, Service};
use crate::status::{Diagnosis, Snapshot};

struct Waiting {
    name: String,
    cause: String,
}

impl Agent {
    /// An agent that does nothing, and reports that it waits for this cause to go. Replace it once the real one opens.
    pub fn waiting(name: impl Into<String>, cause: impl Into<String>) -> Self {
        Self(Box::new(Waiting { name: name.into(), cause: cause.into() }))
    }
}

impl Service for Waiting {
    fn name(&self) -> &str {
        &self.name
    }

    fn sources(&self) -> Vec<&dyn Source> {
        Vec::new()
    }

    fn on_ready(&mut self, _: Time, _: usize, _: &mut Inbox) {}

    fn on_timeout(&mut self, _: Time) {}

    fn poll_timeout(&self) -> Option<Time> {
        None
    }

    fn diagnose(&self, _: Time) -> Option<Diagnosis> {
        Some(Diagnosis::not_working(&self.cause, "it starts by itself once that is there"))
    }

    fn report(&self, _: Time, _: &mut Snapshot) {}
}
