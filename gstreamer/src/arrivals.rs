//! The datagrams that a source's relay delivers, each stamped with the time at which it came.
//!
//! They wait in a queue, since a sink holds the streaming thread until each frame is due.

use std::sync::mpsc::{self, Receiver, SyncSender};

use airmend_agent::MediaCallback;
use gst::prelude::*;

/// Five seconds of 30 Mbit/s. Past that, what comes is dropped, as from a socket's full buffer.
const MAX_WAITING: usize = 16_384;

pub enum Arrival {
    Datagram(gst::Buffer),
    /// It only ends a wait.
    Interruption,
}

pub struct Queue(SyncSender<Arrival>);

impl Queue {
    pub fn new() -> (Self, Receiver<Arrival>) {
        let (queue, arrivals) = mpsc::sync_channel(MAX_WAITING);
        (Self(queue), arrivals)
    }

    /// What the relay delivers to.
    pub fn callback(&self, source: &gst::Element) -> MediaCallback {
        let (queue, source) = (self.0.clone(), source.downgrade());
        MediaCallback::new(move |datagram| {
            // Like any live source, it keeps nothing of the time for which it is paused.
            let Some(source) =
                source.upgrade().filter(|source| source.current_state() == gst::State::Playing)
            else {
                return;
            };
            let now = source.current_running_time();
            let mut buffer = gst::Buffer::from_slice(datagram.to_vec());
            let header = buffer.make_mut();
            header.set_pts(now);
            header.set_dts(now);
            _ = queue.try_send(Arrival::Datagram(buffer));
        })
    }

    pub fn interrupt(&self) {
        // If the queue is full, nobody is waiting.
        _ = self.0.try_send(Arrival::Interruption);
    }
}
