//! Chooses the path for each packet, and *reinjects* on another what its own path will not bring in time.
//!
//! A further path must never make things worse, so it is used in two ways. Any may carry a *spare* copy of what the
//! primary has too, which the receiver uses if it fits and otherwise forgets. Only one that has shown itself *dependable*
//! carries packets in the primary's place, and has the receiver wait for them.
//!
//! When the primary falls silent, its packets are copied at the last moment at which that still saves them. So a short
//! silence costs nothing.

use core::ops::Range;
use core::time::Duration;

use arrayvec::ArrayVec;

use super::subflow::Subflow;
use super::window::{SendWindow, Unacked};
use crate::io::{PathId, PathRole};
use crate::link::model::Pooled;
use crate::time::{Time, earliest, ms};

/// The share of the budget that a packet may spend in a queue before a backup is used: while all has gone well, and soon
/// after a failure. The rest is kept for a reinjection.
const SHARE_IF_SOUND: f32 = 0.75;
const SHARE_IF_FAILING: f32 = 0.4;
const FAILURE_MEMORY: Duration = ms(2000);

/// Repair is about a packet that has used up some of the budget already. It is taken to have this share left.
const SHARE_FOR_REPAIR: f32 = 0.6;

/// Reinjection aims this share of the budget ahead of the deadline, since forecasts err.
const MARGIN: f32 = 0.15;

/// A queue that has yet to drain is taken to need this much longer than its rate says. Rates fall faster than they are
/// measured.
const DOUBT: f32 = 0.5;

/// Scans and roams end within this time. So the receiver is told to wait that long for what a path holds, and however
/// long the budget is, no packet stays on a silent path for longer.
const LONGEST_STALL: Duration = ms(500);

/// What is due within this time is done now.
const GRANULARITY: Duration = ms(1);

/// Reinjection fills another path's queue no deeper than this, and so can stop soon if the silence ends.
const REINJECTION_QUEUE: Duration = ms(8);

/// A dependable path loses at most this share. A packet and its one reinjection are then both lost once in a thousand.
const DEPENDABLE_LOSS: f64 = 0.03;

/// A poor path loses more than this share, or carries less than this share of the stream.
const POOR_LOSS: f64 = 0.12;
const POOR_RATE: f64 = 0.3;

/// A primary that is passed over still gets copies, this many at a time. A pair shows its rate.
const SAMPLE_PACKETS: u64 = 2;

/// What a scheduler sends by.
pub(super) trait Carrier {
    /// Sends a copy of a packet on a path.
    fn carry(&mut self, now: Time, path: &mut Subflow, number: u64, is_spare: bool, window: &mut SendWindow);
}

#[derive(Debug)]
pub(super) struct Scheduler {
    /// The primary comes first.
    pub paths: ArrayVec<Subflow, { PathId::LIMIT }>,
    pub window: SendWindow,
    pub latency: Duration,
    /// The IP bytes a second that the paths must carry between them to be of use. Zero if the stream adapts to them.
    pub needed_rate: f64,
    /// The IP bytes that a packet has beside its payload.
    overhead: usize,
    /// The latest time that a packet needed a backup or a reinjection.
    failed_at: Option<Time>,
    review_at: Option<Time>,
}

