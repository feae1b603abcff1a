//! The model of one path: when a packet sent now would arrive. It rests on what was delivered, and when.
//!
//! A flow's estimator has one, and so has each path of a tunnel. Reports, acknowledgements and RTCP all feed it through
//! the same methods.

use super::bottleneck::{Bottleneck, Crossing};
use super::delay::{Bounds, Delay, Echo};
use super::receivers::Receivers;
use crate::time::Time;

#[derive(Debug)]
pub(crate) struct PathModel {
    /// Each has a clock, a round trip and a loss of its own.
    pub receivers: Receivers,
    /// They share the queue.
    pub bottleneck: Bottleneck,
}

impl PathModel {
    pub fn new(is_group: bool) -> Self {
        Self { receivers: Receivers::new(is_group), bottleneck: Bottleneck::new() }
    }

    /// A receiver has timed one of our packets. `has_room` says that the link is known not to be full.
    pub fn on_echo(&mut self, now: Time, receiver: u32, echo: Echo, has_room: bool) {
        let Some(receiver) = self.receivers.get_mut(receiver) else { return };
        let delay = receiver.delay.get_or_insert_with(|| Delay::new(now, echo, receiver.empty_trip));
        let longer = delay.on_echo(now, echo, has_room);
        if longer > 0.0 {
            self.bottleneck.on_longer_path(longer);
        }
    }

    /// The same for a receiver that times nothing, and so shows only bounds on the round trip.
    pub fn on_bounds(&mut self, now: Time, receiver: u32, bounds: Bounds, has_room: bool) {
        let Some(receiver) = self.receivers.get_mut(receiver) else { return };
        receiver.delay.get_or_insert_with(|| Delay::within(now, bounds)).on_bounds(now, bounds, has_room);
    }

    /// Takes in a packet's arrival, and that of the packet before it if that arrived too.
    pub fn on_crossing(&mut self, now: Time, previous: Option<Crossing>, packet: Crossing) {
        let Some(receiver) = self.receivers.get_mut(packet.receiver) else { return };
        let Some(delay) = &receiver.delay else { return };
        self.bottleneck.reordering = receiver.reordering.as_secs_f64();
        let queued_for = delay.queued_for(packet.sent, packet.arrived);
        self.bottleneck.on_crossing(now, previous, packet, queued_for);
    }
}
