//! One numbered stream of a flow: it keeps its policy informed, and carries out the policy's actions.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_media::{Hints, Importance, Rtp};
use arrayvec::ArrayVec;

use super::announcer::Announcer;
use super::frames::FrameTracker;
use super::gaps::{self, Gaps};
use super::history::{MediaPacket, Place, SendHistory};
use super::transmitter::Transmitter;
use crate::config::{PathKind, SenderConfig};
use crate::fec::{BufferPool, Fingerprint, MAX_STRIDE, Window, symbol};

use crate::io::Datagram;
use crate::link::model::{Crossing, PathEstimate, PathEstimator};
use crate::policy::{
    self, Action, NackedPackets, Policy, PolicyContext, Precedence, RecoveryMode, Transmission,
};
use crate::ring::ORIGIN;
use crate::stream::probation::Candidate;
use crate::time::{Time, earliest, is_due};
use crate::wire::{Arrivals, Chunk, GapCause, Header, Nack, Start, StreamId};

/// NACKs that come faster than they are served are dropped past this many actions.
const MAX_ACTIONS: usize = 4096;

/// The fingerprints that fit one packet of 1500 bytes, and the other bytes of their chunk.
const MAX_ANNOUNCED: usize = 240;
const ANNOUNCE_FIELDS: usize = 8;

/// From this loss on, a receiver that cannot ask for an announcement gets each one once more.
const LOSSY: f64 = 0.005;

/// What all streams of a flow share at one moment.
pub(crate) struct FlowState<'a> {
    pub now: Time,
    pub config: &'a SenderConfig,
    pub path: &'a PathEstimate,
    pub reserve: f64,
    /// The streams that have only just begun.
    pub starts: &'a [Start],
}

impl<'a> FlowState<'a> {
    fn context(
        &self,
        id: StreamId,
        precedence: Precedence,
        history: &'a SendHistory,
        frames: &'a FrameTracker,
    ) -> PolicyContext<'a> {
        let Self { now, path, reserve, .. } = *self;
        let is_video = frames.is_video(path);
        PolicyContext {
            now,
            path,
            mode: RecoveryMode::of(path, is_video),
            reserve: precedence.reserve(reserve),
            precedence,
            is_video,
            is_announced: id.is_announced(),
            sent: &history.sent,
            video: &frames.shape,
        }
    }

    fn transmission(&self, next_counter: u32) -> Transmission {
        Transmission { next_counter, overdue_at: self.path.overdue_at(self.now) }
    }
}

/// The part of a stream that exists only while its flow is being protected.
#[derive(Debug)]
struct Protection {
    policy: Box<dyn Policy>,
    /// The policy has been told of all packets before this.
    told_up_to: u64,
    announcer: Option<Announcer>,
}

#[derive(Debug)]
pub(crate) struct Stream {
    id: StreamId,
    pub frames: FrameTracker,
    pub precedence: Precedence,
    pub history: SendHistory,
    /// Its first packet, and when that left.
    start: Option<(Time, Start)>,
    protection: Option<Protection>,
    gaps: Gaps,
    actions: Vec<Action>,
    /// The numbers in the NACK being answered.
    nacked: Vec<u64>,
    /// The next row for each of the interleaved windows. A row must not come round twice over one loss.
    rows: [u8; MAX_STRIDE],
    /// The newest packet whose arrival time has been reported, and its number.
    newest_crossing: Option<(u64, Crossing)>,
    /// One past the newest packet of a key frame. What was lost before that frame no longer matters.
    key_frame_end: u64,
    /// One past the newest number that the receiver is known to have given up.
    lost_end: u64,
    /// Until then a player is known to save up its NACKs.
    pub asks_seldom_until: Time,
}

impl Stream {
    fn new(id: StreamId, first: u64, hints: &Hints) -> Self {
        Self {
            id,
            frames: FrameTracker::new(hints),
            precedence: Precedence::default(),
            history: SendHistory::starting_at(first),
            start: None,
            protection: None,
            gaps: Gaps::default(),
            actions: Vec::new(),
            nacked: Vec::new(),
            rows: [0; MAX_STRIDE],
            newest_crossing: None,
            key_frame_end: 0,
            lost_end: 0,
            asks_seldom_until: Time::ZERO,
        }
    }

