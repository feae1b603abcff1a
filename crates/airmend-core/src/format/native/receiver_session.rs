//! A receiver's side of the session: the hello, the sender's parameters, and the reports.

use core::time::Duration;

use rand::Rng;

use crate::config::ReceiverConfig;
use crate::link::peer::{Proof, SENDER_TIMEOUT};
use crate::ring::is_newer;
use crate::stream::inbound::context::NackConfig;
use crate::time::{Time, ms};
use crate::wire::{Header, Packet, Report, SessionParams};

/// The wait between hellos doubles from about a round trip to the interval at which a sender repeats its own.
const FIRST_HELLO_WAIT: Duration = ms(5);
const MAX_HELLO_WAIT: Duration = ms(1000);

/// The members of a group send their first reports within this time. Of twenty, one is then heard within a few packets.
const FIRST_GROUP_REPORT: Duration = ms(100);

/// A group's media has paused once none has come for this long: two full packets at 6 Mbit/s.
const GROUP_PAUSE: Duration = ms(4);

/// A stream that is sent evenly has no such pause. A key frame's queue drains within this time.
const LONGEST_WAIT_FOR_PAUSE: Duration = ms(500);

/// The limits on what a sender may ask for as the interval between reports.
const MIN_REPORT_INTERVAL: Duration = ms(20);
const MAX_REPORT_INTERVAL: Duration = ms(5000);

/// Slow streams report at multiples of this on the clock. So all that one agent receives share a wake at each end, and a
/// turn on the air.
const REPORT_GRID: Duration = ms(100);

/// A sender that has not taken up our shorter budget by now, past one repeat of its parameters, does not hear us.
const AGREEMENT_TIME: Duration = ms(1500);

#[derive(Clone, Copy, Debug)]
enum Handshake {
    /// We send hellos, and have no parameters.
    Waiting,
    /// We send hellos: its parameters were meant for another receiver, or it has gone quiet since.
    Overheard(SessionParams),
    /// It has answered us, or it speaks to a group. We send reports.
    Established(SessionParams),
}

/// What is known of the current sending agent.
#[derive(Debug)]
struct RemoteSender {
    newest: Header,
    newest_arrived: Time,
    /// The least arrival stamp less departure stamp since the last report.
    least_transit: Option<u32>,
    handshake: Handshake,
    /// The counter of the packet that brought its parameters.
    params_counter: u32,
    /// The first and the latest time that its budget was longer than ours.
    longer_budget: Option<(Time, Time)>,
}

impl RemoteSender {
    fn params(&self) -> Option<SessionParams> {
        match self.handshake {
            Handshake::Waiting => None,
            Handshake::Overheard(params) | Handshake::Established(params) => Some(params),
        }
    }

    fn is_established(&self) -> bool {
        matches!(self.handshake, Handshake::Established(_))
    }
}

#[derive(Debug)]
pub(crate) struct ReceiverSession {
    id: u32,
    latency: Duration,
    /// The longest budget that we take from a sender.
    longest_latency: Duration,
    sender: Option<RemoteSender>,
    /// The first media packet since the sender's latest agent packet.
    silent_since: Option<Time>,
    last_media: Option<Time>,
    last_report: Option<Time>,
    /// Whether any report has been more than a hello.
    has_reported: bool,
    /// Whether its first report is among a group's very first, which the sender needs during its first key frame.
    is_scout: bool,
    /// Whether the link has lost any packet.
    has_lost: bool,
    next_report: Time,
    hello_wait: Duration,
}

impl ReceiverSession {
    pub fn new(id: u32, config: &ReceiverConfig) -> Self {
        Self {
            id,
            latency: config.latency,
            longest_latency: config.longest_latency(),
            sender: None,
            silent_since: None,
            last_media: None,
            last_report: None,
            has_reported: false,
            is_scout: false,
            has_lost: false,
            next_report: Time::ZERO,
            hello_wait: FIRST_HELLO_WAIT,
        }
    }

    /// Returns whether the sender's parameters have just lapsed.
    pub fn on_media(&mut self, now: Time, has_lost: bool) -> bool {
        self.has_lost |= has_lost;
        if self.last_media.is_some_and(|last| now - last > SENDER_TIMEOUT) {
            // After a long pause the sender has gone quiet, and needs a hello that is repeated.
            if let Some(sender) = &mut self.sender {
                sender.handshake = sender.params().map_or(Handshake::Waiting, Handshake::Overheard);
            }
            self.hello_wait = FIRST_HELLO_WAIT;
            self.silent_since = None;
        }
        self.last_media = Some(now);
        let silence = now - *self.silent_since.get_or_insert(now);
        match &mut self.sender {
            Some(sender) if silence > SENDER_TIMEOUT && sender.params().is_some() => {
                sender.handshake = Handshake::Waiting;
                self.hello_wait = FIRST_HELLO_WAIT;
                true
            }
            _ => false,
        }
    }

