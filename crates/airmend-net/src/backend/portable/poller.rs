//! Waits through `polling`: kqueue, IOCP or whatever the system has.

use std::collections::HashMap;
use std::io;
#[cfg(unix)]
use std::os::fd::{AsRawFd, OwnedFd as Handle, RawFd as HandleId};
#[cfg(windows)]
use std::os::windows::io::{AsRawSocket, OwnedSocket as Handle, RawSocket as HandleId};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use polling::PollMode;

#[cfg(windows)]
use super::fine_timers::FineTimers;
use crate::event::{Event, Source};

#[derive(Debug)]
struct Shared {
    poller: polling::Poller,
    /// `polling` ends a wait without saying why.
    is_woken: AtomicBool,
}

#[derive(Clone, Debug)]
pub(crate) struct Waker(Arc<Shared>);

impl Waker {
    pub fn wake(&self) {
        self.0.is_woken.store(true, Ordering::SeqCst);
        // It can fail only if a wake-up is already pending.
        _ = self.0.poller.notify();
    }
}

#[derive(Debug)]
pub(crate) struct Poller {
    shared: Arc<Shared>,
    /// A duplicate of each source's handle. `polling` must never hold a closed one, whatever the caller does.
    watched: Mutex<HashMap<HandleId, Handle>>,
    /// Behind a lock only to make the poller `Sync`, as Linux's is.
    ready: Mutex<polling::Events>,
    #[cfg(windows)]
    _timers: FineTimers,
}

fn id(source: &dyn Source) -> HandleId {
    #[cfg(unix)]
    return source.as_fd().as_raw_fd();
    #[cfg(windows)]
    return source.as_socket().as_raw_socket();
}

fn duplicate(source: &dyn Source) -> io::Result<Handle> {
    #[cfg(unix)]
    return source.as_fd().try_clone_to_owned();
    #[cfg(windows)]
    return source.as_socket().try_clone_to_owned();
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let shared = Shared { poller: polling::Poller::new()?, is_woken: AtomicBool::new(false) };
        Ok(Self {
            shared: Arc::new(shared),
            watched: Mutex::default(),
            ready: Mutex::default(),
            #[cfg(windows)]
            _timers: FineTimers::request(),
        })
    }

    pub fn watch(&self, source: &dyn Source, token: u64) -> io::Result<()> {
        let interest = polling::Event::readable(token.try_into().map_err(io::Error::other)?);
        let handle = duplicate(source)?;
        // An earlier source with this number has been closed.
        self.unwatch(source)?;
        // SAFETY: `watched` keeps the handle open until `unwatch` or `drop` has deleted it from the poller.
        unsafe { self.shared.poller.add_with_mode(&handle, interest, PollMode::Level)? };
        self.watched().insert(id(source), handle);
        Ok(())
    }

    pub fn unwatch(&self, source: &dyn Source) -> io::Result<()> {
        match self.watched().remove(&id(source)) {
            Some(handle) => self.shared.poller.delete(&handle),
            None => Ok(()),
        }
    }

    pub fn waker(&self) -> Waker {
        Waker(Arc::clone(&self.shared))
    }

    pub fn wait(&mut self, deadline: Option<Instant>, events: &mut Vec<Event>) -> io::Result<()> {
        let ready = self.ready.get_mut().unwrap_or_else(PoisonError::into_inner);
        ready.clear();
        match deadline {
            Some(deadline) => self.shared.poller.wait_deadline(ready, deadline)?,
            None => self.shared.poller.wait(ready, None)?,
        };
        events.extend(ready.iter().map(|event| Event::Ready(event.key as u64)));
        if self.shared.is_woken.swap(false, Ordering::SeqCst) {
            events.push(Event::Woken);
        }
        Ok(())
    }

    fn watched(&self) -> MutexGuard<'_, HashMap<HandleId, Handle>> {
        self.watched.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        for handle in self.watched().values() {
            _ = self.shared.poller.delete(handle);
        }
    }
}