    pub fn announced(channel: u8, hints: &Hints) -> Self {
        Self::new(StreamId::announced(channel), ORIGIN, hints)
    }

    /// A stream that begins with the packet that was on probation, and so left as an announced one.
    pub fn rtp(
        id: StreamId,
        first: &Candidate,
        announced: &Self,
        hints: &Hints,
        path: &PathEstimate,
        pool: &mut BufferPool,
    ) -> Self {
        let number = ORIGIN + u64::from(first.sequence);
        let Some((at, datagram)) = announced.history.find(first.fingerprint) else {
            return Self::new(id, number + 1, hints);
        };
        let mut stream = Self::new(id, number, hints);
        let rtp = Rtp::parse(datagram.bytes);
        let label = stream.frames.on_packet(at, datagram.bytes, rtp.as_ref());
        let fingerprint = first.fingerprint;
        let packet = MediaPacket {
            at,
            datagram,
            shared: None,
            stream: id,
            fingerprint,
            rtp,
            label,
            closes_block: None,
        };
        stream.record(&packet, path, pool);
        stream
    }

    pub fn id(&self) -> StreamId {
        self.id
    }

    /// Its first packet, for as long as that can still be repaired.
    pub fn start(&self, now: Time, latency: Duration) -> Option<Start> {
        self.start.filter(|&(at, _)| now - at < latency).map(|(_, start)| start)
    }

    /// The longest that receivers hold its packets behind a gap.
    pub fn wait(&self, path: &PathEstimate) -> Duration {
        path.longest_hold(self.frames.is_video(path))
    }

    pub fn history(&self) -> &SendHistory {
        &self.history
    }

    pub fn is_idle(&self, now: Time, latency: Duration) -> bool {
        self.history.newest().is_none_or(|newest| now - newest.at > 2 * latency)
    }

    pub fn close(&mut self, pool: &mut BufferPool) {
        self.history.close(pool);
    }

    /// Numbers a packet by its RTP sequence number or, without one, by its turn.
    pub fn record(&mut self, packet: &MediaPacket<'_>, path: &PathEstimate, pool: &mut BufferPool) {
        let latency = path.latency;
        let span = path.repair_span().max(path.player_buffer);
        self.history.expire(packet.at, span, self.wait(path), pool);
        let end = self.history.sent.end();
        let number = match self.history.record(packet, path.sent_bytes, pool) {
            Place::Nowhere => return,
            Place::At(number) if number > end => {
                self.gaps.on_gap(packet.at, end..number, latency);
                number
            }
            Place::At(number) if number + 1 < end => {
                self.on_straggler(packet.at, number, path);
                number
            }
            Place::At(number) => number,
            Place::Restart(first) => {
                self.newest_crossing = None;
                self.key_frame_end = 0;
                self.lost_end = 0;
                self.stop_protecting();
                first
            }
        };
        let start = Start { stream: self.id, first: number as u32, fingerprint: packet.fingerprint };
        self.start.get_or_insert((packet.at, start));
        if packet.label.importance == Importance::Key {
            self.key_frame_end = self.key_frame_end.max(number + 1);
        }
    }

    /// Takes note of a packet that the camera has sent after later ones.
    fn on_straggler(&mut self, now: Time, number: u64, path: &PathEstimate) {
        let sent = &mut self.history.sent;
        sent[number].straggles_until = Some(path.overdue_at(now));
        let next_present = || sent.range(number + 1..u64::MAX).find(|(_, sent)| sent.is_present());
        self.gaps.on_straggler(now, number, || next_present().map_or(sent.end(), |(next, _)| next));
    }

    /// Takes note of an RTP packet that was shed, so that the receiver neither waits for it nor counts it as lost.
    /// A packet without a number of its own is simply never given one.
    pub fn skip(&mut self, packet: &MediaPacket<'_>) {
        if let Some(holes) = self.history.skip(packet) {
            self.gaps.on_shed(packet.at, holes);
        }
    }

