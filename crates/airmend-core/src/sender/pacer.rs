//! Holds media packets for the options that change them: marking, pacing, and the schemes that drop frames.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::FrameType;

use super::queued::{self, QueuedPacket, SpareBuffers};
use crate::config::{Marks, SenderConfig};
use crate::link::model::PathEstimate;
use crate::model::{VideoShape, tcp_friendly_rate};
use crate::policy::{self, FrameBudget, FrameDropper, FramePlan};
use crate::stream::outbound::history::MediaPacket;
use crate::time::{Time, earliest, is_due, ms};

/// How long a frame dropper's input is gathered, if nothing says that it has ended.
#[derive(Clone, Copy)]
struct Gathering {
    /// A pause this long ends it.
    pause: Duration,
    longest: Duration,
}

/// A frame leaves a camera in one burst, and lasts 40 ms at 25 frames a second.
const ONE_FRAME: Gathering = Gathering { pause: ms(3), longest: ms(40) };
const ONE_GOP: Gathering = Gathering { pause: ms(300), longest: ms(4000) };

/// A buffered group of pictures leaves at no more than this many times the stream's own rate.
const CATCH_UP: f64 = 8.0;

#[derive(Debug)]
pub(super) struct Pacer {
    marks: Marks,
    paces: bool,
    dropper: Option<Box<dyn FrameDropper>>,
    queue: VecDeque<QueuedPacket>,
    queued_bytes: usize,
    /// This many packets at the front have been decided on.
    decided: usize,
    spare: SpareBuffers,
    frames: Vec<FramePlan>,
    /// When pacing lets the next one go.
    next_send: Time,
    gop_started: Option<Time>,
    /// How long the group of pictures before that took.
    gop_duration: Option<Duration>,
}

/// The bytes a second that TCP would send, or infinity if nothing is lost to congestion.
fn friendly_rate(path: &PathEstimate) -> f64 {
    match path.round_trip {
        Some(round_trip) if path.congestion_loss > 1e-3 && path.packet_rate > 0.0 => {
            let packet_bytes = path.byte_rate / path.packet_rate;
            tcp_friendly_rate(packet_bytes, (round_trip + path.queue_delay).max(ms(1)), path.congestion_loss)
        }
        _ => f64::INFINITY,
    }
}

impl Pacer {
    pub fn new(config: &SenderConfig) -> Self {
        Self {
            marks: config.marks,
            paces: config.pace,
            dropper: policy::frame_dropper(config.policy),
            queue: VecDeque::new(),
            queued_bytes: 0,
            decided: 0,
            spare: SpareBuffers::default(),
            frames: Vec::new(),
            next_send: Time::ZERO,
            gop_started: None,
            gop_duration: None,
        }
    }

    /// `video` is the shape of the packet's stream, if that is the flow's video.
    pub fn push(&mut self, packet: &MediaPacket<'_>, video: Option<&VideoShape>, path: &PathEstimate) {
        let label = packet.label;
        if let Some(video) = video.filter(|_| label.starts_frame) {
            let starts_gop = label.likely_kind() == FrameType::I;
            if starts_gop {
                self.gop_duration = self.gop_started.map(|started| packet.at - started);
                self.gop_started = Some(packet.at);
            }
            if starts_gop || !self.buffers_gop() {
                self.decide(video, path);
            }
        }

        let mut queued = self.spare.copy(packet);
        queued.class = self.marks.class_for(queued.class, label.importance);
        queued.is_video = video.is_some();
        self.queued_bytes += queued.bytes().len();
        self.queue.push_back(queued);

        let is_only_undecided = self.decided + 1 == self.queue.len();
        match video {
            _ if self.dropper.is_none() => self.decided = self.queue.len(),
            None if is_only_undecided => self.decided = self.queue.len(),
            Some(video) if label.ends_frame && !self.buffers_gop() => self.decide(video, path),
            _ => {}
        }
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        earliest([self.release_at(latency), self.decide_at()])
    }

