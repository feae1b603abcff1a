//! `repair` as a relay: from senders that it listens for or calls, to its players.

use std::net::SocketAddr;

use airmend_core::flows::{Caller, Delivery, Listener};
use airmend_core::{Receiver, Time, Verdict};
use airmend_media::is_srt_handshake;
use airmend_net::{Inbox, Multicast, Source};

use super::link_ports::LinkPorts;
use super::players::{Players, players_name};
use super::sockets::{canonical, lane_name};
use crate::config::{Input, Output, RepairConfig};
use crate::diagnosis::{Refusals, STOPPED, TooManySenders};
use crate::error::Error;
use crate::flow_log::FlowLog;
use crate::history::Journal;
use crate::service::{Service, fresh_seed, to_datagram};
use crate::status::{Diagnosis, FlowStatus, PathStatus, PortCounts, Snapshot};

/// One sender's way to the player.
struct Lane {
    players: Players,
    /// The receiver's count of media packets, and when that last rose.
    received: u64,
    last_media: Option<Time>,
    /// The count of packets that the players' hosts have refused, and when that last rose.
    refused: (u64, Option<Time>),
    /// Whether an SRT handshake has come.
    has_srt_caller: bool,
    refusals: Refusals,
    log: FlowLog,
}

impl Lane {
    fn new(players: Players, log: FlowLog) -> Self {
        Self {
            players,
            received: 0,
            last_media: None,
            refused: (0, None),
            has_srt_caller: false,
            refusals: Refusals::default(),
            log,
        }
    }

    fn watch(&mut self, now: Time, receiver: &mut Receiver) {
        self.log.watch_receiver(now, receiver);
        let stats = receiver.stats();
        if std::mem::replace(&mut self.received, stats.received) != stats.received {
            self.last_media = Some(now);
            let refused = self.players.counts().refused;
            if refused != self.refused.0 {
                self.refused = (refused, Some(now));
            }
        }

        self.refusals.update(now, &stats.rejected);
    }

    /// Adds to a diagnosis that has no other advice, if nothing listens where the stream goes.
    fn mind_player(&self, now: Time, mut diagnosis: Diagnosis) -> Diagnosis {
        if self.refused.1.is_some_and(|at| now - at < STOPPED) {
            diagnosis.next_step.get_or_insert("no player listens at --to, so start one there".into());
        }
        diagnosis
    }
}

/// The listener's lanes. Each is opened when it first has media.
struct Lanes {
    /// There is always a first.
    open: Vec<Lane>,
    outputs: Vec<Output>,
    multicast: Multicast,
    has_new: bool,
}

impl Lanes {
    /// The lane with this index, unless the host has no socket left for it.
    fn get(&mut self, now: Time, index: usize) -> Option<&mut Lane> {
        while self.open.len() <= index {
            let players = Players::open(&self.outputs, &self.multicast);
            let players = players.inspect_err(|error| self.open[0].log.watch_sockets(now, error)).ok()?;
            let name = lane_name(self.open[0].log.name(), self.open.len());
            self.open.push(Lane::new(players, FlowLog::in_journal(name, self.open[0].log.journal())));
            self.has_new = true;
        }
        self.open.get_mut(index)
    }

    /// The players of the lane with this index, or else the first lane's.
    fn players(&mut self, now: Time, index: usize) -> &mut Players {
        let index = if self.get(now, index).is_some() { index } else { 0 };
        &mut self.open[index].players
    }
}

pub(crate) struct RepairRelay {
    link: LinkPorts,
    listener: Listener,
    lanes: Lanes,
    crowd: TooManySenders,
}

impl RepairRelay {
    pub fn open(config: &RepairConfig, input: &Input, outputs: &[Output]) -> Result<Self, Error> {
        let multicast = config.multicast.resolve()?;
        let mut receiver = config.receiver.clone();
        receiver.waits_for_start = true;
        let link = LinkPorts::open(config, input, &multicast, &mut receiver)?;
        let first = Lane::new(
            Players::open(outputs, &multicast)?,
            FlowLog::new(format!("{} -> {}", link.address(), players_name(outputs))),
        );
        Ok(Self {
            listener: Listener::new(receiver, link.address(), fresh_seed())?,
            link,
            lanes: Lanes { open: vec![first], outputs: outputs.to_vec(), multicast, has_new: false },
            crowd: TooManySenders::default(),
        })
    }

    /// Hands the listener a batch of datagrams from the link's port with this index.
    fn read_link(&mut self, now: Time, index: usize, inbox: &mut Inbox) {
        self.link.read(now, index, inbox, |received| {
            self.lanes.open[0].has_srt_caller |= is_srt_handshake(received.datagram.bytes);
            match self.listener.handle(now, received) {
                Delivery::Forward(lane) => self.lanes.players(now, lane).send(0, received.datagram),
                Delivery::Consumed => {}
                Delivery::Drop => self.lanes.open[0].players.counts.strays += 1,
            }
        });
    }