    pub fn on_nack(&mut self, flow: &FlowState<'_>, nack: &Nack<'_>) {
        let wait = self.wait(flow.path);
        let Some(protection) = &mut self.protection else { return };
        if self.actions.len() >= MAX_ACTIONS {
            return;
        }
        let end = self.history.sent.end();
        let accounted = self.id.widen(nack.accounted, end);
        if let Some(announcer) = &mut protection.announcer
            && nack.wants_announcement
        {
            // On a slow link, most datagrams that lack their announcement have only outrun it.
            let unannounced = self.history.sent.range(accounted..end);
            let lost = unannounced.take_while(|(_, sent)| {
                !sent.announced.is_some_and(|it| it.is_in_flight(flow.now, nack.seen))
            });
            if let Some((last, _)) = lost.last() {
                announcer.repeat(accounted..last + 1);
            }
        }

        let first = self.id.widen(nack.first, end);
        let numbers = nack.offsets().map(|offset| first + offset).take_while(|&number| number < end);
        self.nacked.clear();
        self.nacked.extend(numbers.take(MAX_ACTIONS));
        for &number in &self.nacked {
            if let Some(sent) = self.history.sent.get_mut(number) {
                // A receiver that asks for longer than its budget had nothing waiting behind the gap at first.
                sent.first_nacked =
                    sent.first_nacked.filter(|&first| flow.now - first < wait).or(Some(flow.now));
            }
        }
        let nacked = NackedPackets {
            seen: nack.seen,
            accounted,
            lacks_tail: nack.lacks_tail,
            wants_announcement: nack.wants_announcement,
            numbers: &self.nacked,
        };
        let earlier_actions = self.actions.len();
        protection.policy.on_nack(
            &flow.context(self.id, self.precedence, &self.history, &self.frames),
            &nacked,
            &mut self.actions,
        );

        // A copy of this NACK may be next in the same batch, before the actions are carried out.
        for action in &self.actions[earlier_actions..] {
            if let Action::Retransmit(number) = *action {
                self.history.sent[number].resent = Some(flow.transmission(nack.seen.wrapping_add(1)));
            }
        }
    }

    /// Passes arrival times on to the estimator. Returns whether the receiver has given up a packet that later frames
    /// depend on.
    pub fn on_arrivals(
        &mut self,
        now: Time,
        header: &Header,
        arrivals: &Arrivals<'_>,
        estimator: &mut PathEstimator,
    ) -> bool {
        let end = self.history.sent.end();
        let first = self.id.widen(arrivals.first, end);
        // Two arrivals make a pair only on one receiver's clock.
        let mut latest = self.newest_crossing.filter(|(_, crossing)| crossing.receiver == header.session);
        for (number, arrived) in (first..end).zip(arrivals.times(header.stamp)) {
            let sent =
                self.history.sent.get(number).filter(|sent| {
                    sent.is_present() && sent.resent.is_none() && sent.straggles_until.is_none()
                });
            let (Some(sent), Some(arrived)) = (sent, arrived) else { continue };
            let crossing = Crossing { sent: sent.at, offset: sent.offset, receiver: header.session, arrived };
            let previous = latest.replace((number, crossing)).filter(|&(before, _)| before + 1 == number);
            if self.newest_crossing.is_none_or(|(newest, _)| number > newest) {
                self.newest_crossing = latest;
                estimator.on_crossing(now, previous.map(|(_, crossing)| crossing), crossing);
            }
        }

        let released = self.id.widen(arrivals.released, end).min(end);
        if let Some(needed_from) = &mut self.history.needed_from {
            *needed_from = released.max(*needed_from);
        }
        let lost = released - u64::from(arrivals.lost_behind);
        if arrivals.lost_behind == 0 || lost < self.lost_end {
            return false;
        }
        self.lost_end = lost + 1;
        match self.history.sent.get(lost).map_or(Importance::Reference, |sent| sent.label.importance) {
            Importance::Disposable => false,
            Importance::Reference => lost >= self.key_frame_end,
            Importance::Key => self
                .history
                .sent
                .range(lost..self.key_frame_end)
                .all(|(_, sent)| sent.label.importance == Importance::Key),
        }
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        let protection = self.protection.as_ref()?;
        let announcement = protection.announcer.as_ref().and_then(|announcer| announcer.deadline(latency));
        earliest([protection.policy.deadline(), announcement, self.gaps.deadline()])
    }

