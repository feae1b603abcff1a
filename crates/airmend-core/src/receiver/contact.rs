//! A receiver's dealings with the sending agent: the hello, the terms and the reports.

use alloc::collections::VecDeque;
use core::time::Duration;

use rand::Rng;

use super::ledger::Tally;
use super::requests::Etiquette;
use crate::Time;
use crate::ring::is_newer;
use crate::time::ms;
use crate::wire::{Chunk, Header, Packet, ReplayWindow, Report, Terms};

/// The first and the longest wait between hellos.
const HELLO_WAITS: [Duration; 2] = [ms(10), ms(1000)];

/// The limits on what a sender may ask for as the interval between reports.
const REPORT_INTERVALS: [Duration; 2] = [ms(20), ms(5000)];

/// A sender repeats its terms each second while sources flow, so one that is silent this long is gone.
const SENDER_SILENCE: Duration = ms(5000);

/// How long a sender's packets are ignored after another has taken its place.
const STRAGGLING: Duration = ms(1000);

/// A sender that has not heeded a shorter budget by now does not hear us.
const HEEDING: Duration = ms(1500);

/// How many earlier senders are remembered, so that their packets cannot be replayed.
const MAX_FORMER: usize = 64;

pub(super) enum Acquaintance {
    New,
    /// The current sender, with the newest packet so far or with one that was overtaken.
    Current {
        is_newest: bool,
    },
    Former,
    Replay,
}

/// What is known of the current sending agent.
#[derive(Debug)]
struct Peer {
    /// Its newest packet, and when that arrived.
    latest: (Header, Time),
    counters: ReplayWindow,
    /// The least arrival stamp less departure stamp since the last report.
    least_transit: Option<u32>,
    /// Its newest terms, and their packet's counter.
    terms: Option<(Terms, u32)>,
    /// Whether it has answered this receiver.
    met: bool,
    /// The first and the latest time that its budget was longer than ours.
    unheeded: Option<(Time, Time)>,
}

#[derive(Debug)]
pub(super) struct Contact {
    session: u32,
    latency: Duration,
    peer: Option<Peer>,
    is_keyed: bool,
    /// Earlier senders' latest packets, and when each was replaced. The newest comes first.
    former: VecDeque<(Header, Time)>,

    /// The first source since the sender's latest packet.
    silent_since: Option<Time>,
    last_source: Option<Time>,
    last_report: Option<Time>,
    next_report: Time,
    hello_wait: Duration,
}

impl Contact {
    pub fn new(session: u32, latency: Duration, is_keyed: bool) -> Self {
        Self {
            session,
            latency,
            peer: None,
            is_keyed,
            former: VecDeque::new(),

            silent_since: None,
            last_source: None,
            last_report: None,
            next_report: Time::ZERO,
            hello_wait: HELLO_WAITS[0],
        }
    }

    /// Returns whether the sender's terms have just lapsed.
    pub fn on_source(&mut self, now: Time) -> bool {
        if self.last_source.is_some_and(|last| now - last > SENDER_SILENCE) {
            // After a long pause the sender has gone quiet, and needs a hello that is repeated.
            self.peer.iter_mut().for_each(|peer| peer.met = false);
            (self.hello_wait, self.silent_since) = (HELLO_WAITS[0], None);
        }
        self.last_source = Some(now);
        let gone = now - *self.silent_since.get_or_insert(now) > SENDER_SILENCE;
        gone && self.peer.as_mut().is_some_and(|peer| {
            peer.met = false;
            peer.terms.take().is_some()
        })
    }

    pub fn on_packet(&mut self, now: Time, packet: &Packet<'_>) -> Acquaintance {
        let header = &packet.header;
        let transit = now.stamp().wrapping_sub(header.stamp);
        if let Some(peer) = self.peer.as_mut().filter(|peer| peer.latest.0.session == header.session) {
            if self.is_keyed && !peer.counters.admit(header.counter) {
                return Acquaintance::Replay;
            }
            let is_newest = is_newer(header.counter, peer.latest.0.counter);
            if is_newest {
                peer.latest = (*header, now);
            }
            peer.least_transit =
                peer.least_transit.filter(|&least| is_newer(transit, least)).or(Some(transit));
            self.silent_since = None;
            return Acquaintance::Current { is_newest };
        }
        let former = self.former.iter().find(|(latest, _)| latest.session == header.session);
        if self.is_keyed
            && (former.is_some_and(|(latest, _)| !is_newer(header.counter, latest.counter))
                || !self.may_take_over(now, packet))
        {
            return Acquaintance::Replay;
        }
        if !self.is_keyed && former.is_some_and(|&(_, replaced)| now - replaced < STRAGGLING) {
            return Acquaintance::Former;
        }
        self.silent_since = None;
        let peer = Peer {
            latest: (*header, now),
            counters: ReplayWindow::at(header.counter),
            least_transit: Some(transit),
            terms: None,
            met: false,
            unheeded: None,
        };
        self.former.retain(|(latest, _)| latest.session != header.session);
        self.former.truncate(MAX_FORMER - 1);
        self.peer.replace(peer).into_iter().for_each(|old| self.former.push_front((old.latest.0, now)));
        self.hello_wait = HELLO_WAITS[0];
        self.next_report = self.next_report.min(now + HELLO_WAITS[0]);
        Acquaintance::New
    }

