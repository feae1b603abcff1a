//! The channels of a flow. Each is put in order by itself, so that none waits behind another's gap.

use alloc::vec::Vec;

use super::context::Context;
use super::reorder::ReorderBuffer;
use super::streams::Streams;
use crate::time::{Time, earliest};
use crate::wire::Packet;

#[derive(Debug)]
pub(crate) struct Channels {
    /// By channel, as far as the highest that has been heard of. There is always a first.
    pub all: Vec<Streams>,
    waits_for_start: bool,
}

impl Channels {
    pub fn new(waits_for_start: bool) -> Self {
        Self { all: alloc::vec![Streams::new(0, waits_for_start)], waits_for_start }
    }

    pub fn get_mut(&mut self, channel: u8) -> &mut Streams {
        while self.all.len() <= channel.into() {
            self.all.push(Streams::new(self.all.len() as u8, self.waits_for_start));
        }
        &mut self.all[usize::from(channel)]
    }

    pub fn on_agent_packet(&mut self, packet: &Packet<'_>, context: &mut Context) {
        // A channel's first packet may have been lost.
        if let Some(highest) = packet.chunks().filter_map(|chunk| Some(chunk.stream()?.channel)).max() {
            self.get_mut(highest);
        }
        for streams in &mut self.all {
            streams.on_agent_packet(packet, context);
        }
    }

    pub fn buffers(&mut self) -> impl Iterator<Item = &mut ReorderBuffer> {
        self.all.iter_mut().flat_map(Streams::buffers)
    }

    /// Whether any holds a packet or lacks one.
    pub fn is_waiting(&self) -> bool {
        self.all.iter().any(Streams::is_waiting)
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        earliest(self.all.iter().map(|streams| streams.deadline(context)))
    }
}