    /// A sender proves that it is no recording by naming our own session.
    pub fn proof_in(&self, packet: &Packet<'_>) -> Proof {
        let names_us = packet.params().is_some_and(|params| params.heard == self.id);
        if names_us { Proof::Given } else { Proof::Absent }
    }

    /// Takes in a packet that the peer has admitted. Returns whether it is the first of a new sender.
    pub fn on_packet(&mut self, now: Time, packet: &Packet<'_>, rng: &mut impl Rng) -> bool {
        let header = packet.header;
        let is_new = self.sender.as_ref().is_none_or(|sender| sender.newest.session != header.session);
        if is_new {
            self.sender = None;
            self.hello_wait = FIRST_HELLO_WAIT;
            self.next_report = self.next_report.min(now + FIRST_HELLO_WAIT);
        }
        let sender = self.sender.get_or_insert(RemoteSender {
            newest: header,
            newest_arrived: now,
            least_transit: None,
            handshake: Handshake::Waiting,
            params_counter: 0,
            longer_budget: None,
        });
        self.silent_since = None;
        let transit = now.stamp().wrapping_sub(header.stamp);
        if sender.least_transit.is_none_or(|least| !is_newer(transit, least)) {
            sender.least_transit = Some(transit);
        }
        if is_newer(header.counter, sender.newest.counter) {
            sender.newest = header;
            sender.newest_arrived = now;
        }
        if let Some(params) = packet.params() {
            self.on_params(now, &header, params, rng);
        }
        is_new
    }

    /// The sender is at a new address, and has had none of our reports since it left the old one.
    pub fn report_now(&mut self, now: Time) {
        self.next_report = now;
        self.last_report = None;
    }

    fn on_params(&mut self, now: Time, header: &Header, params: SessionParams, rng: &mut impl Rng) {
        let Some(sender) = &mut self.sender else { return };
        if sender.params().is_some() && !is_newer(header.counter, sender.params_counter) {
            return;
        }
        sender.params_counter = header.counter;
        let first_longer = sender.longer_budget.map_or(now, |(first, _)| first);
        sender.longer_budget = (params.latency > self.longest_latency).then_some((first_longer, now));

        let answers_us = params.heard == self.id && !params.group;
        let was_established = sender.is_established();
        let reports_sooner = sender.params().is_some_and(|old| params.report_interval < old.report_interval);
        // Once established, we stay so. The sender names another receiver if a move of its address has prompted a hello.
        sender.handshake = if answers_us || params.group || was_established {
            Handshake::Established(params)
        } else {
            Handshake::Overheard(params)
        };

        if answers_us && !was_established {
            // The sender learns the round trip from the first report that echoes it.
            self.report_now(now);
        } else if params.group && !was_established {
            // All members hear this at once, and their reports must not collide.
            self.next_report = now + FIRST_GROUP_REPORT.mul_f32(rng.random());
            self.is_scout = self.next_report < now + FIRST_GROUP_REPORT / 10;
        } else if answers_us && reports_sooner {
            self.next_report = self.next_report.min(now + report_interval(&params) / 2);
        }
    }

    pub fn hears_sender(&self) -> bool {
        self.params().is_some()
    }

    /// Whether the sender has answered us, and takes the player's replies in agent packets.
    pub fn mends_replies(&self) -> bool {
        self.is_established() && self.params().is_some_and(|params| params.mends_replies)
    }

    /// The budget that the two agents have agreed on.
    pub fn latency(&self) -> Duration {
        self.params().map_or(self.latency, |params| params.latency.min(self.longest_latency))
    }

    /// The sender's budget, if it has stayed longer than ours.
    pub fn unheeded_latency(&self) -> Option<Duration> {
        let (first, latest) = self.sender.as_ref()?.longer_budget?;
        self.params().filter(|_| latest - first > AGREEMENT_TIME).map(|params| params.latency)
    }

    pub fn nack_config(&self) -> NackConfig {
        let params = SessionParams { latency: self.latency(), ..self.params().unwrap_or_default() };
        NackConfig {
            may_ask_repair: self.is_established() && params.nack_tries > 0,
            may_ask_announcement: self.is_established() && !params.group,
            is_self_timed: false,
            params,
        }
    }

