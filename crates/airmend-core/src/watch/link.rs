//! Follows the sender's clock, and tells a silent link from a camera that pauses.

use core::time::Duration;

use super::pause::PauseFinder;
use crate::incident::{Cause, Incident, IncidentKind, IncidentLog};
use crate::time::{Time, ms};

/// A shorter silence is not worth telling. The sender vouches for its camera's pauses from three quarters of this on.
const SHORTEST_SILENCE: Duration = ms(200);

/// By then a backlog has begun to come, or word of what is missing.
const EVIDENCE_TIME: Duration = ms(100);

/// Fewer packets than this may be one frame, or one short run of loss.
const LEAST_EVIDENCE: f64 = 4.0;

/// The shortest transit may grow by this share of the time that passes, which is above any drift between two clocks.
const CREEP: u32 = 1000;

/// When an agent packet left, as the time at which it would have come over an idle link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Departure {
    pub at: Time,
    pub queued: Duration,
}

/// The media packets that have been heard of, and those of them that came by themselves.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub known: u64,
    pub crossed: u64,
}

/// A pause in the arrivals, until it is known whose it was.
#[derive(Clone, Copy, Debug)]
struct Suspect {
    start: Time,
    end: Time,
    counts: Counts,
}

#[derive(Debug, Default)]
pub(crate) struct LinkWatch {
    pub counts: Counts,
    pub incidents: IncidentLog,
    pub latest_silence: Option<Incident>,
    /// The arrival stamp less the departure stamp of a packet that meets no queue, and when that was set.
    base_transit: Option<(u32, Time)>,
    pauses: PauseFinder,
    suspect: Option<Suspect>,
    /// Packets a second, and the time and the count at which the next measurement of that began.
    packet_rate: f64,
    measured_from: (Time, u64),
}

impl LinkWatch {
    /// For a sender, the shortest pause of its camera that a receiver could take for a silence.
    pub const SHORTEST_PAUSE: Duration = ms(150);

    /// Whether a pause is long enough, at this many packets a second, for a receiver to weigh it.
    pub fn could_mislead(pause: Duration, packet_rate: f64) -> bool {
        pause.as_secs_f64() * packet_rate >= LEAST_EVIDENCE
    }

    /// Takes note of any packet from the link, before it is counted.
    pub fn on_arrival(&mut self, now: Time) {
        let (since, known) = self.measured_from;
        if let Some(pause) = self.pauses.on_packet(now, SHORTEST_SILENCE) {
            self.suspect = Some(Suspect { start: now.before(pause), end: now, counts: self.counts });
        } else if self.suspect.is_none() && now - since >= ms(1000) {
            self.packet_rate = (self.counts.known - known) as f64 / (now - since).as_secs_f64();
            self.measured_from = (now, self.counts.known);
        }
    }

    /// A new sender has a clock of its own, and the pause before it was no fault of the link.
    pub fn on_new_sender(&mut self) {
        (self.base_transit, self.suspect) = (None, None);
    }

    /// Takes an agent packet's stamp, once the streams have heard what that packet says.
    pub fn on_stamp(&mut self, now: Time, stamp: u32, camera_has_paused: bool) -> Departure {
        let transit = now.stamp().wrapping_sub(stamp);
        let (base, set_at) = self.base_transit.unwrap_or((transit, now));
        let excess = Duration::from_micros((transit.wrapping_sub(base) as i32).max(0) as u64);
        let queued = excess.saturating_sub((now - set_at) / CREEP);
        self.base_transit = Some((transit.wrapping_sub(queued.as_micros() as u32), now));

        let departure = Departure { at: now.before(queued), queued };
        if let Some(suspect) = self.suspect.take() {
            match self.cause_of(&suspect, departure, camera_has_paused) {
                Some(cause) => {
                    let duration = suspect.end - suspect.start;
                    let silence = Incident::new(IncidentKind::Silence, cause, suspect.start, duration);
                    self.incidents.add(*self.latest_silence.insert(silence));
                }
                None if !camera_has_paused && departure.at - suspect.end < EVIDENCE_TIME => {
                    self.suspect = Some(suspect)
                }
                None => {}
            }
            self.measured_from = (now, self.counts.known);
        }
        departure
    }

    /// Whether a pause has yet to be explained, and so the frames behind it too.
    pub fn is_in_doubt(&self) -> bool {
        self.suspect.is_some()
    }

    /// Nothing unless the camera is seen to have gone on through the pause.
    fn cause_of(&self, suspect: &Suspect, departure: Departure, camera_has_paused: bool) -> Option<Cause> {
        let pause = suspect.end - suspect.start;
        if departure.at < suspect.start + pause / 2 {
            return Some(Cause::Stall);
        }
        let known = (self.counts.known - suspect.counts.known) as f64;
        let crossed = (self.counts.crossed - suspect.counts.crossed) as f64;
        let sent_meanwhile = known - self.packet_rate * (departure.at - suspect.end).as_secs_f64();
        let evidence = (self.packet_rate * pause.as_secs_f64() / 2.0).max(LEAST_EVIDENCE);
        if camera_has_paused || sent_meanwhile < evidence {
            None
        } else if known - crossed > sent_meanwhile / 2.0 {
            Some(Cause::Outage)
        } else {
            Some(Cause::Stall)
        }
    }
}
