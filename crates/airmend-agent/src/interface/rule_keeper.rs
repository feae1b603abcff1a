//! Keeps our firewall rules as they should be. Each change runs a program, so a thread does it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use airmend_linux::intercept::{Firewall, Rule, RuleWatch};
use airmend_net::Source;
use tracing::{debug, info, warn};

use crate::error::Error;

/// After word of a change the rules are checked this much later, since a firewall's reload takes several steps.
const SETTLING: Duration = Duration::from_millis(500);

/// Where no word would come, they are checked this often.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

enum Task {
    Apply(Vec<Rule>),
    Check,
}

/// What the thread tells the agent.
#[derive(Default)]
struct Progress {
    /// The changes that have yet to be made.
    pending: AtomicUsize,
    were_removed: AtomicBool,
}

/// The rules are removed when it is closed or dropped.
pub(super) struct RuleKeeper {
    tasks: Option<mpsc::Sender<Task>>,
    thread: Option<JoinHandle<()>>,
    watch: Option<RuleWatch>,
    wanted: Vec<Rule>,
    progress: Arc<Progress>,
}

impl RuleKeeper {
    /// `rules` are in force already.
    pub fn start(name: &str, firewall: Firewall, rules: Vec<Rule>) -> Result<Self, Error> {
        let watch = RuleWatch::open().ok().filter(|_| firewall.is_watchable());
        let (tasks, pending) = mpsc::channel();
        let progress = Arc::<Progress>::default();
        let worker = Worker {
            progress: progress.clone(),
            name: name.into(),
            firewall,
            rules: rules.clone(),
            polls: watch.is_none(),
            has_failed: false,
        };
        let thread = thread::Builder::new().name("rules".into()).spawn(move || worker.serve(&pending));
        let thread = thread.map_err(Error::context("cannot start a thread"))?;
        Ok(Self { tasks: Some(tasks), thread: Some(thread), watch, wanted: rules, progress })
    }

    /// Has just these rules hold, a moment from now.
    pub fn apply(&mut self, rules: Vec<Rule>) {
        if rules != self.wanted {
            self.wanted.clone_from(&rules);
            self.progress.pending.fetch_add(1, Ordering::SeqCst);
            self.send(Task::Apply(rules));
        }
    }

    /// Whether the latest rules are in force.
    pub fn is_settled(&self) -> bool {
        self.progress.pending.load(Ordering::SeqCst) == 0
    }

    /// Whether something has removed the rules since the last call. That is known before they are back.
    pub fn take_were_removed(&self) -> bool {
        self.progress.were_removed.swap(false, Ordering::SeqCst)
    }

    /// What becomes readable when any rule on this host has changed.
    pub fn source(&self) -> Option<&dyn Source> {
        self.watch.as_ref().map(|watch| watch as _)
    }

    pub fn on_ready(&mut self) {
        if let Some(watch) = &mut self.watch {
            watch.clear();
        }
        self.send(Task::Check);
    }

    /// Starts to remove the rules, and returns whether they are gone.
    pub fn close(&mut self) -> bool {
        self.tasks = None;
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn send(&self, task: Task) {
        if let Some(tasks) = &self.tasks {
            _ = tasks.send(task);
        }
    }
}

impl Drop for RuleKeeper {
    fn drop(&mut self) {
        self.close();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

struct Worker {
    name: String,
    firewall: Firewall,
    rules: Vec<Rule>,
    polls: bool,
    has_failed: bool,
    progress: Arc<Progress>,
}

impl Worker {
    fn serve(mut self, tasks: &mpsc::Receiver<Task>) {
        // The rules may have changed before the watch began.
        let mut check_at = Some(Instant::now() + SETTLING);
        loop {
            let wait = check_at.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            let first = match tasks.recv_timeout(wait) {
                Ok(task) => Some(task),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let mut changes = 0;
            for task in first.into_iter().chain(tasks.try_iter()) {
                match task {
                    Task::Apply(rules) => (self.rules, changes) = (rules, changes + 1),
                    Task::Check => _ = check_at.get_or_insert(Instant::now() + SETTLING),
                }
            }
            if changes > 0 || self.has_failed {
                let applied = self.firewall.apply(&self.rules);
                self.note(applied.map(|()| false));
            }
            if check_at.take_if(|at| *at <= Instant::now()).is_some() && !self.firewall.is_intact() {
                self.progress.were_removed.store(true, Ordering::SeqCst);
                let restored = self.firewall.restore(&self.rules);
                self.note(restored.map(|()| true));
            }
            self.progress.pending.fetch_sub(changes, Ordering::SeqCst);
            if self.polls || self.has_failed {
                check_at.get_or_insert(Instant::now() + POLL_INTERVAL);
            }
        }
    }

    /// Logs the outcome of a change, which says whether the rules had to be put back.
    fn note(&mut self, outcome: std::io::Result<bool>) {
        let name = &self.name;
        match &outcome {
            Ok(true) => info!("{name}: something removed our firewall rules; they are back"),
            Ok(false) => debug!("{name}: rules in force: {}", self.rules.len()),
            Err(_) if self.has_failed => {}
            Err(error) => warn!("{name}: cannot change the firewall rules ({error}); we keep trying"),
        }
        self.has_failed = outcome.is_err();
    }
}
