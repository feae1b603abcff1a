//! The event loop. One thread serves every socket, so agents need no locks.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use airmend_core::Time;
use airmend_net::{Event, Inbox, Poller, Waker};
use tracing::{debug, warn};

use crate::error::Error;
use crate::review::{REVIEW_INTERVAL, Reviewer};
use crate::service::{Agent, Service};
use crate::status::{Diagnosis, History, Snapshot, names_flow};

/// A token holds an agent's index above these bits, and in them the index of one of its sockets.
const SOURCE_BITS: u32 = 32;

/// Names an agent in its [`EventLoop`].
#[derive(Debug, PartialEq, Eq)]
pub struct AgentId(usize);

struct Entry {
    service: Box<dyn Service>,
    /// How many of its sockets are watched.
    watched: usize,
    reviewer: Reviewer,
}

impl Entry {
    /// Watches the sockets that are not watched yet. `index` is the entry's own.
    fn watch(&mut self, index: usize, poller: &Poller) -> Result<(), Error> {
        for source in self.service.sources().into_iter().skip(self.watched) {
            let token = (index as u64) << SOURCE_BITS | self.watched as u64;
            poller.watch(source, token).map_err(Error::context("cannot watch a socket"))?;
            self.watched += 1;
        }
        Ok(())
    }
}

type Job = Box<dyn FnOnce(&mut EventLoop) + Send>;

/// Runs any number of agents on one thread.
pub struct EventLoop {
    /// The origin of the agents' time. A step of the wall clock does not move it.
    start: Instant,
    poller: Poller,
    inbox: Inbox,
    entries: Vec<Option<Entry>>,
    /// Each entry's deadline. They lie together, since each wait looks at all of them.
    deadlines: Vec<Option<Time>>,
    next_review: Option<Time>,
    handle: Handle,
    jobs: mpsc::Receiver<Job>,
    is_running: bool,
}

impl EventLoop {
    /// A loop with no agents.
    pub fn new() -> Result<Self, Error> {
        let poller = Poller::new().map_err(Error::context("cannot set up the event loop"))?;
        let (sender, jobs) = mpsc::channel();
        Ok(Self {
            start: Instant::now(),
            handle: Handle { jobs: sender, waker: poller.waker() },
            poller,
            inbox: Inbox::default(),
            entries: Vec::new(),
            deadlines: Vec::new(),
            next_review: None,
            jobs,
            is_running: true,
        })
    }

    /// A way to reach the loop from other threads.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Adds an agent.
    pub fn add(&mut self, Agent(service): Agent) -> Result<AgentId, Error> {
        let index = self.entries.iter().position(Option::is_none).unwrap_or(self.entries.len());
        let mut entry = Entry { service, watched: 0, reviewer: Reviewer::new() };
        if let Err(error) = entry.watch(index, &self.poller) {
            self.unwatch(entry.service.as_ref());
            return Err(error);
        }
        entry.service.set_waker(self.poller.waker());
        debug!("{}: started, with {} sockets", entry.service.name(), entry.watched);
        if index == self.entries.len() {
            self.entries.push(None);
            self.deadlines.push(None);
        }
        self.deadlines[index] = entry.service.poll_timeout();
        self.entries[index] = Some(entry);
        let now = self.now();
        self.next_review.get_or_insert(now + REVIEW_INTERVAL);
        Ok(AgentId(index))
    }

