//! The UDP flows that leave an interface, and which of them are protected.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc;
use std::time::Duration;

use airmend_core::{Config, Format, Path, Time, flow_name};
use airmend_linux::Interface;
use airmend_linux::intercept::{Ends, owner_of};
use airmend_media::Content;

use super::protector::Protector;
use super::rules::Rule;
use super::{FLOW_IDLE, MAX_FLOWS, parity_addresses};
use crate::options::Overrides;
use crate::output::log;
use crate::status::FlowStatus;
use crate::wake::Booking;

/// The most flows that are remembered at all, and that are being tried for video at once.
const MAX_KNOWN: usize = 8192;
const MAX_ON_TRIAL: usize = 64;

/// A flow that has not shown video in this many packets is left alone, and tried again later.
const TRIAL_PACKETS: u64 = 400;
const RETRIAL: Duration = Duration::from_secs(60);

/// Smaller flows are left out of the status, unless they are protected.
const WORTH_LISTING: u64 = 50;

const PARITY_PORT_TAKEN: &str = "a port for its parity carries another flow, or lies past 65535";

pub enum State {
    /// One packet is a lookup, not a stream.
    Glimpsed,
    /// Its program is being looked up.
    Asking,
    /// It is being classified, and nothing is sent yet.
    OnTrial(Box<Protector>),
    Protected(Box<Protector>),
    LeftAlone {
        why: &'static str,
        until: Time,
    },
}

pub struct Flow {
    pub state: State,
    pub booking: Booking,
    pub hops: u8,
    /// Its sources come through the queue, so the tap's copies are ignored.
    pub is_diverted: bool,
    /// It has been left alone for want of a port for parity, and the log has said so.
    has_yielded: bool,
    packets: u64,
    trial_ends: u64,
    last_seen: Time,
}

impl Flow {
    pub fn protector(&mut self) -> Option<&mut Protector> {
        if let State::Protected(protector) = &mut self.state { Some(protector) } else { None }
    }
}

/// Asks for the program behind a flow, on a thread of its own, as searching `/proc` is slow.
struct Detective {
    questions: mpsc::SyncSender<Ends>,
    answers: mpsc::Receiver<(Ends, Option<String>)>,
}

/// What new flows are set up from.
pub struct Recipe {
    pub interface: Interface,
    pub rules: Vec<Rule>,
    pub config: Config,
    pub overrides: Overrides,
    pub has_own_mtu: bool,
}

pub struct FlowTable {
    pub recipe: Recipe,
    pub flows: HashMap<Ends, Flow>,
    /// The protected flows, by the names in our packets.
    pub names: HashMap<u32, Ends>,
    /// Whether that set has changed since this was last cleared.
    pub has_changed: bool,
    /// Times that a flow passed unprotected because a limit had been reached.
    pub refused: u64,
    on_trial: usize,
    detective: Option<Detective>,
}

impl FlowTable {
    pub fn new(recipe: Recipe) -> Self {
        let detective = recipe.rules.iter().any(|rule| rule.app.is_some()).then(|| {
            let ((questions, asked), (answer, answers)) = (mpsc::sync_channel::<Ends>(64), mpsc::channel());
            std::thread::spawn(move || {
                asked.iter().try_for_each(|ends| answer.send((ends, owner_of(ends.source))))
            });
            Detective { questions, answers }
        });
        Self {
            recipe,
            flows: HashMap::new(),
            names: HashMap::new(),
            has_changed: false,
            refused: 0,
            on_trial: 0,
            detective,
        }
    }

    /// Counts a packet, and returns its flow.
    pub fn note(&mut self, now: Time, ends: Ends, hops: u8) -> Option<&mut Flow> {
        while let Some((ends, app)) =
            self.detective.as_ref().and_then(|detective| detective.answers.try_recv().ok())
        {
            self.apply_rules(now, ends, app.as_deref());
        }
        let Some(flow) = self.flows.get_mut(&ends) else {
            if let Some(crowded) = self.with_parity_to(ends.destination) {
                self.yield_parity_port(now, crowded);
            }
            if self.flows.len() < MAX_KNOWN {
                let (state, booking) = (State::Glimpsed, Booking::default());
                self.flows.insert(
                    ends,
                    Flow {
                        state,
                        booking,
                        hops,
                        is_diverted: false,
                        has_yielded: false,
                        packets: 1,
                        trial_ends: 0,
                        last_seen: now,
                    },
                );
            } else {
                self.refused += 1;
            }
            return None;
        };
        (flow.packets, flow.last_seen, flow.hops) = (flow.packets + 1, now, hops);
        match (&flow.state, &self.detective) {
            (State::LeftAlone { until, .. }, _) if *until <= now => flow.state = State::Glimpsed,
            (State::Glimpsed, Some(detective)) if detective.questions.try_send(ends).is_ok() => {
                flow.state = State::Asking
            }
            (State::Glimpsed, None) => self.apply_rules(now, ends, None),
            (State::OnTrial(protector), _) if protector.sender.video().content() == Content::Video => {
                self.protect(now, ends, None)
            }
            (State::OnTrial(_), _) if flow.packets > flow.trial_ends => {
                self.leave(ends, "it is not recognised as video", now + RETRIAL)
            }
            _ => {}
        }
        self.flows.get_mut(&ends)
    }