    /// A new sender proves that it is no recording by naming our own session. One that cannot hear us must wait
    /// until the sender before it has been silent for a while.
    fn may_take_over(&self, now: Time, packet: &Packet<'_>) -> bool {
        let answers_us =
            packet.chunks().any(|chunk| matches!(chunk, Chunk::Terms(terms) if terms.heard == self.session));
        let was_two_way =
            |peer: &Peer| peer.terms.is_some_and(|(terms, _)| terms.heard == self.session && !terms.group);
        answers_us
            || self.peer.as_ref().is_none_or(|peer| !was_two_way(peer) && now - peer.latest.1 > STRAGGLING)
    }

    /// A report that says only that we are here.
    pub fn hello(&self) -> Report {
        Report { latency: self.latency, ..Report::default() }
    }

    pub fn on_terms(&mut self, now: Time, header: &Header, terms: Terms) {
        let is_news =
            |peer: &&mut Peer| peer.terms.is_none_or(|(_, counter)| is_newer(header.counter, counter));
        let Some(peer) = self.peer.as_mut().filter(is_news) else { return };
        peer.terms = Some((terms, header.counter));
        peer.unheeded =
            (terms.latency > self.latency).then(|| (peer.unheeded.map_or(now, |(first, _)| first), now));
        let was_met = core::mem::replace(&mut peer.met, terms.group || terms.heard == self.session);
        if peer.met && !was_met && !terms.group {
            // The sender learns the round trip from the first report that echoes it.
            (self.next_report, self.last_report) = (now, None);
        }
    }

    /// Whether the sender has named our own session, which no recording can.
    pub fn is_answered(&self) -> bool {
        self.terms().is_some_and(|terms| terms.heard == self.session)
    }

    pub fn hears_sender(&self) -> bool {
        self.terms().is_some()
    }

    pub fn latency(&self) -> Duration {
        self.terms().map_or(self.latency, |terms| terms.latency.min(self.latency))
    }

    pub fn unheeded_latency(&self) -> Option<Duration> {
        let (first, latest) = self.peer.as_ref()?.unheeded?;
        self.terms().filter(|_| latest - first > HEEDING).map(|terms| terms.latency)
    }

    pub fn etiquette(&self) -> Etiquette {
        let terms = Terms { latency: self.latency(), ..self.terms().unwrap_or_default() };
        let met = self.is_met();
        Etiquette {
            may_ask_repair: met && terms.request_tries > 0,
            may_ask_names: met && !terms.group,
            terms,
        }
    }

    /// The counter of the sender's latest packet.
    pub fn seen(&self) -> u32 {
        self.peer.as_ref().map_or(0, |peer| peer.latest.0.counter)
    }

    /// Reports follow sources, and hellos go on for a moment after them. Without sources there is silence.
    pub fn deadline(&self) -> Option<Time> {
        let last_source = self.last_source?;
        let has_news = self.last_report.is_none_or(|report| report < last_source);
        (has_news || !self.is_met() && self.next_report - last_source < HELLO_WAITS[1] / 2)
            .then_some(self.next_report)
    }

    pub fn report(&mut self, now: Time, tally: &Tally, rng: &mut impl Rng) -> Report {
        self.last_report = Some(now);
        self.next_report = now + self.next_wait(rng);
        let Tally { expected, lost, bursts, residual, longer_runs } = *tally;
        let longer_runs = self.terms().is_some_and(|terms| terms.wants_runs).then_some(longer_runs);
        let report = Report { expected, lost, bursts, residual, longer_runs, ..self.hello() };
        let Some(peer) = self.peer.as_mut().filter(|peer| peer.met) else { return report };
        let (latest, arrived) = peer.latest;
        let transit = arrived.stamp().wrapping_sub(latest.stamp);
        let excess = peer.least_transit.take().map_or(0, |least| (transit.wrapping_sub(least) as i32).max(0));
        let echo_excess = Duration::from_micros(excess as u64);
        Report { heard: latest.session, echo: latest.stamp, echo_age: now - arrived, echo_excess, ..report }
    }

    fn next_wait(&mut self, rng: &mut impl Rng) -> Duration {
        let Some(terms) = self.terms().filter(|_| self.is_met()) else {
            let longer = (self.hello_wait * 2).min(HELLO_WAITS[1]);
            return core::mem::replace(&mut self.hello_wait, longer);
        };
        let interval = terms.report_interval.clamp(REPORT_INTERVALS[0], REPORT_INTERVALS[1]);
        if terms.group { interval.mul_f32(rng.random_range(0.5..1.5)) } else { interval }
    }

    fn is_met(&self) -> bool {
        self.peer.as_ref().is_some_and(|peer| peer.met)
    }

    fn terms(&self) -> Option<Terms> {
        Some(self.peer.as_ref()?.terms?.0)
    }
}