    /// Stops all work while no receiver is there to use it.
    pub fn stop_protecting(&mut self) {
        self.protection = None;
        self.history.needed_from = None;
        self.gaps = Gaps::default();
        self.actions.clear();
    }

    /// Sends all that is due.
    pub fn poll(&mut self, flow: &FlowState<'_>, transmitter: &mut Transmitter) {
        let Some(newest) = self.history.newest() else { return };
        transmitter.set_class(newest.class);
        transmitter.set_cap_floor(self.precedence.cap_floor);
        self.run_policy(flow);
        self.announce(flow, transmitter);
        while let Some((numbers, are_missing)) = self.gaps.poll(flow.now, flow.path.latency) {
            if are_missing {
                transmitter.stats.missing +=
                    self.history.sent.range(numbers.clone()).filter(|(_, sent)| !sent.is_present()).count()
                        as u64;
            }
            self.send_never_sent(numbers, flow.now, flow, transmitter);
        }
        let mut actions = core::mem::take(&mut self.actions);
        for action in actions.drain(..) {
            self.carry_out(action, flow, transmitter);
        }
        self.actions = actions;
    }

    /// Tells the policy of new packets and of its timeout, and collects its actions.
    fn run_policy(&mut self, flow: &FlowState<'_>) {
        let protection = self.protection.get_or_insert_with(|| {
            // Cover what left just before: the receiver may be waiting behind a gap in it.
            let first = self.history.first_since(flow.now.before(flow.path.repair_span()));
            let announcer = (self.id.is_announced()).then(|| Announcer::starting_at(first));
            Protection { policy: policy::build(flow.config), told_up_to: first, announcer }
        });
        if protection.policy.repairs_late() && flow.path.receivers > 0 && !flow.path.group {
            self.history.needed_from.get_or_insert(0);
        }
        let context = flow.context(self.id, self.precedence, &self.history, &self.frames);
        let end = self.history.sent.end();
        for (number, sent) in self.history.sent.range(protection.told_up_to..end) {
            if !sent.is_present() {
                continue;
            }
            protection.policy.on_media(&context, number, &mut self.actions);
            if let Some(announcer) = &mut protection.announcer {
                announcer.on_media(sent, flow.path, flow.config.adapts_media());
            }
        }
        protection.told_up_to = end;
        if is_due(protection.policy.deadline(), flow.now) {
            protection.policy.on_timeout(&context, &mut self.actions);
        }
    }

    /// Sends the announcement that is due, if this is the announced stream.
    fn announce(&mut self, flow: &FlowState<'_>, transmitter: &mut Transmitter) {
        let Some(Protection { announcer: Some(announcer), .. }) = &mut self.protection else { return };
        for action in &self.actions {
            if let Action::Probe { announce_from: Some(number), .. } = *action {
                announcer.repeat(number..self.history.sent.end());
            }
        }
        let FlowState { now, path, .. } = *flow;
        let is_thorough = path.loss > LOSSY && !path.receiver_can_nack();
        let Some(due) = announcer.poll(now, self.history.sent.end(), path.latency, is_thorough) else {
            return;
        };

        // A datagram can be repaired only once it is announced, so announcements reach as far back as repair does.
        let in_time = self.history.first_since(now.before(path.repair_span()));
        let needed =
            self.history.needed_from.map_or(in_time, |needed| needed.max(self.history.cache.first()));
        let start = due.start.max(in_time.min(needed));
        let per_packet =
            MAX_ANNOUNCED.min((transmitter.capacity() - ANNOUNCE_FIELDS) / size_of::<Fingerprint>());
        // A receiver that still waits to hear of a start takes an announcement without one as the answer.
        transmitter.send_starts(flow.starts);
        for first in (start..due.end).step_by(per_packet) {
            let packets = self.history.sent.range(first..due.end.min(first + per_packet as u64));
            let fingerprints: ArrayVec<_, MAX_ANNOUNCED> =
                packets.filter_map(|(_, sent)| sent.fingerprint).collect();
            transmitter.send_control(&Chunk::Announce {
                channel: self.id.channel,
                first: first as u32,
                fingerprints: &fingerprints,
            });
            let announced = Some(flow.transmission(transmitter.counter()));
            for number in self.history.sent.clip(first..first + fingerprints.len() as u64) {
                self.history.sent[number].announced = announced;
            }
        }
    }