    /// The same for NACKs in RTCP, which need no agent's leave.
    pub fn rtcp_nack_config(&self) -> NackConfig {
        NackConfig {
            may_ask_repair: self.params().is_none_or(|params| params.nack_tries > 0),
            may_ask_announcement: false,
            is_self_timed: true,
            params: SessionParams { round_trip: Duration::ZERO, ..self.nack_config().params },
        }
    }

    /// The counter of the sender's newest packet.
    pub fn newest_counter(&self) -> u32 {
        self.sender.as_ref().map_or(0, |sender| sender.newest.counter)
    }

    /// Reports follow media, and hellos go on for a moment after it. Without media there is silence.
    pub fn deadline(&self) -> Option<Time> {
        let last_media = self.last_media?;
        let has_news = self.last_report.is_none_or(|report| report < last_media);
        let repeats_hello = !self.is_established() && self.next_report - last_media < MAX_HELLO_WAIT / 2;
        (has_news || repeats_hello).then(|| self.next_report.max(self.pause_for_report(last_media)))
    }

    /// A report that is sent while a group's packets follow each other may collide with one, which is never retried. So
    /// it waits for a pause. News of loss waits for only half an interval, and the first such news is too urgent for that.
    fn pause_for_report(&self, last_media: Time) -> Time {
        let Some(params) = self.params().filter(|params| params.group) else { return Time::ZERO };
        if !self.has_reported && (self.has_lost || self.is_scout) {
            return Time::ZERO;
        }
        let patience = if self.has_lost { report_interval(&params) / 2 } else { LONGEST_WAIT_FOR_PAUSE };
        (last_media + GROUP_PAUSE).min(self.next_report + patience)
    }

    /// Whether the next report is near enough to go with other feedback. Only a sender that saves packets itself can
    /// spare the even spacing.
    pub fn may_report_early(&self, now: Time) -> bool {
        self.params()
            .filter(|params| self.is_established() && params.withholds_probes)
            .is_some_and(|params| self.deadline().is_some_and(|due| due - now < report_interval(&params) / 2))
    }

    /// A report that says only that we are here.
    pub fn hello(&self) -> Report {
        Report { latency: self.latency, ..Report::default() }
    }

    /// Completes a report that has only its counts, and plans the next one.
    pub fn report(&mut self, now: Time, counts: Report, rng: &mut impl Rng) -> Report {
        self.last_report = Some(now);
        let wait = self.next_wait(rng);
        self.next_report = self.next_report.max(now) + wait;
        if wait >= 2 * REPORT_GRID
            && self.is_established()
            && self.params().is_some_and(|params| !params.group)
        {
            self.next_report = self.next_report.rounded_down(REPORT_GRID);
        }
        let wants_runs = self.params().is_some_and(|params| params.wants_runs);
        let mut report = Report {
            latency: self.latency,
            longer_runs: counts.longer_runs.filter(|_| wants_runs),
            ..counts
        };
        if let Some(sender) = self.sender.as_mut().filter(|sender| sender.is_established()) {
            let transit = sender.newest_arrived.stamp().wrapping_sub(sender.newest.stamp);
            let least_transit = sender.least_transit.take().unwrap_or(transit);
            let excess = (transit.wrapping_sub(least_transit) as i32).max(0);
            self.has_reported = true;
            report.heard = sender.newest.session;
            report.echo = sender.newest.stamp;
            report.echo_age = now - sender.newest_arrived;
            report.echo_excess = Duration::from_micros(excess as u64);
        }
        report
    }

    fn next_wait(&mut self, rng: &mut impl Rng) -> Duration {
        let hello_wait = self.hello_wait;
        self.hello_wait = (2 * hello_wait).min(MAX_HELLO_WAIT);
        let Some(params) = self.params().filter(|_| self.is_established()) else { return hello_wait };
        let interval = report_interval(&params);
        // A sender with a key starts only on a report that echoes it, so that is repeated as a hello is.
        let has_started = params.nack_tries > 0 || !params.round_trip.is_zero();
        if !has_started && !params.group {
            return hello_wait.min(interval);
        }
        // A group's reports are spread out as RTCP's are (RFC 3550, section 6.3.1).
        if params.group { interval.mul_f32(rng.random_range(0.5..1.5)) } else { interval }
    }

    fn is_established(&self) -> bool {
        self.sender.as_ref().is_some_and(RemoteSender::is_established)
    }

    fn params(&self) -> Option<SessionParams> {
        self.sender.as_ref()?.params()
    }
}

fn report_interval(params: &SessionParams) -> Duration {
    params.report_interval.clamp(MIN_REPORT_INTERVAL, MAX_REPORT_INTERVAL)
}
