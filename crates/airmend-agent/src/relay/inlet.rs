//! Where a `protect` relay takes the cameras' datagrams, and the way back to them.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{Datagram, Time};
use airmend_net::{Multicast, Peer, UdpPort};

use super::sockets::listen_on;
use crate::config::{Input, PortRange};
use crate::error::Error;
use crate::feed::Feed;
use crate::status::PortCounts;

/// A datagram from a camera.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    /// Its port's place in the range.
    pub channel: usize,
    /// Nothing if the program has fed it.
    pub from: Option<Peer>,
    pub datagram: Datagram<'a>,
}

pub(super) struct Inlet {
    /// By channel. There is none if it is fed.
    pub ports: Vec<UdpPort>,
    pub feed: Option<Feed>,
}

impl Inlet {
    pub fn open(input: &Input, multicast: &Multicast) -> Result<Self, Error> {
        let mut inlet = Self { ports: Vec::new(), feed: None };
        match input {
            Input::Listen(range) => {
                inlet.ports = range
                    .addresses()
                    .map(|address| listen_on(address, multicast))
                    .collect::<Result<_, _>>()?
            }
            Input::Feed(feed) => inlet.feed = Some(feed.clone()),
            Input::Call(_) => unreachable!("the settings have been checked"),
        }
        Ok(inlet)
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.ports.first().map(UdpPort::address)
    }

    /// Its first port, or zero if it has none.
    pub fn port(&self) -> u16 {
        self.address().map_or(0, |address| address.port())
    }

    pub fn name(&self) -> String {
        self.address().map_or("this program".into(), |first| {
            PortRange { first, count: self.ports.len() as u16 }.to_string()
        })
    }

    pub fn flush(&mut self) {
        self.ports.iter_mut().for_each(UdpPort::flush);
    }

    /// These counts, with its own added.
    pub fn add_to(&self, counts: PortCounts) -> PortCounts {
        PortCounts { overruns: counts.overruns + self.feed.as_ref().map_or(0, Feed::overruns), ..counts }
            .and(&self.ports)
    }
}

/// Where a flow's media comes from. Replies follow it when a NAT moves it.
#[derive(Default)]
pub(super) struct Cameras {
    /// By channel.
    addresses: Vec<Option<Peer>>,
    last_media: Option<Time>,
}

impl Cameras {
    pub fn on_media(&mut self, now: Time, arrival: &Arrival<'_>) {
        self.addresses.resize(self.addresses.len().max(arrival.channel + 1), None);
        self.addresses[arrival.channel] = arrival.from;
        self.last_media = Some(now);
    }

    pub fn have_sent_within(&self, now: Time, span: Duration) -> bool {
        self.last_media.is_some_and(|last| now - last < span)
    }

    /// Passes a datagram back to where a channel's media comes from. Returns false if that is not known.
    pub fn send_back(&self, inlet: &mut Inlet, channel: usize, datagram: Datagram<'_>) -> bool {
        let camera = self.addresses.get(channel).copied().flatten();
        camera.map(|camera| inlet.ports[channel].queue(datagram.bytes, datagram.class, camera)).is_some()
    }
}