    fn carry_out(&mut self, action: Action, flow: &FlowState<'_>, transmitter: &mut Transmitter) {
        match action {
            Action::CountBlock => transmitter.stats.blocks += 1,
            Action::Repair { window, count } => self.send_repair(window, count, transmitter),
            Action::Retransmit(number) => self.retransmit(number, flow, transmitter),
            Action::Probe { wants_answer, .. } => {
                let end = self.history.sent.end() as u32;
                transmitter.send_control(&Chunk::Probe { stream: self.id, end, wants_answer });
            }
            Action::Abandon(numbers) => transmitter.send_control(&self.gap(numbers, GapCause::Abandoned)),
            Action::KeyFrame { numbers, slack } => {
                let (first, count) = (numbers.start as u32, (numbers.end - numbers.start) as u16);
                transmitter.send_control(&Chunk::KeyFrame { stream: self.id, first, count, slack });
            }
            Action::NeverSent(numbers) => {
                let noticed = flow.now.before(gaps::reorder_wait(flow.path.latency));
                self.send_never_sent(numbers, noticed, flow, transmitter);
            }
            Action::AdvertiseRepair { numbers, symbols } => {
                let first = numbers.start as u32;
                let count = (numbers.end - numbers.start) as u16;
                transmitter.send_control(&Chunk::RepairAdvert { stream: self.id, first, count, symbols });
            }
        }
    }

    fn send_repair(&mut self, window: Window, count: usize, transmitter: &mut Transmitter) {
        let cache = &self.history.cache;
        let Some(window) = window.retain(|number| cache.get(number).is_some()) else { return };
        let row = &mut self.rows[(window.first % u64::from(window.stride)) as usize];
        transmitter.send_repair(self.id, window, *row, count, cache);
        *row = row.wrapping_add(count as u8);
    }

    fn retransmit(&mut self, number: u64, flow: &FlowState<'_>, transmitter: &mut Transmitter) {
        let Some(cached) = self.history.cache.get(number) else { return };
        let bytes = symbol::unwrap(cached);
        // A bare copy is the cheapest answer, but only on the shared port, and it must not be fragmented. It must also
        // carry its own number, or a receiver that has lost step would take it for new media.
        if flow.config.path == PathKind::Shared
            && !self.id.is_announced()
            && bytes.len() + flow.config.header_bytes() <= flow.config.mtu
        {
            transmitter
                .retransmit(self.id.channel, Datagram { bytes, class: self.history.sent[number].class });
        } else {
            self.send_repair(Window::contiguous(number..number + 1), 1, transmitter);
        }
        self.history.sent[number].resent = Some(flow.transmission(transmitter.counter()));
    }

    /// Tells the receiver of each run of holes among `numbers` that was already there at `noticed`, unless it is filling.
    fn send_never_sent(
        &self,
        numbers: Range<u64>,
        noticed: Time,
        flow: &FlowState<'_>,
        transmitter: &mut Transmitter,
    ) {
        let lately = flow.now.before(gaps::reorder_wait(flow.path.latency));
        let holes = self.history.sent.range(numbers).filter(|&(number, sent)| {
            !sent.is_present() && sent.at <= noticed && !self.gaps.is_filling(&(number..number + 1), lately)
        });
        let mut holes = holes.map(|(number, _)| number).peekable();
        while let Some(first) = holes.next() {
            let mut end = first + 1;
            while holes.next_if_eq(&end).is_some() {
                end += 1;
            }
            transmitter.send_control(&self.gap(first..end, GapCause::NeverSent));
        }
    }

    fn gap(&self, numbers: Range<u64>, cause: GapCause) -> Chunk<'static> {
        let count = (numbers.end - numbers.start).try_into().unwrap_or(u16::MAX);
        Chunk::Gap { stream: self.id, first: numbers.start as u32, count, cause }
    }
}