    /// The protected flow whose standard parity goes to this address.
    pub fn with_parity_to(&self, address: SocketAddr) -> Option<Ends> {
        let format = Some(self.recipe.config.format).filter(|&format| format != Format::Native)?;
        let goes_there =
            |ends: &Ends| parity_addresses(ends.destination, format).any(|to| to == Some(address));
        self.names.values().copied().find(goes_there)
    }

    /// Shows an RTCP packet to the flows that its sender may be playing. Each looks for its own SSRC.
    pub fn hear_player(&mut self, now: Time, player: IpAddr, rtcp: &[u8]) {
        let may_play = |ends: &&Ends| ends.destination.ip() == player || ends.destination.ip().is_multicast();
        for ends in self.names.values().filter(may_play) {
            if let Some(protector) = self.flows.get_mut(ends).and_then(Flow::protector) {
                protector.on_feedback(now, rtcp);
            }
        }
    }

    /// Switches on or off the flows that `is_meant` picks by name, and returns how many there are.
    pub fn switch(&mut self, now: Time, is_meant: impl Fn(&str) -> bool, on: bool) -> usize {
        let meant: Vec<_> = self.flows.keys().copied().filter(|ends| is_meant(&ends.to_string())).collect();
        for &ends in &meant {
            match self.flows.get_mut(&ends).and_then(Flow::protector) {
                Some(protector) => protector.is_on = on,
                None if on => self.protect(now, ends, self.recipe.protector(ends, &Rule::default())),
                None => self.leave(ends, "switched off", now + Duration::MAX),
            }
        }
        meant.len()
    }

    /// Forgets the flows that have ended, and returns the last status of those that were protected.
    pub fn expire(&mut self, now: Time) -> Vec<FlowStatus> {
        let has_ended = |flow: &Flow| {
            now - flow.last_seen
                > if matches!(flow.state, State::Protected(_)) { FLOW_IDLE } else { FLOW_IDLE / 6 }
        };
        let ended: Vec<_> =
            self.flows.iter().filter(|(_, flow)| has_ended(flow)).map(|(&ends, _)| ends).collect();
        let mut last = Vec::new();
        for ends in ended {
            last.extend(
                self.flows.get_mut(&ends).and_then(Flow::protector).map(|protector| protector.status()),
            );
            self.leave(ends, "", now);
            self.flows.remove(&ends);
        }
        last
    }

    pub fn statuses(&self) -> Vec<FlowStatus> {
        let mut all: Vec<_> = self.flows.iter().collect();
        all.sort_by_key(|(ends, _)| **ends);
        let status = |(ends, flow): (&Ends, &Flow)| match &flow.state {
            State::Protected(protector) => Some(protector.status()),
            State::LeftAlone { why, .. } if flow.packets >= WORTH_LISTING => {
                Some(FlowStatus::left_alone(ends.to_string(), why, flow.packets))
            }
            _ => None,
        };
        all.into_iter().filter_map(status).take(2 * MAX_FLOWS).collect()
    }

    fn apply_rules(&mut self, now: Time, ends: Ends, app: Option<&str>) {
        if !self.flows.get(&ends).is_some_and(|flow| matches!(flow.state, State::Glimpsed | State::Asking)) {
            return;
        }
        let Some(rule) =
            self.recipe.rules.iter().find(|rule| rule.matches(ends, app)).filter(|rule| !rule.is_off)
        else {
            return self.leave(ends, "no rule chooses it", now + RETRIAL);
        };
        if !rule.only_video {
            return self.protect(now, ends, self.recipe.protector(ends, rule));
        }
        let protector = (self.on_trial < MAX_ON_TRIAL).then(|| self.recipe.protector(ends, rule)).flatten();
        if let Some((flow, protector)) = self.flows.get_mut(&ends).zip(protector) {
            (flow.state, flow.trial_ends) = (State::OnTrial(protector), flow.packets + TRIAL_PACKETS);
            self.on_trial += 1;
        } else {
            self.leave(ends, "it waits for its turn to be looked at", now + Duration::from_secs(1));
        }
    }