    /// Runs on this thread until [`Handle::stop`], and returns the final status.
    pub fn run(mut self) -> Result<Snapshot, Error> {
        let mut events = Vec::new();
        while self.is_running {
            let deadline = self.deadlines.iter().chain([&self.next_review]).flatten().min().copied();
            let deadline = deadline.map(|at| self.start + (at - Time::ZERO));
            self.poller.wait(deadline, &mut events).map_err(Error::context("the event loop failed"))?;
            let mut has_jobs = false;
            let mut read_at = None;
            for event in events.drain(..) {
                match event {
                    Event::Ready(token) => self.on_ready(*read_at.insert(self.now()), token),
                    Event::Woken => {
                        has_jobs = true;
                        self.on_woken(*read_at.insert(self.now()));
                    }
                }
            }
            // Jobs come last, as one may replace an agent that an event names.
            while has_jobs && let Ok(job) = self.jobs.try_recv() {
                job(&mut self);
                read_at = None;
            }
            // A timer that has run out since the last read ends the next wait at once.
            self.run_timers(read_at.unwrap_or_else(|| self.now()));
            // Beside other agents, a pause would delay their packets too.
            if let [Some(only)] = &mut self.entries[..]
                && let Some(pause) = only.service.take_pause()
            {
                std::thread::sleep(pause);
            }
        }
        debug!("stopping");
        let now = self.now();
        for entry in self.entries.iter_mut().flatten() {
            entry.service.shutdown(now);
        }
        let stopped_at = Instant::now();
        for entry in self.entries.iter().flatten() {
            entry.service.wait_until_ended(stopped_at);
        }
        Ok(self.status())
    }

    /// Runs on a thread of its own.
    pub fn spawn(self) -> Result<Running, Error> {
        let handle = self.handle();
        let thread = thread::Builder::new().name("airmend".into()).spawn(|| self.run());
        Ok(Running { handle, thread: Some(thread.map_err(Error::context("cannot start a thread"))?) })
    }

    fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    fn on_ready(&mut self, now: Time, token: u64) {
        let index = (token >> SOURCE_BITS) as usize;
        let source = (token % (1 << SOURCE_BITS)) as usize;
        let Some(entry) = &mut self.entries[index] else { return };
        entry.service.on_ready(now, source, &mut self.inbox);
        self.after_input(now, index);
    }

    fn on_woken(&mut self, now: Time) {
        for index in 0..self.entries.len() {
            if self.entries[index].as_mut().is_some_and(|entry| entry.service.on_woken(now)) {
                self.after_input(now, index);
            }
        }
    }

    fn after_input(&mut self, now: Time, index: usize) {
        let Some(entry) = &mut self.entries[index] else { return };
        if entry.service.take_has_new_sources()
            && let Err(error) = entry.watch(index, &self.poller)
        {
            warn!("{}: {error}", entry.service.name());
        }
        entry.reviewer.on_input();
        self.deadlines[index] = entry.service.poll_timeout();
        self.next_review.get_or_insert(now + REVIEW_INTERVAL);
    }

    /// Has each agent say whether it helps, if that has changed.
    fn review(&mut self, now: Time) {
        let mut is_wanted_again = false;
        for Entry { service, reviewer, .. } in self.entries.iter_mut().flatten() {
            is_wanted_again |= service.review(now);
            is_wanted_again |= reviewer.review(now, service.name(), service.diagnose(now));
        }
        self.next_review = is_wanted_again.then(|| now + REVIEW_INTERVAL);
    }

    fn run_timers(&mut self, now: Time) {
        if self.next_review.is_some_and(|due| due <= now) {
            self.review(now);
        }
        // Each has one turn, so that an agent that is always due cannot starve the sockets.
        for (deadline, entry) in self.deadlines.iter_mut().zip(&mut self.entries) {
            if deadline.take_if(|due| *due <= now).is_some()
                && let Some(Entry { service, .. }) = entry
            {
                service.on_timeout(now);
                *deadline = service.poll_timeout();
            }
        }
    }

    fn remove(&mut self, AgentId(index): AgentId) -> Option<Agent> {
        let mut service = self.entries.get_mut(index)?.take()?.service;
        service.shutdown(self.now());
        self.unwatch(service.as_ref());
        debug!("{}: stopped", service.name());
        Some(Agent(service))
    }

    fn unwatch(&self, service: &dyn Service) {
        for source in service.sources() {
            // It fails only for a socket that was not watched.
            _ = self.poller.unwatch(source);
        }
    }

