//! Every radio's queues, and which frames go in a queue's next transmission.

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::Time;

use super::access::CATEGORIES;
use super::fair_queue::FairQueue;
use super::frame::{ACCESS_POINT, Frame, State};
use super::phy::{AggregateLimit, Phy};

/// How the access point queues. Stations always have one queue for each category.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queueing {
    /// One queue for each category, shared by all stations, that drops at its tail.
    #[default]
    Fifo,
    /// As Linux does: equal airtime for each station, and within that a queue with CoDel for each flow.
    Fair,
}

/// A queue is known by its node times [`CATEGORIES`], plus its category.
#[derive(Debug)]
pub struct Queues {
    /// Behind a fair queue, this holds only the window that is on the air.
    frames: Vec<VecDeque<Frame>>,
    /// One for each of the access point's categories, or none.
    fair: Vec<FairQueue>,
    limit: usize,
    /// What has been dropped, and is yet to be taken note of.
    pub dropped: Vec<Frame>,
}

impl Queues {
    pub fn new(nodes: usize, limit: usize, queueing: Queueing) -> Self {
        let fair = if queueing == Queueing::Fair { CATEGORIES } else { 0 };
        Self {
            frames: (0..nodes * CATEGORIES).map(|_| VecDeque::new()).collect(),
            fair: (0..fair).map(|_| FairQueue::default()).collect(),
            limit,
            dropped: Vec::new(),
        }
    }

    pub fn len(&self, queue: usize) -> usize {
        self.frames[queue].len() + self.fair.get(queue).map_or(0, FairQueue::len)
    }

    /// The frames at the access point that one for this station would wait behind.
    pub fn backlog_for(&self, station: usize) -> usize {
        let is_ahead = |frames: &&VecDeque<Frame>| {
            self.fair.is_empty() || frames.front().is_some_and(|frame| frame.to == station)
        };
        let shared: usize = self.frames[..CATEGORIES].iter().filter(is_ahead).map(VecDeque::len).sum();
        shared + self.fair.iter().map(|fair| fair.len_for(station)).sum::<usize>()
    }

    pub fn push(&mut self, queue: usize, frame: Frame) {
        let is_full = self.len(queue) >= self.limit;
        match self.fair.get_mut(queue) {
            Some(fair) => {
                fair.push(frame);
                self.dropped.extend(is_full.then(|| fair.drop_one()).flatten());
            }
            None if is_full => self.dropped.push(frame),
            None => self.frames[queue].push_back(frame),
        }
    }

    /// The frames of a queue's next transmission, which all go to one station. The queue must not be empty.
    pub fn next_batch(
        &mut self,
        now: Time,
        queue: usize,
        phy: Phy,
        limit_for: impl Fn(usize) -> AggregateLimit,
    ) -> Vec<&mut Frame> {
        if let Some(fair) = self.fair.get_mut(queue) {
            self.frames[queue] = fair.take_window(now, &limit_for, &mut self.dropped);
        }
        let to = self.frames[queue][0].to;
        let AggregateLimit { frames, bytes: mut room } = limit_for(to);
        let mut batch = Vec::new();
        for frame in self.frames[queue].iter_mut().take(frames) {
            if frame.to != to || frame.state != State::Pending {
                continue;
            }
            room -= phy.framed(frame.ip_bytes) as f64;
            if room < 0.0 && !batch.is_empty() {
                break;
            }
            batch.push(frame);
        }
        batch
    }

    /// Counts a transmission's airtime against the station at its far or its near end.
    pub fn charge(&mut self, queue: usize, to: usize, airtime: Duration) {
        let station = if to == ACCESS_POINT { queue / CATEGORIES } else { to };
        if let Some(fair) = self.fair.get_mut(queue % CATEGORIES) {
            fair.charge(station, airtime);
        }
    }

    /// Takes out what a transmission has settled, within a window of this many. As with block acknowledgements, a frame
    /// waits for those before it.
    pub fn take_settled(&mut self, queue: usize, window: usize) -> Vec<Frame> {
        let frames = &mut self.frames[queue];
        let to = frames[0].to;
        let mut settled = Vec::new();
        let mut index = 0;
        while index < window
            && let Some(frame) = frames.get(index)
        {
            if frame.to != to {
                index += 1;
            } else if frame.state == State::Pending {
                break;
            } else {
                settled.extend(frames.remove(index));
            }
        }
        if let Some(fair) = self.fair.get_mut(queue) {
            fair.return_window(to, std::mem::take(frames));
        }
        settled
    }
}
