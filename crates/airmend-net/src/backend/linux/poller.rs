//! epoll, with a timerfd for deadlines and an eventfd for other threads.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, epoll, eventfd};
use rustix::io::Errno;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
};

use crate::event::{Event, Source};

const TIMER: u64 = u64::MAX;
const WAKER: u64 = u64::MAX - 1;

#[derive(Clone, Debug)]
pub(crate) struct Waker(Arc<OwnedFd>);

impl Waker {
    pub fn wake(&self) {
        // It can fail only if the counter is full, and then a wake-up is already pending.
        _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }
}

/// A level-triggered epoll with a timer finer than epoll's own milliseconds.
#[derive(Debug)]
pub(crate) struct Poller {
    epoll: OwnedFd,
    timer: OwnedFd,
    armed_for: Option<Instant>,
    waker: Waker,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let timer =
            timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK)?;
        let waker = Waker(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?));
        // Edge-triggered, so that neither has to be read.
        for (descriptor, token) in [(timer.as_fd(), TIMER), (waker.0.as_fd(), WAKER)] {
            epoll::add(
                &epoll,
                descriptor,
                epoll::EventData::new_u64(token),
                epoll::EventFlags::IN | epoll::EventFlags::ET,
            )?;
        }
        Ok(Self { epoll, timer, armed_for: None, waker })
    }

    pub fn watch(&self, source: &dyn Source, token: u64) -> io::Result<()> {
        Ok(epoll::add(&self.epoll, source, epoll::EventData::new_u64(token), epoll::EventFlags::IN)?)
    }

    pub fn unwatch(&self, source: &dyn Source) -> io::Result<()> {
        Ok(epoll::delete(&self.epoll, source)?)
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub fn wait(&mut self, deadline: Option<Instant>, events: &mut Vec<Event>) -> io::Result<()> {
        // Setting a timer costs more than a packet does, so one that is merely early is left to fire.
        if let Some(deadline) =
            deadline.filter(|&deadline| self.armed_for.is_none_or(|armed| deadline < armed))
        {
            let wait = deadline.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
            let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
            timerfd_settime(
                &self.timer,
                TimerfdTimerFlags::empty(),
                &Itimerspec { it_interval: Timespec::default(), it_value },
            )?;
            self.armed_for = Some(deadline);
        }
        let mut room = [MaybeUninit::uninit(); 64];
        let ready = match epoll::wait(&self.epoll, &mut room, None) {
            Ok((ready, _)) => ready,
            Err(Errno::INTR) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        for event in ready {
            match { event.data }.u64() {
                TIMER => self.armed_for = None,
                WAKER => events.push(Event::Woken),
                token => events.push(Event::Ready(token)),
            }
        }
        Ok(())
    }
}
