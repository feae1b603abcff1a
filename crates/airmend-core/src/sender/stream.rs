//! One numbered stream of a flow: it briefs its policy, and carries out the policy's orders.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_media::{Hints, Rtp};
use arrayvec::ArrayVec;

use super::Signals;
use super::announcer::Announcer;
use super::emitter::Sink;
use super::eye::Eye;
use super::gaps::{self, Gaps};
use super::history::{History, Passing, Place};

use crate::policy::{Ask, Order, Policy, Scene};
use crate::probation::Candidate;
use crate::ring::ORIGIN;
use crate::source::{self, Datagram, Fingerprint};
use crate::store::Store;
use crate::time::{earliest, is_due};
use crate::window::{MAX_STRIDE, Window};
use crate::wire::{Chunk, GapCause, Request, StreamId};
use crate::{Config, Path, Time};

/// Requests that come faster than they are served are dropped past this many orders.
const MAX_ORDERS: usize = 4096;

/// What all streams of a flow share at one moment.
pub(super) struct Setting<'a> {
    pub now: Time,
    pub config: &'a Config,
    pub signals: &'a Signals,
    pub reserve: f64,
}

impl<'a> Setting<'a> {
    fn scene(&self, history: &'a History, eye: &'a Eye) -> Scene<'a> {
        let Self { now, signals, reserve, .. } = *self;
        Scene { now, signals, reserve, sent: &history.sent, video: &eye.shape }
    }
}

/// The part of a stream that exists only while its flow is being protected.
#[derive(Debug)]
struct Duty {
    policy: Box<dyn Policy>,
    /// The policy has been told of all sources before this.
    briefed: u64,
    announcer: Option<Announcer>,
}

#[derive(Debug)]
pub(super) struct Stream {
    id: StreamId,
    pub eye: Eye,
    history: History,
    duty: Option<Duty>,
    gaps: Gaps,
    orders: Vec<Order>,
    /// The numbers in the request being answered.
    wanted: Vec<u64>,
    /// The next row for each of the woven windows. A row must not come round twice over one loss.
    rows: [u8; MAX_STRIDE],
}

impl Stream {
    fn new(id: StreamId, first: u64, eye: Eye) -> Self {
        let history = History::starting_at(first);
        Self {
            id,
            eye,
            history,
            duty: None,
            gaps: Gaps::default(),
            orders: Vec::new(),
            wanted: Vec::new(),
            rows: [0; MAX_STRIDE],
        }
    }

    pub fn announced(hints: &Hints) -> Self {
        Self::new(StreamId::Announced, ORIGIN, Eye::new(hints))
    }

    /// A stream that begins with the packet that was on probation, and so went by as an announced one.
    pub fn rtp(
        id: StreamId,
        first: &Candidate,
        announced: &Self,
        hints: &Hints,
        latency: Duration,
        store: &mut Store,
    ) -> Self {
        let mut stream = Self::new(id, ORIGIN + u64::from(first.sequence), Eye::new(hints));
        let History { sent, shelf, .. } = &announced.history;
        let found = sent
            .range(shelf.first()..sent.end())
            .rfind(|(_, sent)| sent.fingerprint == Some(first.fingerprint));
        match found.and_then(|(number, sent)| Some((sent, shelf.get(number)?))) {
            Some((sent, symbol)) => {
                let source = Datagram { bytes: source::unwrap(symbol), class: sent.class };
                let rtp = Rtp::parse(source.bytes);
                let label = stream.eye.look(sent.at, source.bytes, rtp.as_ref());
                stream.record(
                    &Passing {
                        at: sent.at,
                        source,
                        fingerprint: first.fingerprint,
                        rtp,
                        label,
                        closes_block: None,
                    },
                    latency,
                    store,
                );
            }
            None => stream.history = History::starting_at(stream.history.sent.end() + 1),
        }
        stream
    }

    pub fn id(&self) -> StreamId {
        self.id
    }

    pub fn is_idle(&self, now: Time, latency: Duration) -> bool {
        self.history.newest().is_none_or(|newest| now - newest.at > 2 * latency)
    }

    pub fn close(&mut self, store: &mut Store) {
        self.history.shelf.restart_at(0, store);
    }

