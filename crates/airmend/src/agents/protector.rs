//! A sender with what it needs on a real host, whether its flow comes from a relay or an interface.

use std::net::{IpAddr, SocketAddr};

use airmend_core::{Config, Datagram, RadioSample, Sender, Time, is_own_packet};
use airmend_net::Route;

use super::notices::Notices;
use super::radio_feed::RadioFeed;
use super::{fresh_seed, parity_address};
use crate::status::FlowStatus;

/// Where a packet from a sender goes.
pub enum Lane {
    /// With the sources: it is one that was held.
    Stream,
    Repair,
    Parity(SocketAddr),
}

pub struct Protector {
    pub sender: Sender,
    pub notices: Notices,
    /// Switched off, the flow passes as if we were not there.
    pub is_on: bool,
    /// The route's MTU at the start. The user may have set ours above it, so only a fall from it is followed.
    pub first_mtu: Option<usize>,
    feed: Option<RadioFeed>,
}

impl Protector {
    pub fn new(
        name: String,
        config: Config,
        interface: Option<u32>,
        destination: IpAddr,
    ) -> anyhow::Result<Self> {
        let (sender, feed) = (Sender::new(config, fresh_seed())?, RadioFeed::open(interface, destination));
        let first_mtu = Route::mtu_to(destination, interface);
        Ok(Self { sender, notices: Notices::new(name), is_on: true, first_mtu, feed })
    }

    /// Whether sources must go to [`Sender::take_source`] in place of straight out.
    pub fn holds_sources(&self) -> bool {
        self.is_on && self.sender.config().alters_sources()
    }

    /// Passes on what the radio has to say. Call it as sources go by.
    pub fn read_radio(&mut self, now: Time) {
        while let Some(reading) = self.feed.as_mut().and_then(|feed| feed.next(now)) {
            let (progress, queue) =
                (reading.progress.unwrap_or_default(), reading.radio_queue.map(f64::from));
            if reading.progress.is_some() || queue.is_some() {
                self.sender.on_radio(
                    now,
                    RadioSample::new(progress.packets, progress.retries, progress.failed, queue),
                );
            }
            // A radio's own queue comes with no queueing discipline, which then reads as empty.
            reading
                .qdisc_queue
                .into_iter()
                .filter(|&packets| packets > 0)
                .for_each(|packets| self.sender.on_backlog(now, packets.into()));
            self.notices.watch_counters(reading.fault);
            if let Some(mtu) = reading.mtu.filter(|&mtu| self.first_mtu.is_none_or(|first| mtu < first)) {
                self.narrow_path(mtu);
            }
        }
    }

    /// Fits repair to a path that has turned out to carry less, and says so.
    pub fn narrow_path(&mut self, mtu: usize) {
        let before = self.sender.config().mtu;
        self.sender.lower_mtu(mtu);
        if self.sender.config().mtu < before {
            self.notices.say(format_args!(
                "the path carries only {mtu} bytes; repair now fits that, and larger sources are fragmented"
            ));
        }
    }

    pub fn on_feedback(&mut self, now: Time, packet: &[u8]) {
        if self.is_on {
            self.sender.on_feedback(now, packet);
        }
    }

    /// Hands to `send` all that is due. `stream` is where the sources go.
    pub fn poll(&mut self, now: Time, stream: SocketAddr, mut send: impl FnMut(Datagram<'_>, Lane)) {
        self.sender.poll(now, |packet| {
            send(packet, if is_own_packet(packet.bytes) { Lane::Repair } else { Lane::Stream })
        });
        self.sender.poll_parity(now, |offset, packet| {
            parity_address(stream, offset).into_iter().for_each(|to| send(packet, Lane::Parity(to)))
        });
        self.notices.watch_sender(now, &self.sender);
    }

    pub fn status(&self) -> FlowStatus {
        let status = FlowStatus::of_sender(self.notices.name(), &self.sender);
        if self.is_on {
            status
        } else {
            FlowStatus { enabled: false, reason: "switched off".into(), ..status }
        }
    }
}
