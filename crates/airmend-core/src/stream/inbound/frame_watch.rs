//! Finds out, for each frame of a video that is delivered, whether it was on time, late or broken.

use alloc::collections::VecDeque;
use core::time::Duration;

use airmend_media::{Classifier, Content, Hints, Importance, Label, Rtp};

use super::context::Context;
use crate::incident::Cause;
use crate::time::{Time, ms};
use crate::watch::{Departure, Episodes, Fate, Judged};

/// An agent is heard each second. Frames that have waited for longer are judged by the time that we held them.
const LONGEST_WAIT: Duration = ms(2500);

/// The most frames and marks that wait.
const MAX_WAITING: usize = 512;

/// No frame is shown for longer. A longer gap is the camera's pause.
const LONGEST_INTERVAL: Duration = ms(500);

/// The weight of a frame in the mean number of packets, which so spans a key frame's interval.
const SIZE_GAIN: f32 = 1.0 / 32.0;

/// Why a packet is not delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Missing {
    Lost,
    NeverSent,
}

#[derive(Clone, Copy, Debug)]
struct Frame {
    /// One past its last number.
    end: u64,
    arrived: Time,
    delivered: Time,
    importance: Importance,
    damage: Option<Cause>,
    /// The frames before it of which nothing came, and why.
    skipped: Option<(u32, Cause)>,
}

impl Frame {
    /// It, and the frames that are missing before it.
    fn count(&self) -> u32 {
        1 + self.skipped.map_or(0, |(count, _)| count)
    }
}

/// The numbers before `end` had left by the first of these agent packets, and the others left after the last.
#[derive(Clone, Copy, Debug)]
struct Mark {
    end: u64,
    first: Departure,
    last: Departure,
}

#[derive(Debug)]
pub(crate) struct FrameWatch {
    classifier: Classifier,
    continuity_breaks: u64,
    packets_per_frame: f32,
    /// The packets that have been missing since the latest one.
    gap: Option<(u32, Cause)>,
    open: Option<Frame>,
    ended: VecDeque<Frame>,
    /// What has broken the references and, under intra refresh, for how many more frames.
    broken_by: Option<(Cause, Option<u32>)>,
    marks: VecDeque<Mark>,
    previous_mark: Option<Departure>,
    previous_due: Option<Time>,
    episodes: Episodes,
}

impl FrameWatch {
    pub fn new() -> Self {
        Self {
            classifier: Classifier::new(Hints::default()),
            continuity_breaks: 0,
            packets_per_frame: 0.0,
            gap: None,
            open: None,
            ended: VecDeque::new(),
            broken_by: None,
            marks: VecDeque::new(),
            previous_mark: None,
            previous_due: None,
            episodes: Episodes::default(),
        }
    }

    pub fn on_missing(&mut self, why: Missing, context: &mut Context) {
        let cause = match why {
            Missing::Lost => Cause::Loss,
            Missing::NeverSent if context.nack.params.sheds => Cause::Queue,
            Missing::NeverSent => Cause::BeforeSender,
        };
        context.accounting.stats.missing += u64::from(cause == Cause::BeforeSender);
        let (count, _) = self.gap.get_or_insert((0, cause));
        *count = count.saturating_add(1);
    }

    /// `arrived` is when this packet or a later one left the link.
    pub fn on_delivered(&mut self, number: u64, bytes: &[u8], arrived: Time, context: &mut Context) {
        let label = self.classify(bytes, context);
        let gap = self.gap.take();
        if self.classifier.content() != Content::Video || !self.classifier.has_frames() {
            return;
        }
        let delivered = context.now;
        let mut next = Frame {
            end: number + 1,
            arrived,
            delivered,
            importance: label.importance,
            damage: None,
            skipped: None,
        };
        match (gap, &mut self.open) {
            (None, _) => {}
            // A sender sheds whole frames.
            (Some((count, Cause::Queue)), _) => {
                next.skipped = Some((self.frames_in(count).max(1), Cause::Queue))
            }
            (Some((count, cause)), Some(open)) => {
                open.damage = Some(cause);
                next.skipped = Some((self.frames_in(count).saturating_sub(1), cause));
            }
            (Some((count, cause)), None) => {
                next.damage = Some(cause);
                next.skipped = Some((self.frames_in(count), cause));
            }
        }
        next.skipped.take_if(|(count, _)| *count == 0);
        if label.starts_frame || next.skipped.is_some() {
            self.end_frame(context);
        }
        let open = self.open.get_or_insert(next);
        *open = Frame { damage: open.damage, skipped: open.skipped, ..next };
        if label.ends_frame {
            self.end_frame(context);
        }
    }

    /// An agent packet has come while the stream's numbers ended at `end`. Those before `released` have had their turn.
    pub fn on_departure(&mut self, departure: Departure, end: u64, released: u64, context: &mut Context) {
        if self.classifier.content() != Content::Video {
            return;
        }
        let is_full = self.marks.len() == MAX_WAITING;
        match self.marks.back_mut() {
            Some(mark) if mark.end == end => mark.last = departure,
            _ if is_full => {}
            _ => self.marks.push_back(Mark { end, first: departure, last: departure }),
        }
        while !context.watch.is_in_doubt()
            && let Some(&mark) = self.marks.front().filter(|mark| mark.end <= released)
        {
            self.marks.pop_front();
            self.judge_up_to(&mark, context);
        }
    }

    /// The stream is over, so nothing more will be known.
    pub fn finish(&mut self, context: &mut Context) {
        while let Some(frame) = self.ended.pop_front() {
            self.judge_alone(&frame, context);
        }
        self.episodes.end_freeze(&mut context.watch.incidents);
    }