    /// The next packet whose turn has come, to be sent or shed. Give it back with [`recycle`](Self::recycle).
    pub fn pop(&mut self, now: Time, video: &VideoShape, path: &PathEstimate) -> Option<QueuedPacket> {
        if is_due(self.decide_at(), now) {
            self.decide(video, path);
        }
        if !is_due(self.release_at(path.latency), now) {
            return None;
        }
        let packet = self.queue.pop_front()?;
        self.decided -= 1;
        self.queued_bytes -= packet.bytes().len();

        // Its repair follows it, and takes its share of the rate too.
        let packets = if packet.is_shed { 0 } else { 1 + usize::from(packet.closes_block.unwrap_or(0)) };
        let seconds = (packets * packet.bytes().len()) as f64 / self.rate(path);
        let spacing = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        self.next_send = (self.next_send.max(now.before(ms(1))) + spacing).min(now + path.latency);
        Some(packet)
    }

    pub fn recycle(&mut self, packet: QueuedPacket) {
        self.spare.recycle(packet);
    }

    /// Lets everything go from now on.
    pub fn open(&mut self) {
        self.decided = self.queue.len();
        self.next_send = Time::ZERO;
        self.paces = false;
        self.dropper = None;
    }

    /// The most bytes a second that may leave. It may be infinite.
    fn rate(&self, path: &PathEstimate) -> f64 {
        let paced = self.paces.then(|| friendly_rate(path));
        let catching_up = self.buffers_gop().then_some(CATCH_UP * path.byte_rate);
        paced.into_iter().chain(catching_up).filter(|&rate| rate > 0.0).fold(f64::INFINITY, f64::min)
    }

    fn buffers_gop(&self) -> bool {
        self.dropper.as_ref().is_some_and(|dropper| dropper.buffers_gop())
    }

    fn is_overfull(&self) -> bool {
        queued::is_overfull(self.queue.len(), self.queued_bytes)
    }

    /// When the first packet may leave. Pacing holds none for more than the latency budget.
    fn release_at(&self, latency: Duration) -> Option<Time> {
        let first = self.queue.front().filter(|_| self.decided > 0)?;
        if self.is_overfull() {
            return Some(Time::ZERO);
        }
        let longest = if self.buffers_gop() { ONE_GOP.longest + latency } else { latency };
        Some(self.next_send.min(first.arrived + longest))
    }

    fn decide_at(&self) -> Option<Time> {
        let oldest = self.queue.get(self.decided)?;
        let newest = self.queue.back()?;
        if self.is_overfull() {
            return Some(Time::ZERO);
        }
        let gathering = if self.buffers_gop() { ONE_GOP } else { ONE_FRAME };
        Some((newest.arrived + gathering.pause).min(oldest.arrived + gathering.longest))
    }

    /// Has the dropper decide on all frames that wait.
    fn decide(&mut self, video: &VideoShape, path: &PathEstimate) {
        let first = core::mem::replace(&mut self.decided, self.queue.len());
        let Some(dropper) = &mut self.dropper else { return };
        self.frames.clear();
        for packet in self.queue.range(first..).filter(|packet| packet.is_video) {
            let kind = packet.label.likely_kind();
            match self.frames.last_mut() {
                Some(frame) if !packet.label.starts_frame => {
                    frame.kind = kind;
                    frame.packets += 1;
                }
                _ => self.frames.push(FramePlan { kind, packets: 1, is_kept: true, repair: None }),
            }
        }

        // Until a group has been timed, assume 30 frames a second.
        let seconds =
            self.gop_duration.map_or(f64::from(video.gop) / 30.0, |span| span.as_secs_f64().max(0.03));
        let packet_bytes = (path.byte_rate / path.packet_rate).max(1.0);
        let gop_packets = friendly_rate(path) * seconds / packet_bytes;
        let loss = (path.loss + path.congestion_loss).min(0.9);
        dropper.plan(&mut self.frames, &FrameBudget { gop_packets, loss, video });

        let mut packets = self.queue.range_mut(first..).filter(|packet| packet.is_video);
        for frame in &self.frames {
            for (index, packet) in packets.by_ref().take(frame.packets).enumerate() {
                packet.is_shed = !frame.is_kept;
                if index + 1 == frame.packets {
                    packet.closes_block = frame.repair.map(|count| count.try_into().unwrap_or(u16::MAX));
                }
            }
        }
    }
}