    /// From a player, at the outlet with this index among those of all lanes.
    fn read_replies(&mut self, now: Time, index: usize, inbox: &mut Inbox) {
        let per_lane = self.lanes.open[0].players.outlets.len();
        let lane = index / per_lane;
        let Players { outlets, counts, .. } = &mut self.lanes.open[lane].players;
        let (channel, outlet) = &mut outlets[index % per_lane];
        outlet.port.receive(inbox);
        for reply in inbox.iter() {
            let verdict = if outlet.is_downstream(reply.from) {
                self.listener.handle_reply(now, lane, *channel, to_datagram(reply))
            } else {
                Verdict::Drop
            };
            counts.count_reply(match verdict {
                Verdict::Forward => {
                    self.link.send_back(to_datagram(reply), self.listener.receiver(lane).upstream())
                }
                verdict => verdict == Verdict::Consumed,
            });
        }
    }

    /// Sends all that the receivers have: media to the players, and feedback to the sending agents.
    fn transmit(&mut self, now: Time) {
        self.listener.poll(now, |lane, receiver| {
            let players = self.lanes.players(now, lane.unwrap_or(0));
            while let Some(transmit) = receiver.poll_transmit(now) {
                match transmit.destination {
                    Some(agent) => self.link.send(now, agent, transmit),
                    None => players.send(transmit.channel, transmit.datagram),
                }
            }
            players.flush();
            if let Some(lane) = lane.and_then(|lane| self.lanes.get(now, lane)) {
                lane.watch(now, receiver);
            }
        });
        self.link.flush(now);

        // A sender that is called may be away for hours, and the diagnosis says so.
        let counts =
            if self.link.caller().is_some() { self.lanes.open[0].players.counts() } else { self.counts(0) };
        let log = &mut self.lanes.open[0].log;
        log.watch_ports(now, &counts);
        self.crowd.update(now, self.listener.refused(), log);
    }

    /// The ports that all lanes share count for the first.
    fn counts(&self, index: usize) -> PortCounts {
        let own = self.lanes.open[index].players.counts();
        if index > 0 {
            return own;
        }
        PortCounts { strays: own.strays + self.listener.refused(), ..own }.and(self.link.ports())
    }
}

impl Service for RepairRelay {
    fn name(&self) -> &str {
        self.lanes.open[0].log.name()
    }

    fn address(&self) -> Option<SocketAddr> {
        self.link.caller().is_none().then(|| self.link.address())
    }

    fn sources(&self) -> Vec<&dyn Source> {
        let outlets =
            self.lanes.open.iter().flat_map(|lane| &lane.players.outlets).map(|(_, outlet)| &outlet.port);
        self.link.ports().chain(outlets).map(|port| port as _).collect()
    }

    fn take_has_new_sources(&mut self) -> bool {
        std::mem::take(&mut self.lanes.has_new)
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox) {
        match source.checked_sub(self.link.ports().count()) {
            Some(outlet) => self.read_replies(now, outlet, inbox),
            None => self.read_link(now, source, inbox),
        }
        self.transmit(now);
    }

    fn on_timeout(&mut self, now: Time) {
        self.transmit(now);
    }

    fn poll_timeout(&self) -> Option<Time> {
        [self.listener.poll_timeout(), self.link.caller().and_then(Caller::poll_timeout)]
            .into_iter()
            .flatten()
            .min()
    }

    fn shutdown(&mut self, now: Time) {
        self.listener.shutdown(now);
        self.link.leave();
        self.transmit(now);
    }

    fn diagnose(&self, now: Time) -> Option<Diagnosis> {
        let live = self
            .lanes
            .open
            .iter()
            .enumerate()
            .filter(|(_, lane)| lane.last_media.is_some_and(|last| now - last < STOPPED));
        let unheard = || {
            if self.lanes.open[0].has_srt_caller {
                return Diagnosis::not_working(
                    "an SRT caller sends here, and not through protect",
                    "the caller must be at the camera's end, and call protect's port; see the recipe 'SRT' in docs/recipes.md",
                );
            }
            let next_step = if !self.link.has_repair_port() {
                "have the camera send through 'airmend protect', before the link. If that is a relay with --repair-port, give this one \
                 the same"
            } else {
                "run 'airmend protect' before the link with the same --repair-port, and let that port through"
            };
            Diagnosis::not_working("media comes, but no protect agent is heard", next_step)
        };
        let of_lanes = live.map(|(index, lane)| match lane.players.unplayed {
            Some(channel) => Diagnosis::not_working(
                format!(
                    "protect carries {} ports or more, and those that --to lacks are dropped",
                    channel + 1
                ),
                "give --to as many ports as protect's --listen has, as in HOST:6000-6003",
            ),
            None => lane.mind_player(
                now,
                Diagnosis::of_receiver(self.listener.receiver(index), lane.log.trend(), unheard),
            ),
        });
        let found = Diagnosis::gravest(self.crowd.diagnose(now).into_iter().chain(of_lanes));
        let refused = || self.lanes.open.iter().find_map(|lane| lane.refusals.diagnose(now));
        Some(found.or_else(refused).unwrap_or_else(|| self.link.diagnose_silence(now)))
    }

    fn journal(&self) -> Option<&Journal> {
        Some(self.lanes.open[0].log.journal())
    }

    fn report(&self, now: Time, snapshot: &mut Snapshot) {
        for (index, lane) in self.lanes.open.iter().enumerate() {
            let receiver = self.listener.receiver(index);
            let status = FlowStatus::of_receiver(lane.log.name(), receiver).with_ports(&self.counts(index));
            let paths = receiver
                .paths(now)
                .filter_map(|path| Some(PathStatus::new(canonical(path.peer?).to_string(), &path)));
            snapshot.flows.push(FlowStatus { paths: paths.collect(), ..status });
        }
    }
}
