//! Datagrams that a program hands to a `protect` relay in its own process. No port is opened for them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use airmend_net::{UdpPort, Waker};

use crate::error::Error;

/// The largest UDP payload over IPv4.
const LARGEST_DATAGRAM: usize = 65_507;

/// Datagrams in one buffer.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        [0].iter().chain(&self.ends).zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }
}

#[derive(Debug, Default)]
struct Waiting {
    batch: Batch,
    overruns: u64,
    waker: Option<Waker>,
}

/// The way into a relay whose [`Input`](crate::Input) is a clone of it.
#[derive(Clone, Debug, Default)]
pub struct Feed(Arc<Mutex<Waiting>>);

impl Feed {
    /// Hands a datagram over, and never blocks. As with a socket, one that finds the buffer full is counted and dropped.
    pub fn send(&self, datagram: &[u8]) -> Result<(), Error> {
        if datagram.len() > LARGEST_DATAGRAM {
            return Err(Error::Config(format!("a datagram has at most {LARGEST_DATAGRAM} bytes")));
        }
        let mut waiting = self.lock();
        let Waiting { batch, overruns, waker } = &mut *waiting;
        if batch.bytes.len() + size_of_val(&batch.ends[..]) >= UdpPort::WANTED_BUFFER {
            *overruns += 1;
            return Ok(());
        }
        batch.bytes.extend_from_slice(datagram);
        batch.ends.push(batch.bytes.len());
        if let Some(waker) = waker.as_ref().filter(|_| batch.ends.len() == 1) {
            waker.wake();
        }
        Ok(())
    }

    pub(crate) fn set_waker(&self, waker: Waker) {
        // Something may be waiting already.
        self.lock().waker.insert(waker).wake();
    }

    /// Replaces what `batch` held with all that waits.
    pub(crate) fn take(&self, batch: &mut Batch) {
        batch.bytes.clear();
        batch.ends.clear();
        std::mem::swap(batch, &mut self.lock().batch);
    }

    pub(crate) fn overruns(&self) -> u64 {
        self.lock().overruns
    }

    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl PartialEq for Feed {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}
