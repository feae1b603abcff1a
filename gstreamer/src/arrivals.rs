//! The datagrams that a source's relay delivers, each stamped with the time at which it came.
//!
//! They are read on a thread of their own. The streaming thread cannot do that, as a sink holds it until each frame is due.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};

use airmend_net::{Event, Inbox, Poller, UdpPort, Waker};
use gst::glib;
use gst::prelude::*;

/// Five seconds of 30 Mbit/s. Past that, what comes is dropped, as from a socket's full buffer.
const MAX_WAITING: usize = 16_384;

pub enum Arrival {
    Datagram(gst::Buffer),
    /// It only ends a wait.
    Interruption,
}

/// Dropping it ends the thread.
pub struct Reader {
    /// Where the relay is to deliver.
    pub address: SocketAddr,
    queue: SyncSender<Arrival>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Reader {
    pub fn start(source: &gst::Element) -> io::Result<(Self, Receiver<Arrival>)> {
        let (poller, port) = (Poller::new()?, UdpPort::bind((Ipv4Addr::LOCALHOST, 0).into())?);
        poller.watch(&port, 0)?;
        let (queue, arrivals) = mpsc::sync_channel(MAX_WAITING);
        let mut reader =
            Self { address: port.address(), queue: queue.clone(), waker: poller.waker(), thread: None };
        let source = source.downgrade();
        let run = move || {
            if let (Err(cause), Some(source)) = (read(poller, port, &source, &queue), source.upgrade()) {
                gst::element_error!(source, gst::ResourceError::Read, ("{cause}"));
            }
        };
        reader.thread = Some(thread::Builder::new().name("airmendsrc".into()).spawn(run)?);
        Ok((reader, arrivals))
    }

    pub fn interrupt(&self) {
        // If the queue is full, nobody is waiting.
        _ = self.queue.try_send(Arrival::Interruption);
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.waker.wake();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

fn read(
    mut poller: Poller,
    mut port: UdpPort,
    source: &glib::WeakRef<gst::Element>,
    queue: &SyncSender<Arrival>,
) -> io::Result<()> {
    let (mut events, mut inbox) = (Vec::new(), Inbox::default());
    while !events.drain(..).any(|event| matches!(event, Event::Woken)) {
        poller.wait(None, &mut events)?;
        port.receive(&mut inbox);
        // Like any live source, it keeps nothing of the time for which it is paused.
        let Some(source) = source.upgrade().filter(|source| source.current_state() == gst::State::Playing)
        else {
            continue;
        };
        let now = source.current_running_time();
        for datagram in inbox.iter() {
            let mut buffer = gst::Buffer::from_slice(datagram.bytes.to_vec());
            let header = buffer.make_mut();
            header.set_pts(now);
            header.set_dts(now);
            _ = queue.try_send(Arrival::Datagram(buffer));
        }
    }
    Ok(())
}