    /// Protects a flow with the sender that it has from its trial, or else with this one.
    fn protect(&mut self, now: Time, ends: Ends, fresh: Option<Box<Protector>>) {
        let is_free = |to: SocketAddr| self.flows.keys().all(|other| other.destination != to);
        if !parity_addresses(ends.destination, self.recipe.config.format).all(|to| to.is_some_and(is_free)) {
            return self.yield_parity_port(now, ends);
        }
        let tried = self.take_sender(ends);
        let name = flow_name(ends.source, ends.destination);
        let has_room = self.names.len() < MAX_FLOWS && !self.names.contains_key(&name);
        let Some((flow, protector)) = self.flows.get_mut(&ends).zip(tried.or(fresh)).filter(|_| has_room)
        else {
            self.refused += 1;
            return self.leave(ends, "the limit on protected flows has been reached", now + RETRIAL);
        };
        protector
            .notices
            .say(format_args!("protecting this flow with {}", protector.status().policy.unwrap_or_default()));
        flow.state = State::Protected(protector);
        self.names.insert(name, ends);
        self.has_changed = true;
    }

    /// Parity must not land in a flow that is there already, such as the sound, or the camera's own parity.
    fn yield_parity_port(&mut self, now: Time, ends: Ends) {
        if self.flows.get_mut(&ends).is_some_and(|flow| !std::mem::replace(&mut flow.has_yielded, true)) {
            log(format_args!("{ends}: left alone, as {PARITY_PORT_TAKEN}"));
        }
        self.leave(ends, PARITY_PORT_TAKEN, now + RETRIAL);
    }

    fn leave(&mut self, ends: Ends, why: &'static str, until: Time) {
        self.take_sender(ends);
        self.flows.entry(ends).and_modify(|flow| flow.state = State::LeftAlone { why, until });
    }

    fn take_sender(&mut self, ends: Ends) -> Option<Box<Protector>> {
        match std::mem::replace(&mut self.flows.get_mut(&ends)?.state, State::Glimpsed) {
            State::OnTrial(protector) => {
                self.on_trial -= 1;
                Some(protector)
            }
            State::Protected(protector) => {
                self.names.remove(&flow_name(ends.source, ends.destination));
                self.has_changed = true;
                Some(protector)
            }
            _ => None,
        }
    }
}

impl Recipe {
    /// The settings for the flows of one rule, as far as they do not depend on the flow.
    pub fn config_for(&self, rule: &Rule) -> Config {
        let mut config = self.config.clone();
        (config.policy, config.marks) =
            (rule.policy.unwrap_or(config.policy), rule.marks.unwrap_or(config.marks));
        config
    }

    fn protector(&self, ends: Ends, rule: &Rule) -> Option<Box<Protector>> {
        let (mut config, Ends { source, destination }) = (self.config_for(rule), ends);
        config.path = if destination.ip().is_multicast() { Path::Group } else { Path::Beside };
        (config.flow, config.ipv6, config.hints) =
            (Some((source, destination)), destination.is_ipv6(), self.overrides.for_port(destination.port()));
        let mut protector =
            Protector::new(ends.to_string(), config, Some(self.interface.index), destination.ip()).ok()?;
        if !self.has_own_mtu {
            protector.sender.lower_mtu(self.interface.mtu.min(protector.first_mtu.unwrap_or(usize::MAX)));
        }
        Some(Box::new(protector))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agents::ProtectOptions;

    #[test]
    fn flows_that_come_and_go_stay_within_the_limits_and_are_forgotten() {
        let interface = airmend_linux::Network::open().unwrap().interfaces().unwrap().remove(0);
        let (rules, overrides) =
            (vec![Rule::default()], ProtectOptions::default().media.overrides().unwrap());
        let mut table = FlowTable::new(Recipe {
            interface,
            rules,
            config: Config::default(),
            overrides,
            has_own_mtu: false,
        });
        let mut now = Time::ZERO;
        for round in 0..2 {
            for port in 0..MAX_KNOWN as u16 + 10 {
                let ends = Ends {
                    source: ([127, 0, 0, 1], round).into(),
                    destination: ([127, 0, 0, 1], port).into(),
                };
                (0..2).for_each(|_| _ = table.note(now, ends, 64));
            }
            assert_eq!((table.flows.len(), table.names.len()), (MAX_KNOWN, MAX_FLOWS));
            now += FLOW_IDLE;
            assert_eq!((table.expire(now).len(), table.flows.len()), (0, MAX_FLOWS));
            now += Duration::from_secs(1);
            assert_eq!((table.expire(now).len(), table.flows.len(), table.names.len()), (MAX_FLOWS, 0, 0));
        }
    }
}
