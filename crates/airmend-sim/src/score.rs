//! Compares what a player received with what the camera sent.

use std::collections::HashMap;
use std::time::Duration;

use airmend_core::Time;
use airmend_media::{FrameType, Importance};
use xxhash_rust::xxh3::xxh3_64;

use crate::frame_trace::Frame;

#[derive(Clone, Copy, Debug)]
struct Line {
    at: Time,
    frame: usize,
    hash: u64,
}

/// What the camera sent.
#[derive(Debug, Default)]
pub struct SendLog {
    lines: Vec<Line>,
    /// The latest line with each content.
    latest: HashMap<u64, usize>,
}

impl SendLog {
    /// Notes a datagram of the frame with this index.
    pub fn note(&mut self, at: Time, frame: usize, bytes: &[u8]) {
        let hash = xxh3_64(bytes);
        self.latest.insert(hash, self.lines.len());
        self.lines.push(Line { at, frame, hash });
    }
}

/// What a player received.
#[derive(Clone, Debug, Default)]
pub struct Player {
    /// Each line's time on the way, in microseconds plus one, or zero if it has not come.
    transits: Vec<u32>,
    faults: [u64; 3],
}

const CORRUPT: usize = 0;
const DUPLICATE: usize = 1;
const REORDERED: usize = 2;

/// How well a stream came through.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// For each frame, whether it and all that it depends on came whole and in time.
    pub frames: Vec<bool>,
    /// For each datagram sent, scored or not, whether it came in time.
    pub arrived: Vec<bool>,
    /// The share of the frames that did.
    pub decodable_frames: f64,
    /// The share of datagrams that came late or not at all.
    pub residual_loss: f64,
    /// The median delay, beyond the link's own.
    pub median_delay: Duration,
    /// The greatest such delay.
    pub longest_delay: Duration,
    /// The mean time from a frame's first datagram leaving to its last arriving, over the frames that came whole.
    pub frame_delay: Duration,
    /// The greatest such time.
    pub longest_frame_delay: Duration,
    /// Datagrams that the camera never sent.
    pub corrupt: u64,
    /// Datagrams that came again.
    pub duplicates: u64,
    /// Datagrams that came after later ones.
    pub reordered: u64,
}

impl Player {
    /// Notes an arrival. Of identical datagrams it counts as the first that keeps the order.
    pub fn receive(&mut self, send_log: &SendLog, at: Time, bytes: &[u8]) {
        let (hash, next) = (xxh3_64(bytes), self.transits.len());
        let index = if send_log.lines.get(next).is_some_and(|line| line.hash == hash) {
            next
        } else {
            let Some(&latest) = send_log.latest.get(&hash) else { return self.faults[CORRUPT] += 1 };
            (next..latest).find(|&index| send_log.lines[index].hash == hash).unwrap_or(latest)
        };
        if index >= next {
            self.transits.resize(index + 1, 0);
        } else if self.transits[index] == 0 {
            self.faults[REORDERED] += 1;
        } else {
            return self.faults[DUPLICATE] += 1;
        }
        self.transits[index] =
            u32::try_from((at - send_log.lines[index].at).as_micros() + 1).unwrap_or(u32::MAX);
    }

