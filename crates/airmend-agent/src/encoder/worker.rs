//! The thread behind one hook. The event loop only leaves orders in its mailbox, and never waits for the encoder.

use std::convert::Infallible;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::{Duration, Instant};
use std::{io, thread};

use tracing::{debug, info, warn};

use super::order::{Order, REPEAT_INTERVAL, Transport};

/// The wait after a failure doubles between these. The longest is how stale the rate can be when a camera comes back.
const MIN_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(4);

/// A hook works again once it has succeeded, and has not failed for this long. So one that flaps is logged once.
const SETTLING_TIME: Duration = Duration::from_secs(10);

/// A request for a key frame is dropped at this age. The sender repeats it sooner, if it still wants one.
const KEY_FRAME_LIFETIME: Duration = Duration::from_secs(1);

/// The orders that wait: the latest of each kind.
#[derive(Debug, Default)]
struct Mailbox {
    /// The standing rate, which is given again after any failure.
    bitrate: Option<u64>,
    is_bitrate_due: bool,
    key_frame_wanted_at: Option<Instant>,
    /// Whether the last order taken was a rate. The kinds take turns, so that a slow hook gets both.
    took_bitrate: bool,
    ssrc: Option<u32>,
    is_closed: bool,
    faults: Faults,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Faults {
    pub count: u64,
    /// The hook's name and the latest cause, until it works again.
    pub latest: Option<String>,
}

impl Mailbox {
    fn put(&mut self, now: Instant, order: Order) {
        match order {
            Order::Bitrate(rate) => {
                self.bitrate = Some(rate);
                self.is_bitrate_due = true;
            }
            Order::KeyFrame => self.key_frame_wanted_at = Some(now),
        }
    }

    fn is_empty(&self) -> bool {
        !self.is_bitrate_due && self.key_frame_wanted_at.is_none()
    }

    fn take(&mut self, now: Instant) -> Option<Order> {
        self.key_frame_wanted_at.take_if(|at| now - *at > KEY_FRAME_LIFETIME);
        // The rate goes first, so that the key frame is made at it.
        self.took_bitrate = self.is_bitrate_due && !(self.took_bitrate && self.key_frame_wanted_at.is_some());
        if self.took_bitrate {
            self.is_bitrate_due = false;
            self.bitrate.map(Order::Bitrate)
        } else {
            self.key_frame_wanted_at.take().map(|_| Order::KeyFrame)
        }
    }

    fn repeat_bitrate(&mut self) {
        self.is_bitrate_due = self.bitrate.is_some();
    }
}

#[derive(Default)]
struct Shared {
    mailbox: Mutex<Mailbox>,
    changed: Condvar,
}

impl Shared {
    /// It is never held across a call that can block.
    fn lock(&self) -> MutexGuard<'_, Mailbox> {
        self.mailbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits while the mailbox is open and `is_idle`, for no longer than `timeout`.
    fn wait(&self, timeout: Duration, is_idle: impl Fn(&Mailbox) -> bool) -> MutexGuard<'_, Mailbox> {
        let waited = self
            .changed
            .wait_timeout_while(self.lock(), timeout, |mailbox| !mailbox.is_closed && is_idle(mailbox));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

/// The event loop's end of a worker. Dropping it closes the worker, and waits for nothing.
pub(super) struct Hook {
    shared: Arc<Shared>,
    /// It disconnects when the thread ends. A join would have no timeout, and a name lookup has none either.
    ended: mpsc::Receiver<Infallible>,
}

impl Hook {
    pub fn spawn(name: String, transport: impl Transport) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let (is_alive, ended) = mpsc::channel();
        let worker = Worker { name, transport, shared: shared.clone(), failing: None };
        thread::Builder::new().name("airmend-encoder".into()).spawn(move || {
            worker.run();
            drop(is_alive);
        })?;
        Ok(Self { shared, ended })
    }

    pub fn send(&self, order: Order, ssrc: Option<u32>) {
        let mut mailbox = self.shared.lock();
        mailbox.put(Instant::now(), order);
        mailbox.ssrc = ssrc;
        self.shared.changed.notify_one();
    }

    pub fn faults(&self) -> Faults {
        self.shared.lock().faults.clone()
    }

    /// Has the worker give a rate that still waits, and end.
    pub fn close(&self) {
        let mut mailbox = self.shared.lock();
        mailbox.is_closed = true;
        mailbox.key_frame_wanted_at = None;
        self.shared.changed.notify_one();
    }

