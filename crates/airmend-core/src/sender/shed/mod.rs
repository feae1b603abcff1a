//! Drops whole frames where the link cannot carry the stream, to keep the rest in time.
//!
//! A frame in the link's queue can no longer be dropped. So while that queue is long, video waits here, and leaves a
//! frame at a time as the queue drains. A frame's fate is settled as late as possible, when its turn comes: that way a
//! short stall costs nothing. On a link with room no packet is held or copied.
//!
//! Each video stream has a [`VideoQueue`]. The [`frames`] of each [`track`] say what a decoder can still use, and the [`rules`] decide.
//! Streams without video that can be read have no queue, and go ahead.

mod frames;
mod key_frames;
mod queue;
mod rules;
#[cfg(test)]
mod tests;
mod track;
mod ts;

use alloc::vec::Vec;
use core::cmp::Reverse;
use core::fmt;

use airmend_media::Classifier;

use self::frames::Frames;
use self::queue::VideoQueue;
use self::rules::{Outlook, Urgency};
use super::queued::{self, QueuedPacket};
use crate::config::{Priority, SenderConfig};
use crate::link::model::PathEstimate;
use crate::stats::SenderStats;
use crate::stream::outbound::history::MediaPacket;
use crate::time::{Time, earliest};
use crate::wire::MAX_VIDEOS;

/// What [shedding](SenderConfig::shed) can do for a flow. It displays as a phrase for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shedding {
    /// It drops what the link has no room for.
    Ready,
    /// It drops only disposable frames, since no key frame would end the freeze that a dropped reference starts.
    NoKeyFrames,
    /// It drops nothing, since it cannot tell what a frame is needed for.
    Unreadable,
    /// It drops nothing, since nothing shows what the link carries.
    NoDeliveryRate,
}

impl fmt::Display for Shedding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Ready => "frames are dropped where the link has no room for them",
            Self::NoKeyFrames => {
                "only disposable frames can be dropped, as no IDR frames are seen; \
                 have the camera send one every few seconds, with closed GOPs and no intra refresh"
            }
            Self::Unreadable => {
                "nothing can be dropped, as the stream's frames cannot be read; \
                 that takes a known codec, unencrypted, in RTP or in MPEG-TS with its tables"
            }
            Self::NoDeliveryRate => {
                "nothing can be dropped, as the link's rate is not known; \
                 that takes one repair agent that reports arrival times"
            }
        })
    }
}

#[derive(Debug)]
pub(super) struct Shedder {
    queues: Vec<VideoQueue>,
    can_ask_for_key_frames: bool,
    is_closing: bool,
}

impl Shedder {
    pub fn new(config: &SenderConfig) -> Self {
        Self { queues: Vec::new(), can_ask_for_key_frames: config.encoder.is_some(), is_closing: false }
    }

    /// Takes in a packet that `classifier` has just seen. Returns whether it keeps it. If not, it is to be sent now.
    pub fn push(
        &mut self,
        packet: &MediaPacket<'_>,
        classifier: &Classifier,
        priority: Priority,
        path: &PathEstimate,
    ) -> bool {
        let index = self.queues.iter().position(|queue| queue.stream == packet.stream);
        let index = index.or_else(|| classifier.is_separable().then(|| self.add_queue(packet))?);
        let Some(queue) = index.map(|index| &mut self.queues[index]) else { return false };
        queue.priority = priority;
        queue.push(packet, classifier, &Outlook::new(packet.at, path, priority))
    }

    pub fn deadline(&self) -> Option<Time> {
        if self.is_closing && !self.queues.iter().all(VideoQueue::is_empty) {
            return Some(Time::ZERO);
        }
        earliest(self.queues.iter().map(VideoQueue::deadline))
    }

    /// The next packet to send or, if it is marked as shed, the newest of a run that the receiver should hear of. Give
    /// it back with [`recycle`](Self::recycle).
    pub fn pop(&mut self, now: Time, path: &PathEstimate, stats: &mut SenderStats) -> Option<QueuedPacket> {
        let is_urgent = self.is_closing || queued::is_overfull(self.held_packets(), self.held_bytes());
        let urgency = if is_urgent { Urgency::Now } else { Urgency::Normal };
        // Videos of one priority share the link in the order in which their packets came.
        self.queues.sort_unstable_by_key(|queue| (Reverse(queue.priority), queue.oldest()));
        self.queues
            .iter_mut()
            .find_map(|queue| queue.pop(&Outlook::new(now, path, queue.priority), urgency, stats))
    }

    pub fn recycle(&mut self, packet: QueuedPacket) {
        if let Some(queue) = self.queues.iter_mut().find(|queue| queue.stream == packet.stream) {
            queue.recycle(packet);
        }
    }

    /// Holds nothing back from now on.
    pub fn open(&mut self) {
        self.is_closing = true;
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    pub fn held_packets(&self) -> usize {
        self.queues.iter().map(VideoQueue::len).sum()
    }

    /// The bytes of the packets that wait.
    pub fn held_bytes(&self) -> usize {
        self.queues.iter().map(VideoQueue::bytes).sum()
    }

    /// Whether some video can go on only with a new key frame.
    pub fn awaits_key_frame(&self) -> bool {
        self.queues.iter().flat_map(VideoQueue::videos).any(Frames::awaits_key_frame)
    }

    pub fn state(&self, video: &Classifier, path: &PathEstimate) -> Shedding {
        let newest = self.queues.iter().max_by_key(|queue| queue.last_packet);
        match newest.filter(|_| video.is_separable()) {
            None => Shedding::Unreadable,
            Some(_) if path.delivery_rate.is_none() => Shedding::NoDeliveryRate,
            Some(queue) if queue.videos().all(|frames| frames.key_frames.are_expected(queue.last_packet)) => {
                Shedding::Ready
            }
            Some(_) => Shedding::NoKeyFrames,
        }
    }

    /// Past the limit, a further queue replaces that of a stream that has ended.
    fn add_queue(&mut self, packet: &MediaPacket<'_>) -> Option<usize> {
        if self.queues.len() >= MAX_VIDEOS {
            let empty = (0..self.queues.len()).filter(|&index| self.queues[index].is_empty());
            self.queues.swap_remove(empty.min_by_key(|&index| self.queues[index].last_packet)?);
        }

        self.queues.push(VideoQueue::new(packet.at, packet.stream, self.can_ask_for_key_frames));
        Some(self.queues.len() - 1)
    }
}
