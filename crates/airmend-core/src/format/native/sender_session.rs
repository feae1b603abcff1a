//! A sender's side of the session: whom it has heard, and when it tells them its parameters.

use core::time::Duration;

use crate::time::{Time, ms};
use crate::wire::{Report, SessionParams};

/// How often the parameters are repeated while media flows. Unanswered, they are the hello.
const PARAMS_INTERVAL: Duration = ms(1000);

/// At a stream's start they are repeated after this long, and then after twice as long each time, up to the last. All
/// but the last come while the receiver still holds the first packets.
const FIRST_REPEAT: Duration = ms(4);
const LAST_REPEAT: Duration = ms(32);

/// Changed parameters also answer this many reports. Their loss would leave a receiver without NACKs for a second.
const CHANGE_REPEATS: u8 = 2;

/// The parameters go out each second while media flows, so an honest echo is younger than this.
const MAX_ECHO_AGE_MICROS: u32 = 8_000_000;

#[derive(Debug)]
pub(crate) struct SenderSession {
    pub id: u32,
    /// The session of the latest receiver to report or to say hello.
    heard: u32,
    last_sent: Option<(SessionParams, Time)>,
    owes_params: bool,
    change_repeats: u8,
    /// When the next quick repeat is due, and the wait after it.
    repeat: Option<(Time, Duration)>,
}

impl SenderSession {
    pub fn new(id: u32) -> Self {
        Self { id, heard: 0, last_sent: None, owes_params: false, change_repeats: 0, repeat: None }
    }

    /// Whether a report comes from a receiver that has our parameters. Its echo is then of our own clock.
    pub fn is_addressed_by(&self, report: &Report) -> bool {
        report.heard == self.id
    }

    /// Whether a report echoes a recent stamp of ours, which no recording can.
    pub fn is_fresh(&self, now: Time, report: &Report) -> bool {
        self.is_addressed_by(report) && now.stamp().wrapping_sub(report.echo) < MAX_ECHO_AGE_MICROS
    }

    pub fn on_report(&mut self, receiver_session: u32, needs_answer: bool) {
        self.heard = receiver_session;
        self.owes_params |= needs_answer || self.change_repeats > 0;
        self.change_repeats = self.change_repeats.saturating_sub(1);
    }

    /// The other agent learns that its key or version differs only from a packet of ours.
    pub fn on_mismatch(&mut self, now: Time) {
        self.owes_params |= self.is_repeat_due(now);
    }

    /// A stream has begun. One lost hello must not cost its first key frame.
    pub fn on_new_stream(&mut self, now: Time) {
        self.repeat = Some((now, FIRST_REPEAT));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.repeat.map(|(due, _)| due)
    }

    /// Whether a quick repeat is due. If so, the next is planned.
    pub fn poll_repeat(&mut self, now: Time) -> bool {
        let Some((_, wait)) = self.repeat.take_if(|(due, _)| *due <= now) else { return false };
        self.repeat = (wait <= LAST_REPEAT).then_some((now + wait, 2 * wait));
        true
    }

    pub fn owe_params(&mut self) {
        self.owes_params = true;
    }

    /// Whether the receiver has been told that frames may end without a probe.
    pub fn withholds_probes(&self) -> bool {
        self.last_sent.is_some_and(|(params, _)| params.withholds_probes)
    }

    pub fn owes_params(&self) -> bool {
        self.owes_params
    }

    /// The parameters, if the receivers should hear them now.
    pub fn poll_params(&mut self, now: Time, params: SessionParams) -> Option<SessionParams> {
        let params = SessionParams { heard: self.heard, ..params };
        let has_changed = self.last_sent.is_none_or(|(sent, _)| rules(&sent) != rules(&params));
        let has_drifted = self.last_sent.is_some_and(|(sent, _)| differ_much(&sent, &params));
        if !(self.owes_params || has_changed || has_drifted || self.is_repeat_due(now)) {
            return None;
        }
        if has_changed && !params.group {
            self.change_repeats = CHANGE_REPEATS;
        }
        self.owes_params = false;
        self.last_sent = Some((params, now));
        Some(params)
    }

    fn is_repeat_due(&self, now: Time) -> bool {
        self.last_sent.is_none_or(|(_, at)| now - at >= PARAMS_INTERVAL)
    }
}

/// What decides whether a receiver asks for repair, and how long it waits.
fn rules(params: &SessionParams) -> impl PartialEq + use<> {
    (params.latency, params.max_wait, params.video, params.nack_tries > 0)
}

/// Whether a change is worth a packet of its own. Smaller ones wait for the next repeat.
fn differ_much(old: &SessionParams, new: &SessionParams) -> bool {
    new.nack_tries / 2 >= old.nack_tries.max(1)
        || old.nack_delay.is_zero() != new.nack_delay.is_zero()
        || old.report_interval.as_millis().ilog2() != new.report_interval.as_millis().ilog2()
}
