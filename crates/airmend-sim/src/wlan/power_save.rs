//! What the access point holds for stations that doze, as Linux's mac80211 does.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use airmend_core::Time;

use super::frame::{Frame, GROUP};

/// The time between beacons: the usual 100 time units of 1024 µs.
pub const BEACON_INTERVAL: Duration = Duration::from_micros(102_400);

/// A station dozes once it has had no unicast traffic for this long: Linux's `dynamic_ps_timeout`.
const AWAKE_TIME: Duration = Duration::from_millis(100);

/// `AP_MAX_BC_BUFFER` and `STA_MAX_TX_BUFFER`. Past them the oldest frame is dropped.
const GROUP_BUFFER: usize = 128;
const STATION_BUFFER: usize = 64;

#[derive(Debug)]
struct Held {
    until: Time,
    frames: VecDeque<Frame>,
}

/// Some station in the cell always dozes, so all multicast waits for a DTIM beacon.
#[derive(Debug)]
pub struct PowerSave {
    /// Every this many beacons, one is a DTIM.
    dtim_period: u32,
    awake_until: BTreeMap<usize, Time>,
    held: BTreeMap<usize, Held>,
}

fn next_multiple(now: Time, period: Duration) -> Time {
    let periods = (now - Time::ZERO).as_nanos() / period.as_nanos() + 1;
    Time::ZERO + Duration::from_nanos((periods * period.as_nanos()) as u64)
}

impl PowerSave {
    pub fn new(dtim_period: u32) -> Self {
        Self { dtim_period, awake_until: BTreeMap::new(), held: BTreeMap::new() }
    }

    /// Keeps a frame for a beacon, or gives it back if it can go now.
    pub fn hold(&mut self, now: Time, frame: Frame) -> Option<Frame> {
        let to = frame.to;
        // A receiver starts awake, as it has just asked for the stream.
        let is_awake =
            to != GROUP && now < self.awake_until.get(&to).copied().unwrap_or(Time::ZERO + AWAKE_TIME);
        if is_awake && !self.held.contains_key(&to) {
            self.wake(now, to);
            return Some(frame);
        }
        let (period, room) = if to == GROUP { (self.dtim_period, GROUP_BUFFER) } else { (1, STATION_BUFFER) };
        let until = next_multiple(now, period * BEACON_INTERVAL);
        let held = self.held.entry(to).or_insert(Held { until, frames: VecDeque::new() });
        if held.frames.len() == room {
            held.frames.pop_front();
        }
        held.frames.push_back(frame);
        None
    }

    /// A station is sending, or being sent to. What is held for it can go at once.
    pub fn wake(&mut self, now: Time, station: usize) {
        self.awake_until.insert(station, now + AWAKE_TIME);
        self.held.entry(station).and_modify(|held| held.until = now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.held.values().map(|held| held.until).min()
    }

    /// The frames for one station, or for the group, whose beacon has come.
    pub fn release(&mut self, now: Time) -> Option<VecDeque<Frame>> {
        let (&to, _) = self.held.iter().find(|(_, held)| held.until <= now)?;
        if to != GROUP {
            self.wake(now, to);
        }
        Some(self.held.remove(&to)?.frames)
    }
}
