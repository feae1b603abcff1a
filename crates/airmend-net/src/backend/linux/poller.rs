//! epoll, with a timerfd for deadlines and an eventfd for other threads.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, epoll, eventfd};
use rustix::io::Errno;
use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};

use crate::event::{Event, Source};

const TIMER: u64 = u64::MAX;
const WAKER: u64 = u64::MAX - 1;

/// The timer is set again when the deadline moves earlier, or this much later. Setting it is too dear to do for each packet
/// that pushes a deadline back, but cheaper than a needless wake after each frame. Where the frames of many flows follow
/// each other closely, it is not, so the timer is also put off at most this often.
const MOST_EARLY: Duration = Duration::from_millis(15);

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
    /// When it was last set to a later time.
    postponed_at: Instant,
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
        Ok(Self { epoll, timer, armed_for: None, postponed_at: Instant::now(), waker })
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

    fn arm(&mut self, deadline: Instant) -> io::Result<()> {
        let early_by = self.armed_for.and_then(|armed| deadline.checked_duration_since(armed));
        if early_by.is_some_and(|early_by| early_by < MOST_EARLY) {
            return Ok(());
        }
        let now = Instant::now();
        if early_by.is_some() {
            if now - self.postponed_at < MOST_EARLY {
                return Ok(());
            }
            self.postponed_at = now;
        }
        set_timer(&self.timer, deadline.saturating_duration_since(now).max(Duration::from_nanos(1)))?;
        self.armed_for = Some(deadline);
        Ok(())
    }

    pub fn wait(&mut self, deadline: Option<Instant>, events: &mut Vec<Event>) -> io::Result<()> {
        if let Some(deadline) = deadline {
            self.arm(deadline)?;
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

/// rustix 1.1 hands musl on 32-bit MIPS a structure of the wrong layout, and the timer then fires at random.
fn set_timer(timer: &OwnedFd, wait: Duration) -> io::Result<()> {
    // SAFETY: it holds only integers.
    let mut setting: libc::itimerspec = unsafe { std::mem::zeroed() };
    setting.it_value.tv_sec = wait.as_secs().min(i32::MAX as u64) as _;
    setting.it_value.tv_nsec = wait.subsec_nanos() as _;
    // SAFETY: the call only reads `setting`, and takes null for the old one.
    match unsafe { libc::timerfd_settime(timer.as_raw_fd(), 0, &setting, std::ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