    /// Scores the frames from `first` on. A datagram is late if it took more than `budget` beyond `link_delay`.
    pub fn score(
        &self,
        send_log: &SendLog,
        frames: &[Frame],
        first: usize,
        link_delay: Duration,
        budget: Duration,
    ) -> Score {
        let (mut whole, mut arrived) = (vec![true; frames.len()], Vec::new());
        let (mut delays, mut scored, mut missed) = (Vec::new(), 0u64, 0u64);
        // When each frame began to leave, and when all of it had come.
        let mut spans = vec![None::<(Time, Option<Time>)>; frames.len()];
        for (index, line) in send_log.lines.iter().enumerate() {
            let transit = self.transits.get(index).and_then(|micros| micros.checked_sub(1));
            let delay = transit.map(|micros| Duration::from_micros(micros.into()).saturating_sub(link_delay));
            let in_time = delay.is_some_and(|delay| delay <= budget);
            whole.get_mut(line.frame).into_iter().for_each(|whole| *whole &= in_time);
            arrived.push(in_time);
            if let Some(span) = spans.get_mut(line.frame) {
                let (_, end) = span.get_or_insert((line.at, Some(line.at)));
                *end = end.zip(delay).map(|(end, delay)| end.max(line.at + delay));
            }
            if line.frame >= first {
                delays.extend(delay);
                scored += 1;
                missed += u64::from(!in_time);
            }
        }
        delays.sort_unstable();
        let frame_delays =
            || spans.iter().skip(first).flatten().filter_map(|&(start, end)| Some(end? - start));
        let frames = decodable(frames, &whole).split_off(first.min(frames.len()));
        Score {
            decodable_frames: frames.iter().filter(|&&good| good).count() as f64 / frames.len().max(1) as f64,
            frames,
            arrived,
            residual_loss: missed as f64 / scored.max(1) as f64,
            median_delay: delays.get(delays.len() / 2).copied().unwrap_or_default(),
            longest_delay: delays.last().copied().unwrap_or_default(),
            frame_delay: frame_delays().sum::<Duration>() / frame_delays().count().max(1) as u32,
            longest_frame_delay: frame_delays().max().unwrap_or_default(),
            corrupt: self.faults[CORRUPT],
            duplicates: self.faults[DUPLICATE],
            reordered: self.faults[REORDERED],
        }
    }
}

/// Follows the damage through the frames that depend on it.
fn decodable(frames: &[Frame], whole: &[bool]) -> Vec<bool> {
    // B frames that directly follow a key frame in coding order also lean on the group before it.
    let (mut chain, mut chain_before_key) = (true, true);
    let judge = |(frame, &whole): (&Frame, &bool)| {
        if frame.kind == FrameType::I {
            (chain_before_key, chain) = (chain, whole);
            return whole;
        }
        if frame.kind != FrameType::B {
            chain_before_key = true;
            chain &= whole || frame.importance == Importance::Disposable;
        } else if frame.importance == Importance::Reference {
            chain_before_key &= whole;
        }
        whole && chain && chain_before_key
    };
    frames.iter().zip(whole).map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(kinds: &str, lost: usize) -> String {
        let frame = |letter| {
            let kind = [FrameType::I, FrameType::P, FrameType::B]["IPB".find(letter).unwrap()];
            Frame {
                due: Duration::ZERO,
                kind,
                importance: kind.usual_importance(),
                starts_refresh: false,
                bytes: 1,
            }
        };
        let frames: Vec<_> = kinds.chars().map(frame).collect();
        let whole: Vec<_> = (0..frames.len()).map(|index| index != lost).collect();
        decodable(&frames, &whole).iter().map(|&good| if good { '+' } else { '-' }).collect()
    }

    #[test]
    fn damage_reaches_just_the_frames_that_depend_on_it() {
        assert_eq!(verdicts("IPBBPBBIBBPBB", 2), "++-++++++++++");
        assert_eq!(verdicts("IPBBPBBIBBPBB", 4), "++++---+--+++");
        assert_eq!(verdicts("IPBBPBBIBBPBB", 7), "+++++++------");
    }

    #[test]
    fn each_fault_is_told_apart() {
        let (mut send_log, mut player) = (SendLog::default(), Player::default());
        [b"a", b"b", b"c", b"c"].into_iter().for_each(|bytes| send_log.note(Time::ZERO, 0, bytes));
        [b"b", b"a", b"c", b"c", b"c", b"x"]
            .into_iter()
            .for_each(|bytes| player.receive(&send_log, Time::ZERO, bytes));
        assert_eq!(player.faults, [1, 1, 1]);
    }
}
