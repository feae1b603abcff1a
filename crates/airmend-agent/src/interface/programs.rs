//! Finds the program behind a flow, on a thread of its own, since searching `/proc` is slow.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::task::Poll;
use std::thread;

use airmend_core::flows::FlowAddr;
use airmend_linux::intercept::owner_of;

use crate::error::Error;

/// The lookups that may wait for the thread.
const MAX_QUEUED: usize = 64;

/// The answers that may wait for their flows' next packets. A flow that has ended never collects its own.
const MAX_UNCOLLECTED: usize = 1024;

type Program = Option<String>;

pub(super) struct ProgramLookup {
    queries: mpsc::SyncSender<FlowAddr>,
    answers: mpsc::Receiver<(FlowAddr, Program)>,
    lookups: HashMap<FlowAddr, Poll<Program>>,
}

impl ProgramLookup {
    pub fn start() -> Result<Self, Error> {
        Self::start_with(owner_of)
    }

    fn start_with(find: fn(SocketAddr) -> Program) -> Result<Self, Error> {
        let (queries, queued) = mpsc::sync_channel::<FlowAddr>(MAX_QUEUED);
        let (reply, answers) = mpsc::channel();
        let serve = move || {
            for addr in queued {
                _ = reply.send((addr, find(addr.source)));
            }
        };
        thread::Builder::new()
            .name("programs".into())
            .spawn(serve)
            .map_err(Error::context("cannot start a thread"))?;
        Ok(Self { queries, answers, lookups: HashMap::new() })
    }

    /// The program that sends a flow, if one on this host does. The first call starts the search.
    pub fn poll(&mut self, addr: FlowAddr) -> Poll<Program> {
        for (addr, program) in self.answers.try_iter() {
            self.lookups.insert(addr, Poll::Ready(program));
        }
        match self.lookups.get(&addr) {
            Some(Poll::Ready(_)) => return self.lookups.remove(&addr).unwrap_or(Poll::Pending),
            Some(Poll::Pending) => {}
            None => self.query(addr),
        }
        Poll::Pending
    }

    fn query(&mut self, addr: FlowAddr) {
        if self.lookups.len() > MAX_UNCOLLECTED {
            self.lookups.retain(|_, lookup| lookup.is_pending());
        }
        if self.queries.try_send(addr).is_ok() {
            self.lookups.insert(addr, Poll::Pending);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn answers_that_nobody_collects_stay_bounded_and_a_live_flow_gets_its_own() {
        let mut lookup = ProgramLookup::start_with(|source| Some(source.port().to_string())).unwrap();
        let from = |port| FlowAddr {
            source: ([192, 0, 2, 1], port).into(),
            destination: ([192, 0, 2, 2], 1).into(),
        };
        for port in (0..4 * MAX_UNCOLLECTED as u16).step_by(2) {
            assert!(lookup.poll(from(port)).is_pending());
            let program = loop {
                match lookup.poll(from(port + 1)) {
                    Poll::Ready(program) => break program,
                    Poll::Pending => thread::yield_now(),
                }
            };
            assert_eq!(program, Some((port + 1).to_string()));
            assert!(lookup.lookups.len() <= MAX_UNCOLLECTED + 1);
        }
    }
}
