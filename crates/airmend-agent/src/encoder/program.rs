//! Orders as lines on the standard input of a program.

use std::io::{self, PipeReader, PipeWriter, Write};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use super::order::{ORDER_TIMEOUT, Order, Transport};

/// The time that a program has to end by itself, once its input is closed.
const EXIT_GRACE: Duration = Duration::from_secs(1);

/// Nothing signals that a pipe has been read, so it is looked at this often while a line waits there.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(super) struct ProgramTransport {
    program: PathBuf,
    args: Vec<String>,
    running: Option<Running>,
}

/// The fields are dropped in this order, so the program sees the end of its input before it is waited for.
struct Running {
    input: PipeWriter,
    /// The program's end of the pipe, which shows what it has not read.
    unread: PipeReader,
    process: Process,
}

/// Ends and reaps its program when dropped.
struct Process(Child);

impl ProgramTransport {
    pub fn new(program: PathBuf, args: Vec<String>) -> Self {
        Self { program, args, running: None }
    }

    fn start(&self) -> io::Result<Running> {
        let (unread, input) = io::pipe()?;
        let mut command = Command::new(&self.program);
        // Our standard output is for results alone.
        command.args(&self.args).stdin(unread.try_clone()?).stdout(io::stderr());
        // Ctrl-C must not end it before it has heard the last order.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let child = command.spawn().map_err(|error| io::Error::other(format!("cannot start it: {error}")))?;
        Ok(Running { input, unread, process: Process(child) })
    }

    /// The program, started if need be. It is an error, once, that it has ended.
    fn running(&mut self) -> io::Result<&mut Running> {
        let mut running = self.running.take().map_or_else(|| self.start(), Ok)?;
        match running.process.0.try_wait()? {
            Some(status) => Err(io::Error::other(format!("it ended ({status})"))),
            None => Ok(self.running.insert(running)),
        }
    }

    fn wait_until_read(&mut self, deadline: Instant) -> io::Result<()> {
        while self.running.as_ref().is_some_and(|running| has_unread(&running.unread)) {
            self.running()?;
            if Instant::now() >= deadline {
                return Err(io::Error::other(format!("it has not read its input for {ORDER_TIMEOUT:?}")));
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

impl Transport for ProgramTransport {
    fn keep_running(&mut self) -> Option<io::Result<()>> {
        Some(self.running().map(drop))
    }

    /// The pipe holds one line at most. Later orders wait with the worker, where the latest replaces the others.
    fn send(&mut self, order: Order, _: Option<u32>) -> io::Result<()> {
        let line = match order {
            Order::Bitrate(rate) => format!("bitrate {rate}\n"),
            Order::KeyFrame => "keyframe\n".into(),
        };
        let deadline = Instant::now() + ORDER_TIMEOUT;
        self.wait_until_read(deadline)?;
        self.running()?.input.write_all(line.as_bytes())?;
        self.wait_until_read(deadline)
    }
}

#[cfg(unix)]
fn has_unread(pipe: &PipeReader) -> bool {
    rustix::io::ioctl_fionread(pipe).is_ok_and(|bytes| bytes > 0)
}

/// Elsewhere a program that does not read goes unnoticed, and blocks its own worker once the pipe is full.
#[cfg(not(unix))]
fn has_unread(_: &PipeReader) -> bool {
    false
}

impl Drop for Process {
    fn drop(&mut self) {
        let deadline = Instant::now() + EXIT_GRACE;
        while let Ok(None) = self.0.try_wait() {
            if Instant::now() >= deadline {
                #[cfg(unix)]
                {
                    use rustix::process::{Pid, Signal, kill_process_group};
                    _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
                }
                _ = self.0.kill();
                _ = self.0.wait();
                return;
            }
            thread::sleep(POLL_INTERVAL);
        }
    }
}