    fn switch(&mut self, flow: &str, on: bool) -> usize {
        let now = self.now();
        let is_meant = |name: &str| names_flow(flow, name);
        self.entries.iter_mut().flatten().map(|entry| entry.service.switch(now, &is_meant, on)).sum()
    }

    fn status(&self) -> Snapshot {
        let mut snapshot = Snapshot::new(self.start.elapsed());
        for entry in self.entries.iter().flatten() {
            entry.service.report(self.now(), &mut snapshot);
            let agent = entry.service.name().into();
            snapshot
                .diagnoses
                .extend(entry.service.diagnose(self.now()).map(|found| Diagnosis { agent, ..found }));
        }
        snapshot.diagnoses.sort_by_key(|diagnosis| diagnosis.health);
        snapshot
    }
}

/// Reaches an [`EventLoop`] from any other thread. Each call waits until the loop has served it, between packets.
#[derive(Clone, Debug)]
pub struct Handle {
    jobs: mpsc::Sender<Job>,
    waker: Waker,
}

impl Handle {
    /// The state of every flow.
    pub fn status(&self) -> Result<Snapshot, Error> {
        self.call(|event_loop| event_loop.status())
    }

    /// What has happened to the agents that run now.
    pub fn history(&self) -> Result<History, Error> {
        let (now, journals) = self.call(|event_loop| {
            let services = event_loop.entries.iter().flatten().map(|entry| &entry.service);
            let journals =
                services.filter_map(|service| Some((service.name().to_owned(), service.journal()?.clone())));
            (event_loop.now(), journals.collect::<Vec<_>>())
        })?;
        Ok(journals
            .iter()
            .map(|(agent, journal)| journal.read(agent, now))
            .fold(History::default(), History::merge))
    }

    /// Adds an agent.
    pub fn add(&self, agent: Agent) -> Result<AgentId, Error> {
        self.call(|event_loop| event_loop.add(agent))?
    }

    /// Has an agent send what it holds, and closes it.
    pub fn remove(&self, id: AgentId) {
        // It is dropped on this thread, since removing its firewall rules would hold up the loop.
        drop(self.call(|event_loop| event_loop.remove(id)));
    }

    /// Switches protection on or off for the flows with this name, or with this address at either end. Returns how
    /// many there are.
    pub fn switch(&self, flow: &str, on: bool) -> Result<usize, Error> {
        let flow = flow.to_owned();
        self.call(move |event_loop| event_loop.switch(&flow, on))
    }

    /// Ends the loop, if it still runs.
    pub fn stop(&self) {
        _ = self.call(|event_loop| event_loop.is_running = false);
    }

    fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut EventLoop) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, result) = mpsc::sync_channel(1);
        let job = Box::new(move |event_loop: &mut EventLoop| _ = reply.send(job(event_loop)));
        self.jobs.send(job).map_err(|_| Error::Stopped)?;
        self.waker.wake();
        result.recv().map_err(|_| Error::Stopped)
    }
}

/// An [`EventLoop`] on a thread of its own. Dropping this stops it.
#[derive(Debug)]
#[must_use = "dropping it stops the agents"]
pub struct Running {
    handle: Handle,
    thread: Option<JoinHandle<Result<Snapshot, Error>>>,
}

impl Running {
    /// A way to change what runs.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// The state of every flow.
    pub fn status(&self) -> Result<Snapshot, Error> {
        self.handle.status()
    }

    /// Has the agents send what they hold, closes them, and returns the final status.
    pub fn stop(mut self) -> Result<Snapshot, Error> {
        self.join()
    }

    fn join(&mut self) -> Result<Snapshot, Error> {
        let thread = self.thread.take().ok_or(Error::Stopped)?;
        self.handle.stop();
        thread.join().map_err(|_| Error::Stopped)?
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.join();
    }
}

impl Agent {
    /// Runs this agent alone, on a thread of its own.
    pub fn spawn(self) -> Result<Running, Error> {
        let mut event_loop = EventLoop::new()?;
        event_loop.add(self)?;
        event_loop.spawn()
    }
}
