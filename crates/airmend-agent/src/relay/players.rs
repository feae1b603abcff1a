//! One sender's way from a `repair` relay to its players.

use airmend_core::Datagram;
use airmend_net::Multicast;

use super::sockets::Outlet;
use crate::config::{MediaCallback, Output};
use crate::error::Error;
use crate::status::PortCounts;

pub(super) struct Players {
    /// One for each port of each player, with its channel. A reply's channel is that of the outlet that it comes to.
    pub outlets: Vec<(usize, Outlet)>,
    callbacks: Vec<MediaCallback>,
    /// The replies that were passed back, and the datagrams that were not for us.
    pub counts: PortCounts,
    /// The highest channel that has had media and no player.
    pub unplayed: Option<usize>,
}

impl Players {
    pub fn open(outputs: &[Output], multicast: &Multicast) -> Result<Self, Error> {
        let mut players = Self {
            outlets: Vec::new(),
            callbacks: Vec::new(),
            counts: PortCounts::default(),
            unplayed: None,
        };
        for output in outputs {
            if let Output::Callback(callback) = output {
                players.callbacks.push(callback.clone());
            }
            for (channel, to) in output.to().into_iter().flat_map(|range| range.addresses().enumerate()) {
                players.outlets.push((channel, Outlet::open(to, multicast)?));
            }
        }
        Ok(players)
    }

    pub fn send(&mut self, channel: usize, media: Datagram<'_>) {
        let mut is_played = false;
        for (_, outlet) in self.outlets.iter_mut().filter(|(own, _)| *own == channel) {
            outlet.send_on(media);
            is_played = true;
        }
        for MediaCallback(take) in self.callbacks.iter().filter(|_| channel == 0) {
            take(media.bytes);
            is_played = true;
        }
        if !is_played {
            self.counts.strays += 1;
            self.unplayed = self.unplayed.max(Some(channel));
        }
    }

    pub fn flush(&mut self) {
        for (_, outlet) in &mut self.outlets {
            outlet.port.flush();
        }
    }

    pub fn counts(&self) -> PortCounts {
        self.counts.and(self.outlets.iter().map(|(_, outlet)| &outlet.port))
    }
}

/// What a flow's name calls these players.
pub(super) fn players_name(outputs: &[Output]) -> String {
    let name = |output: &Output| output.to().map_or("this program".into(), |to| to.to_string());
    outputs.iter().map(name).collect::<Vec<_>>().join(", ")
}
