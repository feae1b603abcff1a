//! Compares what a player received with what the camera sent.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::time::Duration;

use airmend_core::Time;
use airmend_media::{FrameType, Importance};
use xxhash_rust::xxh3::xxh3_64;

use crate::frame_trace::Frame;

/// What a player on a real host allows beyond the budget, for that host's own scheduling.
pub const GRACE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug)]
struct SentPacket {
    at: Time,
    frame: usize,
    hash: u64,
}

/// What the camera sent.
#[derive(Debug, Default)]
pub struct SendLog {
    packets: Vec<SentPacket>,
    /// For each hash, the index of the latest packet that had it.
    latest: HashMap<u64, usize>,
}

impl SendLog {
    /// Notes a datagram of the frame with this index.
    pub fn note(&mut self, at: Time, frame: usize, bytes: &[u8]) {
        let hash = xxh3_64(bytes);
        self.latest.insert(hash, self.packets.len());
        self.packets.push(SentPacket { at, frame, hash });
    }

    /// The index of the packet with these bytes: the first from `next` on, or else the latest before it.
    fn find(&self, bytes: &[u8], next: usize) -> Option<usize> {
        let hash = xxh3_64(bytes);
        if self.packets.get(next).is_some_and(|sent| sent.hash == hash) {
            return Some(next);
        }
        let latest = *self.latest.get(&hash)?;
        Some((next..latest).find(|&index| self.packets[index].hash == hash).unwrap_or(latest))
    }
}

/// What a player received.
#[derive(Clone, Debug, Default)]
pub struct Player {
    /// The transit time of each packet in the send log, up to the newest that has arrived.
    transits: Vec<Option<Transit>>,
    corrupt: u64,
    duplicates: u64,
    reordered: u64,
}

/// A time on the way, in microseconds plus one. So an absent one takes no room: a long run keeps millions of
/// them for each of up to 200 players.
#[derive(Clone, Copy, Debug)]
struct Transit(NonZeroU32);

impl Transit {
    fn new(time: Duration) -> Self {
        Self(NonZeroU32::MIN.saturating_add(time.as_micros().try_into().unwrap_or(u32::MAX)))
    }

    fn get(self) -> Duration {
        Duration::from_micros(u64::from(self.0.get() - 1))
    }
}

/// How one frame came through.
#[derive(Clone, Copy, Debug)]
struct FrameArrival {
    first_sent: Time,
    last_sent: Time,
    /// When the last of its packets arrived, less the link's delay. `None` if one never did.
    completed: Option<Time>,
    /// The same for those that did.
    last_arrived: Time,
}

/// How well a stream came through.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// For each frame, whether it and all that it depends on came whole and in time.
    pub frames: Vec<bool>,
    /// For each frame, whether it could be shown by its deadline. A reference that missed its own still serves it.
    pub on_time: Vec<bool>,
    /// For each frame, whether it and all that it depends on came whole at any time.
    pub whole: Vec<bool>,
    /// For each datagram sent, scored or not, whether it came at all.
    pub arrived: Vec<bool>,
    /// For each frame, scored or not, how long after its deadline the last of those came.
    pub lateness: Vec<Duration>,
    /// The share of the frames that came whole and in time, with all that they depend on.
    pub decodable_frames: f64,
    /// The share that could be shown by their deadline, where a reference that missed its own still serves them.
    pub on_time_frames: f64,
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
    /// The datagrams of the frames that came whole and in time, whatever became of their references.
    pub useful_packets: usize,
    /// Datagrams that the camera never sent.
    pub corrupt: u64,
    /// Datagrams that came again.
    pub duplicates: u64,
    /// Datagrams that came after later ones.
    pub reordered: u64,
}

impl Player {
    /// Notes an arrival. Of identical datagrams it counts as the first that keeps the order.
    pub fn receive(&mut self, log: &SendLog, at: Time, bytes: &[u8]) {
        let next = self.transits.len();
        let Some(index) = log.find(bytes, next) else {
            self.corrupt += 1;
            return;
        };
        if index >= next {
            self.transits.resize(index + 1, None);
        } else if self.transits[index].is_none() {
            self.reordered += 1;
        } else {
            self.duplicates += 1;
            return;
        }
        self.transits[index] = Some(Transit::new(at - log.packets[index].at));
    }