    /// Numbers a source by its RTP sequence number or, without one, by its turn.
    pub fn record(&mut self, passing: &Passing<'_>, latency: Duration, store: &mut Store) {
        let now = passing.at;
        self.history.expire(now, latency, store);
        let end = self.history.sent.end();
        let number = match passing
            .rtp
            .map_or(Place::At(end), |rtp| self.history.place(rtp.sequence(), passing.fingerprint))
        {
            Place::Nowhere => return,
            Place::At(number) if number > end => {
                self.gaps.note(now, end..number, latency);
                number
            }
            Place::At(number) => number,
            Place::Restart(number) => {
                self.close(store);
                self.history = History::starting_at(number);
                self.rest();
                number
            }
        };
        self.history.insert(number, passing, store);
    }

    /// Takes note of an RTP packet that was shed, so that the receiver neither waits for it nor counts it as lost.
    pub fn skip(&mut self, now: Time, rtp: &Rtp<'_>, fingerprint: Fingerprint, class: u8) {
        let end = self.history.sent.end();
        if let Place::At(number) = self.history.place(rtp.sequence(), fingerprint)
            && number >= end
        {
            self.history.extend_to(number + 1, now, class);
            self.gaps.note_shed(now, end..number + 1);
        }
    }

    pub fn on_request(&mut self, setting: &Setting<'_>, request: &Request<'_>) {
        let Some(duty) = self.duty.as_mut().filter(|_| self.orders.len() < MAX_ORDERS) else { return };
        let sent = &self.history.sent;
        let accounted = self.id.widen(request.accounted, sent.end());
        if let Some(announcer) =
            duty.announcer.as_mut().filter(|_| request.wants_names && accounted < sent.end())
        {
            announcer.ask_from(accounted);
        }
        let first = self.id.widen(request.first, sent.end());
        self.wanted.clear();
        self.wanted.extend(
            request
                .offsets()
                .map(|offset| first + offset)
                .take_while(|&number| number < sent.end())
                .take(MAX_ORDERS),
        );
        let ask = Ask { seen: request.seen, accounted, wanted: &self.wanted };
        let answered = self.orders.len();
        duty.policy.on_request(&setting.scene(&self.history, &self.eye), &ask, &mut self.orders);
        // A copy of this request may be next in the same batch, before the orders are carried out.
        for order in &self.orders[answered..] {
            if let Order::Resend(number) = *order {
                self.history.sent[number].resent = Some((setting.now, request.seen.wrapping_add(1)));
            }
        }
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        let duty = self.duty.as_ref()?;
        let announcement = duty.announcer.as_ref().and_then(|announcer| announcer.deadline(latency));
        earliest([duty.policy.deadline(), announcement, self.gaps.deadline()])
    }

    /// Stops all work while no receiver is there to use it.
    pub fn rest(&mut self) {
        self.duty = None;
        self.gaps = Gaps::default();
        self.orders.clear();
    }

    /// Sends all that is due.
    pub fn serve(&mut self, setting: &Setting<'_>, sink: &mut Sink<'_>) {
        let Some(newest) = self.history.newest() else { return };
        sink.set_class(setting.config.marks.repair.map_or(newest.class, |dscp| dscp << 2));
        let (now, latency) = (setting.now, setting.signals.latency);
        let announcement = self.consult(setting);
        announcement.into_iter().for_each(|numbers| self.announce(numbers, now.before(latency), sink));
        while let Some(numbers) = self.gaps.poll(now, latency) {
            self.announce_holes(numbers, now, sink);
        }
        let mut orders = core::mem::take(&mut self.orders);
        orders.drain(..).for_each(|order| self.obey(order, setting, sink));
        self.orders = orders;
    }

    /// Brings the policy up to date and collects its orders. Returns the numbers to announce.
    fn consult(&mut self, setting: &Setting<'_>) -> Option<Range<u64>> {
        let (now, latency, sent) = (setting.now, setting.signals.latency, &self.history.sent);
        // On taking up duty, cover what went by just before: the receiver may be waiting behind a gap in it.
        let duty = self.duty.get_or_insert_with(|| {
            let briefed = self.history.first_since(now.before(latency));
            let announcer = (self.id == StreamId::Announced).then(|| Announcer::starting_at(briefed));
            Duty { policy: setting.config.policy.build(setting.config), briefed, announcer }
        });
        let scene = setting.scene(&self.history, &self.eye);
        for (number, source) in sent.range(duty.briefed..sent.end()).filter(|(_, source)| source.is_present())
        {
            duty.policy.on_source(&scene, number, &mut self.orders);
            duty.announcer.iter_mut().for_each(|announcer| announcer.on_source(source.at));
        }
        duty.briefed = sent.end();
        if is_due(duty.policy.deadline(), now) {
            duty.policy.on_timeout(&scene, &mut self.orders);
        }
        let thorough = setting.signals.loss > 0.005 && !setting.signals.can_be_asked();
        let announcer = duty.announcer.as_mut()?;
        for order in &self.orders {
            if let Order::Probe { names_from: Some(number), .. } = *order {
                announcer.ask_from(number);
            }
        }
        announcer.poll(now, sent.end(), latency, thorough)
    }