impl Scheduler {
    pub fn new(further: &[PathRole], latency: Duration, overhead: usize) -> Self {
        let roles = [None].into_iter().chain(further.iter().copied().map(Some));
        let paths = PathId::all().zip(roles).map(|(id, role)| Subflow::new(id, role)).collect();
        Self {
            paths,
            window: SendWindow::new(),
            latency,
            needed_rate: 0.0,
            overhead,
            failed_at: None,
            review_at: None,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.review_at
    }

    /// Whether any further path could be of use.
    pub fn has_choice(&self, now: Time) -> bool {
        self.paths[1..]
            .iter()
            .any(|path| path.is_up(now) && (path.role == Some(PathRole::Copy) || !self.is_useless(now, path)))
    }

    /// Sends a new packet.
    pub fn place(&mut self, now: Time, number: u64, carrier: &mut impl Carrier) {
        let ip_bytes = self.ip_bytes(&self.window.packets[number]);
        let copies =
            self.paths.iter().any(|path| path.role == Some(PathRole::Copy) && self.may_send_on(now, path));
        let chosen =
            if copies && !self.is_primary_down(now) { PathId::PRIMARY } else { self.choose(now, ip_bytes) };
        self.send(now, number, chosen, false, carrier);

        let primary = &self.paths[0];
        if chosen == PathId::PRIMARY {
            if primary.is_stalled && !copies {
                self.reinject(now, number, carrier);
            }
        } else if self.paths[chosen.index()].role == Some(PathRole::Backup) {
            self.failed_at = Some(now);
            if !primary.is_stalled && primary.packets_in_flight() < SAMPLE_PACKETS {
                self.send(now, number, PathId::PRIMARY, true, carrier);
            }
        }
        for id in PathId::all().take(self.paths.len()).filter(|&id| copies && id != chosen) {
            let path = &self.paths[id.index()];
            // A copy that would queue for longer than the budget only keeps later ones from being in time.
            let has_room = path.drained_at() <= now + self.latency;
            if path.role == Some(PathRole::Copy) && self.may_send_on(now, path) && has_room {
                let is_in_time = path.arrival(now, ip_bytes) <= now + self.latency / 2;
                self.send(now, number, id, !(is_in_time && self.is_dependable(now, path)), carrier);
            }
        }
        if self.paths[chosen.index()].silence(now).is_some() && !self.paths[chosen.index()].is_stalled {
            self.review_now(now);
        }
    }

    /// Has the next poll look at all that is in flight.
    pub fn review_now(&mut self, now: Time) {
        self.review_at = Some(now);
    }

    /// Reinjects what is lost, will be late, or has been on a silent path for as long as it can be.
    pub fn review(&mut self, now: Time, carrier: &mut impl Carrier) {
        self.window.trim(0, now.before(2 * self.latency + LONGEST_STALL));
        self.forecast(now);
        let stranded_at = self.reinject_stranded_at(now);
        let mut resume_at = stranded_at.filter(|&at| at > now + GRANULARITY);
        for number in self.worth_sending(now) {
            let packet = &self.window.packets[number];
            if is_stranded(packet) {
                let queue_end = self.alternative(now, packet, 0).map(|(path, _)| path.drained_at());
                let is_full = |&end: &Time| end > now + REINJECTION_QUEUE && !self.paths[0].is_stalled;
                resume_at =
                    resume_at.or(queue_end.filter(is_full).map(|end| end.before(REINJECTION_QUEUE / 2)));
                if resume_at.is_some() {
                    continue;
                }
            }
            let aim = self.due(packet).before(self.latency.mul_f32(MARGIN));
            if !packet.has_arrived && packet.expected.is_none_or(|expected| expected > aim) {
                self.reinject(now, number, carrier);
            }
        }
        if stranded_at.is_some() && resume_at.is_none() {
            for path in self.paths.iter_mut().filter(|path| path.silence(now).is_some()) {
                path.is_stalled = true;
            }
        }
        let overdue = self.paths.iter().map(|path| path.overdue_at().filter(|&at| at > now));
        self.review_at = earliest(overdue.chain([resume_at])).filter(|_| self.window.packets.len() > 0);
    }

    /// What the paths can do together. A further one counts if `is_counted` picks it, and it is dependable or has yet to
    /// be tried. Nothing if none is picked.
    pub fn pooled(&self, now: Time, is_counted: impl Fn(&Subflow) -> bool) -> Option<Pooled> {
        let is_untried = |path: &Subflow| {
            path.is_sound(now, DEPENDABLE_LOSS) && !path.is_measured() && !self.is_useless(now, path)
        };
        let further = || {
            let open = self.paths[1..].iter().filter(|path| self.may_send_on(now, path) && is_counted(path));
            open.filter(|path| self.is_dependable(now, path) || is_untried(path))
        };
        self.paths[1..].iter().any(&is_counted).then_some(())?;
        let paths = || {
            further().chain(
                self.paths[..1].iter().filter(|primary| !primary.is_stalled || further().next().is_none()),
            )
        };
        let total = |rate: fn(&Subflow, Time) -> f64| {
            let with_role =
                |is_copy| paths().filter(move |path| (path.role == Some(PathRole::Copy)) == is_copy);
            with_role(true)
                .map(|path| rate(path, now))
                .fold(with_role(false).map(|path| rate(path, now)).sum(), f64::max)
        };
        let arrival = paths().map(|path| path.drained_at().max(now) + path.one_way()).min()?;
        Some(Pooled {
            delivery_rate: total(Subflow::rate),
            sustained_rate: total(Subflow::sustained_rate),
            cross_delay: paths().map(Subflow::cross_delay).min()?,
            drained_at: arrival.before(self.paths[0].one_way()),
        })
    }

    /// The numbers that a further copy could still be of use for.
    fn worth_sending(&self, now: Time) -> Range<u64> {
        let packets = &self.window.packets;
        packets.partition_point(|packet| now - packet.sent > 2 * self.latency)..packets.end()
    }

    fn ip_bytes(&self, packet: &Unacked) -> usize {
        packet.bytes.len() + self.overhead
    }

    /// When a packet must have arrived.
    fn due(&self, packet: &Unacked) -> Time {
        let budget = if packet.is_repair { self.latency.mul_f32(SHARE_FOR_REPAIR) } else { self.latency };
        packet.sent + budget + self.paths[0].one_way()
    }

    /// Whether the stream now lives on the further paths, so that they cannot make it worse.
    fn is_primary_down(&self, now: Time) -> bool {
        let primary = &self.paths[0];
        !primary.is_up(now) && primary.silence(now).is_some() && !primary.may_bring_bare(now)
    }

    /// Whether a further path is too lossy or too slow to save a frame. Trains of pings then show when that has passed.
    pub fn is_poor(&self, now: Time, path: &Subflow) -> bool {
        path.loss() > POOR_LOSS || path.rate(now) < POOR_RATE * self.needed_rate
    }

    /// Whether a further path would only get in the way of the primary's own repair.
    fn is_useless(&self, now: Time, path: &Subflow) -> bool {
        let is_too_long = path.one_way() > self.latency + self.paths[0].one_way();
        path.role.is_some() && (is_too_long || self.is_poor(now, path)) && !self.is_primary_down(now)
    }

    /// A further path must have proved itself. And a packet without an envelope has no number to be merged by, so nothing
    /// may overtake it.
    fn may_send_on(&self, now: Time, path: &Subflow) -> bool {
        path.role.is_none() || path.is_up(now) && !self.paths[0].may_bring_bare(now)
    }

    /// Whether a further path may carry packets in the primary's place. If all paths together are too slow for the stream,
    /// overtaking the primary's queue would lose the frames in it and save none. If the primary alone is too slow, a path
    /// that has lately stalled is still better than none.
    fn is_dependable(&self, now: Time, path: &Subflow) -> bool {
        let total_rate =
            || self.paths.iter().filter(|path| path.is_measured()).map(|path| path.rate(now)).sum::<f64>();
        let is_needed = || {
            let primary = &self.paths[0];
            path.role == Some(PathRole::Share)
                && primary.is_measured()
                && primary.sustained_rate(now) < self.needed_rate
        };
        self.is_primary_down(now)
            || (path.is_sound(now, DEPENDABLE_LOSS) || is_needed())
                && path.is_measured()
                && !self.is_useless(now, path)
                && total_rate() >= self.needed_rate
    }

    /// The paths that could take this many bytes now, each with their arrival.
    fn offers(&self, now: Time, ip_bytes: usize) -> impl Iterator<Item = (&Subflow, Time)> {
        let open = self.paths.iter().filter(move |path| !path.is_stalled && self.may_send_on(now, path));
        open.map(move |path| (path, path.arrival(now, ip_bytes)))
    }

    /// The path for a new packet.
    fn choose(&self, now: Time, ip_bytes: usize) -> PathId {
        let primary = &self.paths[0];
        let is_down = self.is_primary_down(now);
        if primary.silence(now).is_some() && !is_down && !primary.loses_heavily() {
            return PathId::PRIMARY;
        }
        let is_failing = self.failed_at.is_some_and(|failed| now - failed < FAILURE_MEMORY);
        let share = if is_failing { SHARE_IF_FAILING } else { SHARE_IF_SOUND };
        let in_time = now + self.latency.mul_f32(share) + primary.one_way();
        let offers = self
            .offers(now, ip_bytes)
            .filter(|(path, _)| path.role.is_none() || self.is_dependable(now, path));
        let best = offers.min_by_key(|&(path, arrival)| {
            let is_shunned = path.role.is_none() && path.loses_heavily();
            let is_preferred =
                matches!(path.role, None | Some(PathRole::Share)) && arrival <= in_time && !is_shunned;
            (
                path.role.is_none() && is_down,
                !is_preferred,
                if is_shunned { arrival + self.latency } else { arrival },
            )
        });
        best.map_or(PathId::PRIMARY, |(path, _)| path.id)
    }

    /// The best path for a further copy of a packet, behind `ip_bytes` in all, and its arrival there.
    fn alternative(&self, now: Time, packet: &Unacked, ip_bytes: usize) -> Option<(&Subflow, Time)> {
        let offers = self
            .offers(now, ip_bytes)
            .filter(|(path, _)| !packet.carried_by.has(path.id) && !self.is_useless(now, path));
        offers.min_by_key(|&(path, arrival)| (path.role.is_some() && !self.is_dependable(now, path), arrival))
    }

    fn send(&mut self, now: Time, number: u64, id: PathId, is_spare: bool, carrier: &mut impl Carrier) {
        let path = &mut self.paths[id.index()];
        carrier.carry(now, path, number, is_spare, &mut self.window);
        self.review_at = earliest([self.review_at, path.overdue_at().filter(|&at| at > now)]);
    }

    /// Sends a further copy of a packet, if that would help.
    fn reinject(&mut self, now: Time, number: u64, carrier: &mut impl Carrier) {
        let packet = &self.window.packets[number];
        let has_had_primary = packet.sent_on.has(PathId::PRIMARY) && !self.is_primary_down(now);
        let Some((path, arrival)) = self.alternative(now, packet, self.ip_bytes(packet)) else {
            if !packet.sent_on.has(PathId::PRIMARY) && packet.expected.is_none() {
                self.send(now, number, PathId::PRIMARY, false, carrier);
            }
            return;
        };
        // By then the receiver has most likely stopped waiting, and a copy would only add to an overload.
        let is_in_time = arrival < packet.sent + self.latency * 5 / 4 + self.paths[0].one_way();
        // Paths that share the stream have queues of about one length. Copies for small gains would keep them both full.
        let is_shared = |id: PathId| self.paths[id.index()].role == Some(PathRole::Share);
        let shares = is_shared(path.id) || PathId::all().any(|id| packet.carried_by.has(id) && is_shared(id));
        let least_gain = if shares { self.latency / 2 } else { Duration::ZERO };
        let helps = match packet.expected {
            Some(expected) => is_in_time && with_doubt(now, path, arrival) + least_gain < expected,
            None => true,
        };
        if helps {
            let (id, is_spare) = (path.id, has_had_primary && path.role.is_some());
            if !packet.carried_by.is_empty() {
                self.failed_at = Some(now);
            }
            self.send(now, number, id, is_spare, carrier);
        }
    }

    /// Works out when each packet's first copy will arrive.
    fn forecast(&mut self, now: Time) {
        let packets = &mut self.window.packets;
        for number in packets.clip(0..u64::MAX) {
            packets[number].expected = None;
        }
        for path in self.paths.iter().filter(|path| path.silence(now).is_none()) {
            for (number, arrival) in path.forecast(now) {
                if let Some(packet) = number.and_then(|number| packets.get_mut(number)) {
                    packet.expected = earliest([packet.expected, Some(with_doubt(now, path, arrival))]);
                }
            }
        }
    }

    /// When the packets on silent paths must move. Nothing if there are none, or they cannot.
    fn reinject_stranded_at(&self, now: Time) -> Option<Time> {
        let packets = self.window.packets.range(self.worth_sending(now)).map(|(_, packet)| packet);
        let mut ip_bytes = 0;
        earliest(packets.filter(|packet| is_stranded(packet)).map(|packet| {
            ip_bytes += self.ip_bytes(packet);
            // Only bytes on further paths cost anything.
            if !packet.sent_on.has(PathId::PRIMARY) || self.paths[0].is_stalled {
                return Some(now);
            }
            let (_, arrival) = self.alternative(now, packet, ip_bytes)?;
            let latest = self.due(packet).before(arrival - now + self.latency.mul_f32(MARGIN));
            Some(latest.min(packet.sent + LONGEST_STALL))
        }))
    }
}

fn with_doubt(now: Time, path: &Subflow, arrival: Time) -> Time {
    arrival + (arrival - (now + path.one_way())).mul_f32(DOUBT)
}

/// Whether only silent paths have it.
fn is_stranded(packet: &Unacked) -> bool {
    !packet.has_arrived && packet.expected.is_none() && !packet.carried_by.is_empty()
}