    /// For each frame that was sent, when the last of its datagrams arrived. `None` if one never did.
    pub(crate) fn frame_arrivals(&self, log: &SendLog) -> Vec<Option<Time>> {
        let mut arrivals = Vec::new();
        for (index, sent) in log.packets.iter().enumerate() {
            if sent.frame >= arrivals.len() {
                arrivals.resize(sent.frame + 1, Some(Time::ZERO));
            }
            let transit = self.transits.get(index).copied().flatten();
            let arrival = &mut arrivals[sent.frame];
            *arrival = arrival.zip(transit).map(|(so_far, transit)| so_far.max(sent.at + transit.get()));
        }
        arrivals
    }

    /// Scores the frames from `first` on. A datagram is late if it took more than `budget` beyond `link_delay`.
    pub fn score(
        &self,
        log: &SendLog,
        frames: &[Frame],
        first: usize,
        link_delay: Duration,
        budget: Duration,
    ) -> Score {
        let mut arrived = Vec::new();
        let mut whole = vec![true; frames.len()];
        let mut frame_arrivals = vec![None; frames.len()];
        let mut delays = Vec::new();
        let mut scored = 0u64;
        let mut missed = 0u64;
        for (index, sent) in log.packets.iter().enumerate() {
            let transit = self.transits.get(index).copied().flatten();
            let delay = transit.map(|transit| transit.get().saturating_sub(link_delay));
            let in_time = delay.is_some_and(|delay| delay <= budget);
            arrived.push(delay.is_some());
            if sent.frame < frames.len() {
                whole[sent.frame] &= in_time;
                let frame = frame_arrivals[sent.frame].get_or_insert(FrameArrival {
                    first_sent: sent.at,
                    last_sent: sent.at,
                    completed: Some(sent.at),
                    last_arrived: sent.at,
                });
                frame.last_sent = sent.at;
                frame.last_arrived = frame.last_arrived.max(sent.at + delay.unwrap_or_default());
                frame.completed =
                    frame.completed.zip(delay).map(|(so_far, delay)| so_far.max(sent.at + delay));
            }
            if sent.frame >= first {
                delays.extend(delay);
                scored += 1;
                if !in_time {
                    missed += 1;
                }
            }
        }

        delays.sort_unstable();
        let frame_delays: Vec<Duration> = frame_arrivals
            .iter()
            .skip(first)
            .flatten()
            .filter_map(|frame| Some(frame.completed? - frame.first_sent))
            .collect();
        let first = first.min(frames.len());
        let on_time = on_time(frames, &frame_arrivals, budget).split_off(first);
        let is_complete = |frame: &Option<FrameArrival>| frame.is_none_or(|frame| frame.completed.is_some());
        let ever_whole =
            decodable(frames, &frame_arrivals.iter().map(is_complete).collect::<Vec<_>>()).split_off(first);
        let lateness = |frame: &Option<FrameArrival>| {
            frame.map_or(Duration::ZERO, |frame| frame.last_arrived - (frame.last_sent + budget))
        };
        let frames = decodable(frames, &whole).split_off(first);
        let share =
            |frames: &[bool]| frames.iter().filter(|&&good| good).count() as f64 / frames.len().max(1) as f64;
        Score {
            decodable_frames: share(&frames),
            on_time_frames: share(&on_time),
            frames,
            on_time,
            useful_packets: log.packets.iter().filter(|sent| whole.get(sent.frame) == Some(&true)).count(),
            whole: ever_whole,
            arrived,
            lateness: frame_arrivals.iter().map(lateness).collect(),
            residual_loss: missed as f64 / scored.max(1) as f64,
            median_delay: delays.get(delays.len() / 2).copied().unwrap_or_default(),
            longest_delay: delays.last().copied().unwrap_or_default(),
            frame_delay: frame_delays.iter().sum::<Duration>() / frame_delays.len().max(1) as u32,
            longest_frame_delay: frame_delays.iter().max().copied().unwrap_or_default(),
            corrupt: self.corrupt,
            duplicates: self.duplicates,
            reordered: self.reordered,
        }
    }
}