    pub fn wait_until_ended(&self, deadline: Instant) {
        _ = self.ended.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        self.close();
    }
}

/// A run of failures.
#[derive(Clone, Copy)]
struct Failing {
    last: Instant,
    backoff: Duration,
    has_succeeded_since: bool,
}

struct Worker<T> {
    name: String,
    transport: T,
    shared: Arc<Shared>,
    failing: Option<Failing>,
}

impl<T: Transport> Worker<T> {
    fn run(mut self) {
        // The first turn is at once, to start the program.
        let mut idle_time = Duration::ZERO;
        loop {
            let mut mailbox = self.shared.wait(idle_time, Mailbox::is_empty);
            idle_time = REPEAT_INTERVAL;
            if mailbox.is_empty() && self.transport.is_lossy() {
                mailbox.repeat_bitrate();
            }
            let order = mailbox.take(Instant::now()).filter(|&order| self.transport.takes(order));
            let Mailbox { ssrc, is_closed, .. } = *mailbox;
            drop(mailbox);

            if is_closed {
                if let Some(Err(error)) = order.map(|order| self.transport.send(order, ssrc)) {
                    warn!("{}: {error}; the encoder may be left at another rate", self.name);
                }
                return;
            }
            if let Err(error) = self.serve(order, ssrc) {
                let backoff = self.on_failure(&error);
                self.shared.wait(backoff, |_| true).repeat_bitrate();
                idle_time = Duration::ZERO;
            }
        }
    }

    fn serve(&mut self, order: Option<Order>, ssrc: Option<u32>) -> io::Result<()> {
        let outcome = match order {
            Some(order) => {
                debug!("{}: {order:?}", self.name);
                Some(self.transport.send(order, ssrc))
            }
            None => self.transport.keep_running(),
        };
        let has_succeeded = outcome.transpose()?.is_some();
        let Some(failing) = &mut self.failing else { return Ok(()) };
        failing.has_succeeded_since |= has_succeeded;
        if failing.has_succeeded_since && failing.last.elapsed() >= SETTLING_TIME {
            self.failing = None;
            info!("{}: it works again", self.name);
            self.shared.lock().faults.latest = None;
        }
        Ok(())
    }

    /// Counts a failure, and returns the time to wait.
    fn on_failure(&mut self, error: &io::Error) -> Duration {
        let fault = format!("{}: {error}", self.name);
        let backoff = match self.failing {
            Some(failing) => {
                debug!("{fault}");
                MAX_BACKOFF.min(2 * failing.backoff)
            }
            None => {
                warn!("{fault}; we keep trying");
                MIN_BACKOFF
            }
        };
        self.failing = Some(Failing { last: Instant::now(), backoff, has_succeeded_since: false });
        let faults = &mut self.shared.lock().faults;
        faults.count += 1;
        faults.latest = Some(fault);
        backoff
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shows each order, and blocks until it is told the outcome.
    struct Scripted {
        orders: mpsc::Sender<Order>,
        outcomes: mpsc::Receiver<io::Result<()>>,
    }

    impl Transport for Scripted {
        fn send(&mut self, order: Order, _: Option<u32>) -> io::Result<()> {
            _ = self.orders.send(order);
            self.outcomes.recv().unwrap_or(Ok(()))
        }
    }

    #[test]
    fn the_latest_rate_wins_and_is_retried_and_the_last_goes_out_at_the_end() {
        let (shown, orders) = mpsc::channel();
        let (outcomes, told) = mpsc::channel();
        let hook = Hook::spawn("hook".into(), Scripted { orders: shown, outcomes: told }).unwrap();
        let next = || orders.recv_timeout(Duration::from_secs(60)).ok();

        hook.send(Order::Bitrate(1), None);
        assert_eq!(next(), Some(Order::Bitrate(1)));
        for rate in 2..=100 {
            hook.send(Order::Bitrate(rate), None);
        }
        outcomes.send(Ok(())).unwrap();
        assert_eq!(next(), Some(Order::Bitrate(100)));

        outcomes.send(Err(io::Error::other("busy"))).unwrap();
        assert_eq!(next(), Some(Order::Bitrate(100)));
        assert_eq!((hook.faults().count, hook.faults().latest.as_deref()), (1, Some("hook: busy")));

        hook.send(Order::Bitrate(500), None);
        hook.send(Order::KeyFrame, None);
        hook.close();
        drop(outcomes);
        assert_eq!([next(), next()], [Some(Order::Bitrate(500)), None]);
    }

    #[test]
    fn the_kinds_take_turns_and_a_stale_key_frame_is_dropped() {
        let now = Instant::now();
        let mut mailbox = Mailbox::default();
        mailbox.put(now, Order::KeyFrame);
        mailbox.put(now, Order::Bitrate(1));
        assert_eq!(mailbox.take(now), Some(Order::Bitrate(1)));
        mailbox.put(now, Order::Bitrate(2));
        assert_eq!(mailbox.take(now), Some(Order::KeyFrame));
        assert_eq!(mailbox.take(now), Some(Order::Bitrate(2)));

        mailbox.put(now, Order::KeyFrame);
        assert_eq!(mailbox.take(now + 2 * KEY_FRAME_LIFETIME), None);
        assert!(mailbox.is_empty());
    }
}
