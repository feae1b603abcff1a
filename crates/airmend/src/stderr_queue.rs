//! Standard error behind a thread of its own, so that a pager or a stuck logger delays no packet.

use std::io::{self, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

/// The most lines that wait. Further ones are dropped, and counted.
const MAX_LINES: usize = 1024;

/// How long the process waits at its end for a reader that takes nothing.
const LAST_CHANCE: Duration = Duration::from_secs(1);

enum Entry {
    Line(String),
    /// It is dropped once all before it has been written.
    Flush(SyncSender<()>),
}

static DROPPED: AtomicUsize = AtomicUsize::new(0);

/// Nothing if no thread can be had.
static QUEUE: LazyLock<Option<SyncSender<Entry>>> = LazyLock::new(|| {
    let (queue, entries) = mpsc::sync_channel(MAX_LINES);
    std::thread::Builder::new().name("log".into()).spawn(move || write_all(&entries)).ok().map(|_| queue)
});

pub fn push(line: String) {
    let Some(queue) = &*QUEUE else { return write(&line) };
    if queue.try_send(Entry::Line(line)).is_err() {
        DROPPED.fetch_add(1, Ordering::Relaxed);
    }
}

/// Waits for the lines so far, unless the reader is stuck.
pub fn flush() {
    let (mark, written) = mpsc::sync_channel(0);
    if QUEUE.as_ref().is_some_and(|queue| queue.try_send(Entry::Flush(mark)).is_ok()) {
        _ = written.recv_timeout(LAST_CHANCE);
    }
}

fn write_all(entries: &Receiver<Entry>) {
    for entry in entries {
        match entry {
            Entry::Line(line) => write(&line),
            Entry::Flush(mark) => drop(mark),
        }
        let dropped = DROPPED.swap(0, Ordering::Relaxed);
        if dropped > 0 {
            write(&format!("airmend: {dropped} lines of this log were dropped, as it was not being read\n"));
        }
    }
}

/// A closed pipe stops nothing.
fn write(line: &str) {
    _ = io::stderr().write_all(line.as_bytes());
}
