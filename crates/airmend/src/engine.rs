//! The event loop. One thread serves every port, so agents need no locks.

use std::os::fd::BorrowedFd;
use std::sync::mpsc;
use std::time::Instant;

use airmend_core::Time;
use airmend_net::{Event, Inbox, Poller, Waker};
use anyhow::Context;

use crate::status::Snapshot;
use crate::wake::{Booking, WakeUps};

/// A token holds the service's index above these bits, and the descriptor's place in them.
const PLACE_BITS: u32 = 8;

/// The monotonic clock, which a step of the wall clock does not move.
#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.0.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.0 + (time - Time::ZERO)
    }
}

/// Something that the loop runs: a relay, an interface or a link.
pub trait Service: Send {
    /// The descriptors to watch. Their places in this list name them in [`on_ready`](Self::on_ready).
    fn descriptors(&self) -> Vec<BorrowedFd<'_>>;

    fn on_ready(&mut self, now: Time, place: usize, inbox: &mut Inbox);

    fn on_timeout(&mut self, now: Time);

    fn deadline(&self) -> Option<Time>;

    /// Hands on whatever it holds, before it is dropped.
    fn finish(&mut self, _now: Time) {}

    /// Switches the flows whose names `is_meant` picks, and returns how many there are.
    fn switch(&mut self, _now: Time, _is_meant: &dyn Fn(&str) -> bool, _on: bool) -> usize {
        0
    }

    fn report(&self, snapshot: &mut Snapshot);
}

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// Has the loop do things, from another thread.
#[derive(Clone)]
pub struct Remote {
    jobs: mpsc::Sender<Job>,
    waker: Waker,
}

impl Remote {
    /// Runs `job` between packets and returns its result, or nothing if the loop has ended.
    pub fn call<T: Send + 'static>(&self, job: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Option<T> {
        let (reply, result) = mpsc::sync_channel(1);
        self.jobs.send(Box::new(move |engine| _ = reply.send(job(engine)))).ok()?;
        self.waker.wake();
        result.recv().ok()
    }

    pub fn stop(&self) {
        self.call(|engine| engine.running = false);
    }
}

struct Entry {
    service: Box<dyn Service>,
    booking: Booking,
}

pub struct Engine {
    clock: Clock,
    poller: Poller,
    inbox: Inbox,
    entries: Vec<Option<Entry>>,
    wake_ups: WakeUps<usize>,
    remote: Remote,
    jobs: mpsc::Receiver<Job>,
    running: bool,
}

impl Engine {
    pub fn new() -> anyhow::Result<Self> {
        let poller = Poller::new().context("cannot set up the event loop")?;
        let (sender, jobs) = mpsc::channel();
        let remote = Remote { jobs: sender, waker: poller.waker() };
        let (entries, wake_ups) = Default::default();
        Ok(Self {
            clock: Clock::start(),
            poller,
            inbox: Inbox::default(),
            entries,
            wake_ups,
            remote,
            jobs,
            running: true,
        })
    }

    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Starts a service, and returns its index.
    pub fn add(&mut self, service: Box<dyn Service>) -> anyhow::Result<usize> {
        let index = self.entries.iter().position(Option::is_none).unwrap_or(self.entries.len());
        for (descriptor, place) in service.descriptors().into_iter().zip(0..) {
            self.poller
                .watch(&descriptor, (index as u64) << PLACE_BITS | place)
                .context("cannot watch a socket")?;
        }
        self.entries.resize_with(self.entries.len().max(index + 1), || None);
        self.entries[index] = Some(Entry { service, booking: Booking::default() });
        self.serve(index, |_| ());
        Ok(index)
    }

    /// Stops a service, and returns it to be dropped where that holds up no packet.
    pub fn remove(&mut self, index: usize) -> Option<Box<dyn Service>> {
        let mut service = self.entries.get_mut(index)?.take()?.service;
        service.finish(self.clock.now());
        service.descriptors().into_iter().for_each(|descriptor| _ = self.poller.unwatch(&descriptor));
        Some(service)
    }

    pub fn switch(&mut self, is_meant: &dyn Fn(&str) -> bool, on: bool) -> usize {
        let now = self.clock.now();
        self.entries.iter_mut().flatten().map(|entry| entry.service.switch(now, is_meant, on)).sum()
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::new(self.clock.now() - Time::ZERO);
        self.entries.iter().flatten().for_each(|entry| entry.service.report(&mut snapshot));
        snapshot
    }

    /// Runs until it is stopped, and returns the final counts.
    pub fn run(mut self) -> anyhow::Result<Snapshot> {
        let (mut events, mut due) = (Vec::new(), Vec::new());
        while self.running {
            let deadline = self.wake_ups.next().map(|at| self.clock.instant(at));
            self.poller.wait(deadline, &mut events).context("the event loop failed")?;
            let mut is_called = false;
            for event in events.drain(..) {
                match event {
                    Event::Ready(token) => self.on_ready(token),
                    Event::Woken => is_called = true,
                }
            }
            // Jobs come last, as one may replace a service that an event names.
            while is_called && let Ok(job) = self.jobs.try_recv() {
                job(&mut self);
            }
            self.wake_services(&mut due);
        }
        let now = self.clock.now();
        self.entries.iter_mut().flatten().for_each(|entry| entry.service.finish(now));
        Ok(self.snapshot())
    }

    fn on_ready(&mut self, token: u64) {
        let (index, place) = ((token >> PLACE_BITS) as usize, token as usize % (1 << PLACE_BITS));
        if let Some(entry) = &mut self.entries[index] {
            entry.service.on_ready(self.clock.now(), place, &mut self.inbox);
            self.serve(index, |_| ());
        }
    }

    fn wake_services(&mut self, due: &mut Vec<usize>) {
        let now = self.clock.now();
        self.wake_ups.take_due(now, due);
        for index in due.drain(..) {
            if self.entries[index].as_mut().is_some_and(|entry| entry.booking.redeem(now)) {
                self.serve(index, |service| {
                    if service.deadline().is_some_and(|due| due <= now) {
                        service.on_timeout(now);
                    }
                });
            }
        }
    }

    /// Acts on a service, then books its next wake-up.
    fn serve(&mut self, index: usize, action: impl FnOnce(&mut dyn Service)) {
        let Some(Entry { service, booking }) = &mut self.entries[index] else { return };
        action(service.as_mut());
        self.wake_ups.book(index, booking, service.deadline());
    }
}