    fn classify(&mut self, bytes: &[u8], context: &mut Context) -> Label {
        let now = context.now - Time::ZERO;
        let mean = &mut self.packets_per_frame;
        let on_frame = |frame: airmend_media::FrameSummary| {
            *mean += (frame.packets as f32 - *mean) * if *mean == 0.0 { 1.0 } else { SIZE_GAIN };
        };
        let label = match Rtp::parse(bytes) {
            Some(rtp) => self.classifier.on_rtp(now, &rtp, on_frame),
            None => self.classifier.on_datagram(now, bytes, on_frame),
        };
        // MPEG-TS has no numbers until the sender gives it some, so only its own counters show what it lacked by then.
        let breaks = self.classifier.continuity_breaks().unwrap_or(0);
        if core::mem::replace(&mut self.continuity_breaks, breaks) < breaks && self.gap.is_none() {
            context.accounting.stats.missing += 1;
            self.gap = Some((1, Cause::BeforeSender));
        }
        label
    }

    fn frames_in(&self, packets: u32) -> u32 {
        (packets as f32 / self.packets_per_frame.max(1.0) + 0.5) as u32
    }

    /// Ends the open frame, and passes damage on to the frames that depend on it.
    fn end_frame(&mut self, context: &mut Context) {
        let Some(mut frame) = self.open.take() else { return };
        // A sweep of intra refresh must start after the damage, and then run to its end.
        let healing = self.classifier.structure().refresh_period().map(|period| period * 3 / 2);
        if let Some((_, cause)) = frame.skipped.filter(|&(_, cause)| cause != Cause::Queue) {
            self.broken_by = Some((cause, healing));
        }
        match (frame.damage, frame.importance) {
            (None, Importance::Key) => self.broken_by = None,
            (Some(cause), Importance::Key | Importance::Reference) => self.broken_by = Some((cause, healing)),
            _ => {}
        }
        frame.damage = frame.damage.or(self.broken_by.map(|(cause, _)| cause));
        self.broken_by.take_if(|(_, frames_left)| {
            *frames_left = frames_left.map(|left| left.saturating_sub(1));
            *frames_left == Some(0)
        });
        self.ended.push_back(frame);

        let oldest = self.ended[0];
        if self.ended.len() > MAX_WAITING
            || self.marks.is_empty() && context.now - oldest.delivered > LONGEST_WAIT
        {
            self.ended.pop_front();
            self.judge_alone(&oldest, context);
        }
    }

    /// Judges the frames before a mark. They are taken to have left evenly since the mark before it.
    fn judge_up_to(&mut self, mark: &Mark, context: &mut Context) {
        let (from, to) = (self.previous_mark.replace(mark.last), mark.first);
        let frames = self.ended.partition_point(|frame| frame.end <= mark.end);
        let mut left: u32 = self.ended.range(..frames).map(Frame::count).fold(0, u32::saturating_add);
        let step = from.map_or(Duration::ZERO, |from| (to.at - from.at) / left.max(1));
        let silence = context.watch.latest_silence.filter(|silence| {
            from.is_some_and(|from| from.at < silence.end()) && silence.start < to.at + to.queued
        });
        // A camera's uneven pace must not pass for delay, so the link is blamed for no more than it has shown.
        let most_queued = from.map_or(to.queued, |from| from.queued.max(to.queued))
            + silence.map_or(Duration::ZERO, |silence| silence.duration);
        for _ in 0..frames {
            let Some(frame) = self.ended.pop_front() else { break };
            left = left.saturating_sub(frame.count());
            let sent = to.at.before(step * left).clamp(frame.arrived.before(most_queued), frame.arrived);
            self.judge(&frame, sent, step, context);
        }
    }

    fn judge_alone(&mut self, frame: &Frame, context: &mut Context) {
        let step = self.previous_due.map_or(Duration::ZERO, |due| frame.arrived + context.latency - due)
            / frame.count();
        self.judge(frame, frame.arrived, step, context);
    }

    /// `step` is the time between the frames that are missing before it.
    fn judge(&mut self, frame: &Frame, sent: Time, step: Duration, context: &mut Context) {
        let latency = context.latency;
        let queued = frame.arrived - sent;
        for age in (0..frame.count().min(MAX_WAITING as u32)).rev() {
            let sent = sent.before(step * age);
            let silence = context
                .watch
                .latest_silence
                .filter(|silence| silence.start < frame.delivered && sent < silence.end());
            let on_link = if queued > latency / 2 { Cause::Queue } else { Cause::Loss };
            let on_link = silence.map_or(on_link, |silence| silence.cause);
            let damage = if age == 0 { frame.damage } else { frame.skipped.map(|(_, cause)| cause) };
            let fate = match damage {
                Some(Cause::Loss) => Fate::Broken(on_link),
                Some(Cause::Queue) if silence.is_some() => Fate::Broken(on_link),
                Some(cause) => Fate::Broken(cause),
                None if frame.delivered - sent > latency => Fate::Late(on_link),
                None => Fate::OnTime,
            };
            let due = sent + latency;
            let interval =
                self.previous_due.replace(due).map_or(step, |previous| due - previous).min(LONGEST_INTERVAL);
            let judged = Judged {
                fate,
                due,
                interval,
                arrived: frame.arrived,
                queued,
                was_in_silence: silence.is_some(),
            };
            self.episodes.add(&judged, &mut context.accounting.stats, &mut context.watch.incidents);
        }
    }
}