    fn obey(&mut self, order: Order, setting: &Setting<'_>, sink: &mut Sink<'_>) {
        match order {
            Order::CountBlock => sink.stats.blocks += 1,
            Order::Repair { window, count } => self.repair(window, count, sink),
            Order::Resend(number) => self.resend(number, setting, sink),
            Order::Probe { wants_answer, .. } => {
                let end = self.history.sent.end() as u32;
                sink.control(&Chunk::Probe { stream: self.id, end, wants_answer });
            }
            Order::Abandon(numbers) => sink.control(&self.gap(numbers, GapCause::Abandoned)),
            Order::Disown(numbers) => {
                self.announce_holes(numbers, setting.now.before(gaps::grace(setting.signals.latency)), sink)
            }
            Order::Echo { numbers, symbols } => {
                let (first, count) = (numbers.start as u32, (numbers.end - numbers.start) as u16);
                sink.control(&Chunk::Echo { stream: self.id, first, count, symbols });
            }
        }
    }

    fn repair(&mut self, window: Window, count: usize, sink: &mut Sink<'_>) {
        let shelf = &self.history.shelf;
        let Some(window) = window.retain(|number| shelf.get(number).is_some()) else { return };
        let row = &mut self.rows[(window.first % u64::from(window.stride)) as usize];
        sink.repair(self.id, window, *row, count, shelf);
        *row = row.wrapping_add(count as u8);
    }

    fn resend(&mut self, number: u64, setting: &Setting<'_>, sink: &mut Sink<'_>) {
        let Some(symbol) = self.history.shelf.get(number) else { return };
        let bytes = source::unwrap(symbol);
        // A bare copy is the cheapest answer, but only on the shared port, and it must not be fragmented. It must also
        // carry its own number, or a receiver that has lost step would take it for a new source.
        if setting.config.path == Path::Shared
            && self.id != StreamId::Announced
            && bytes.len() + setting.config.header_bytes() <= setting.config.mtu
        {
            sink.resend(Datagram { bytes, class: self.history.sent[number].class });
        } else {
            self.repair(Window::woven(number, number + 1, 1), 1, sink);
        }
        self.history.sent[number].resent = Some((setting.now, sink.counter()));
    }

    /// Announces those of `numbers` that went by at `since` or later.
    fn announce(&self, numbers: Range<u64>, since: Time, sink: &mut Sink<'_>) {
        const MOST: usize = 240;
        let numbers = numbers.start.max(self.history.first_since(since))..numbers.end;
        let each = MOST.min((sink.capacity() - 7) / size_of::<Fingerprint>());
        for first in numbers.clone().step_by(each) {
            let part = self.history.sent.range(first..numbers.end.min(first + each as u64));
            let fingerprints: ArrayVec<_, MOST> = part.filter_map(|(_, sent)| sent.fingerprint).collect();
            sink.control(&Chunk::Announce { first: first as u32, fingerprints: &fingerprints });
        }
    }

    /// Announces each run of holes among `numbers` that was already there at `noticed`.
    fn announce_holes(&self, numbers: Range<u64>, noticed: Time, sink: &mut Sink<'_>) {
        let holes =
            self.history.sent.range(numbers).filter(|(_, sent)| !sent.is_present() && sent.at <= noticed);
        let mut holes = holes.map(|(number, _)| number).peekable();
        while let Some(first) = holes.next() {
            let mut end = first + 1;
            while holes.next_if_eq(&end).is_some() {
                end += 1;
            }
            sink.control(&self.gap(first..end, GapCause::NeverSent));
        }
    }

    fn gap(&self, numbers: Range<u64>, cause: GapCause) -> Chunk<'static> {
        let count = (numbers.end - numbers.start).try_into().unwrap_or(u16::MAX);
        Chunk::Gap { stream: self.id, first: numbers.start as u32, count, cause }
    }
}