/// Whether each frame is whole, with all that it depends on.
fn decodable(frames: &[Frame], whole: &[bool]) -> Vec<bool> {
    let is_broken = worst_with_references(frames, whole.iter().map(|is_whole| !is_whole));
    is_broken.into_iter().map(|is_broken| !is_broken).collect()
}

/// Whether each frame and all that it depends on were there within `budget` of its last datagram leaving.
fn on_time(frames: &[Frame], arrivals: &[Option<FrameArrival>], budget: Duration) -> Vec<bool> {
    const NEVER: Duration = Duration::MAX;
    let completed = arrivals.iter().map(|arrival| match arrival {
        Some(FrameArrival { completed: Some(at), .. }) => *at - Time::ZERO,
        Some(_) => NEVER,
        None => Duration::ZERO,
    });
    let mut sent = Duration::ZERO;
    let mut verdicts = Vec::with_capacity(frames.len());
    for (ready, arrival) in worst_with_references(frames, completed).into_iter().zip(arrivals) {
        // A frame without a datagram of its own left with the one before it.
        if let Some(arrival) = arrival {
            sent = arrival.last_sent - Time::ZERO;
        }
        verdicts.push(ready != NEVER && ready.saturating_sub(sent) <= budget);
    }
    verdicts
}

/// For each frame, the greatest harm to it or to any frame that it depends on. The default is no harm.
fn worst_with_references<T: Copy + Default + Ord>(
    frames: &[Frame],
    harms: impl Iterator<Item = T>,
) -> Vec<T> {
    // The I and P frames since the latest I frame.
    let mut anchors = T::default();
    // B frames also lean on the reference B frames beside them. Those that directly follow an I frame in
    // coding order lean on the group before it, too.
    let mut b_references = T::default();
    let mut worst = Vec::with_capacity(frames.len());
    for (frame, harm) in frames.iter().zip(harms) {
        worst.push(match frame.kind {
            FrameType::I => {
                b_references = anchors;
                anchors = harm;
                harm
            }
            FrameType::P => {
                b_references = T::default();
                if frame.importance != Importance::Disposable {
                    anchors = anchors.max(harm);
                }
                harm.max(anchors)
            }
            FrameType::B => {
                if frame.importance == Importance::Reference {
                    b_references = b_references.max(harm);
                }
                harm.max(anchors).max(b_references)
            }
        });
    }
    worst
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(kinds: &str, lost: usize) -> String {
        let frame = |letter| {
            let kind = [FrameType::I, FrameType::P, FrameType::B]["IPB".find(letter).unwrap()];
            Frame::plain(Duration::ZERO, kind, 1)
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
    fn a_late_reference_serves_the_frames_whose_deadline_it_meets() {
        let ms = Duration::from_millis;
        let kinds = [FrameType::I, FrameType::P, FrameType::P, FrameType::P, FrameType::P];
        let frames = kinds.map(|kind| Frame::plain(Duration::ZERO, kind, 1));
        let mut log = SendLog::default();
        for frame in 0..5 {
            log.note(Time::ZERO + ms(40) * u32::from(frame), frame.into(), &[frame]);
        }
        let mut player = Player::default();
        for frame in 0..4 {
            player.receive(&log, Time::ZERO + ms(170), &[frame]);
        }
        let score = player.score(&log, &frames, 0, Duration::ZERO, ms(100));
        assert_eq!((score.decodable_frames, score.on_time_frames), (0.0, 0.4));
    }

    #[test]
    fn each_fault_is_told_apart() {
        let mut log = SendLog::default();
        for bytes in [b"a", b"b", b"c", b"c"] {
            log.note(Time::ZERO, 0, bytes);
        }
        let mut player = Player::default();
        for bytes in [b"b", b"a", b"c", b"c", b"c", b"x"] {
            player.receive(&log, Time::ZERO, bytes);
        }
        assert_eq!((player.corrupt, player.duplicates, player.reordered), (1, 1, 1));
    }
}
