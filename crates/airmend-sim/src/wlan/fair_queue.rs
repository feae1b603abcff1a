//! The access point's queue as Linux has it: equal airtime for each station, and within that a CoDel queue for each flow.
//!
//! See Høiland-Jørgensen et al., "Ending the Anomaly: Achieving Low Latency and Airtime Fairness in WiFi".

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use airmend_core::Time;

use super::codel::CodelQueue;
use super::frame::{Frame, State};
use super::phy::AggregateLimit;

/// What a flow and a station are given in each round: mac80211's 300 bytes, and its 256 µs.
const FLOW_QUANTUM: i64 = 300;
const STATION_QUANTUM: i64 = 256;

/// Deficit round robin (RFC 8290, section 4.2). A member that has just got something to send goes first.
#[derive(Debug, Default)]
struct RoundRobin {
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    deficits: BTreeMap<usize, i64>,
}

impl RoundRobin {
    fn activate(&mut self, member: usize, quantum: i64) {
        self.deficits.entry(member).or_insert_with(|| {
            self.new.push_back(member);
            quantum
        });
    }

    /// The member whose turn it is, of those that have something to send.
    fn next(&mut self, quantum: i64, is_backlogged: impl Fn(usize) -> bool) -> Option<usize> {
        loop {
            let is_new = !self.new.is_empty();
            let list = if is_new { &mut self.new } else { &mut self.old };
            let member = *list.front()?;
            let deficit = self.deficits.entry(member).or_default();
            if *deficit > 0 && is_backlogged(member) {
                return Some(member);
            }
            list.pop_front();
            if *deficit <= 0 {
                *deficit += quantum;
                self.old.push_back(member);
            } else if is_new && !self.old.is_empty() {
                // It must not be new again at once, or it could starve the others.
                self.old.push_back(member);
            } else {
                self.deficits.remove(&member);
            }
        }
    }

    fn charge(&mut self, member: usize, cost: i64) {
        self.deficits.entry(member).and_modify(|deficit| *deficit -= cost);
    }
}

#[derive(Debug, Default)]
struct Station {
    /// The media's flow or the background's, and the flow of what has a port of its own.
    flows: [CodelQueue; 2],
    rounds: RoundRobin,
    /// What has left the flows, and waits for a retry or behind one.
    window: VecDeque<Frame>,
}

impl Station {
    fn len(&self) -> usize {
        self.window.len() + self.flows.iter().map(|flow| flow.frames.len()).sum::<usize>()
    }

    fn pop(&mut self, now: Time, dropped: &mut Vec<Frame>) -> Option<Frame> {
        let flow = self.rounds.next(FLOW_QUANTUM, |flow| !self.flows[flow].frames.is_empty())?;
        let frame = self.flows[flow].pop(now, dropped)?;
        self.rounds.charge(flow, frame.ip_bytes as i64);
        Some(frame)
    }
}

/// Multicast counts as one more station.
#[derive(Debug, Default)]
pub struct FairQueue {
    stations: BTreeMap<usize, Station>,
    rounds: RoundRobin,
}

impl FairQueue {
    pub fn len(&self) -> usize {
        self.stations.values().map(Station::len).sum()
    }

    pub fn len_for(&self, station: usize) -> usize {
        self.stations.get(&station).map_or(0, Station::len)
    }

    pub fn push(&mut self, frame: Frame) {
        self.rounds.activate(frame.to, STATION_QUANTUM);
        let station = self.stations.entry(frame.to).or_default();
        let flow = usize::from(frame.has_own_port);
        station.rounds.activate(flow, FLOW_QUANTUM);
        station.flows[flow].frames.push_back(frame);
    }

    /// Makes room in a full queue, at the head of its longest flow.
    pub fn drop_one(&mut self) -> Option<Frame> {
        let flows = self.stations.values_mut().flat_map(|station| &mut station.flows);
        flows.max_by_key(|flow| flow.frames.len())?.frames.pop_front()
    }

    /// Takes out the window of the station whose turn it is, filled up to one aggregate.
    pub fn take_window(
        &mut self,
        now: Time,
        limit_for: impl Fn(usize) -> AggregateLimit,
        dropped: &mut Vec<Frame>,
    ) -> VecDeque<Frame> {
        let Some(to) = self.rounds.next(STATION_QUANTUM, |to| self.stations[&to].len() > 0) else {
            return VecDeque::new();
        };
        let limit = limit_for(to);
        let station = self.stations.entry(to).or_default();
        let pending = station.window.iter().filter(|frame| frame.state == State::Pending);
        let mut bytes: usize = pending.map(|frame| frame.ip_bytes).sum();
        while station.window.len() < limit.frames
            && (bytes as f64) < limit.bytes
            && let Some(frame) = station.pop(now, dropped)
        {
            bytes += frame.ip_bytes;
            station.window.push_back(frame);
        }
        std::mem::take(&mut station.window)
    }

    /// Puts back what is left of a station's window.
    pub fn return_window(&mut self, to: usize, window: VecDeque<Frame>) {
        self.stations.entry(to).or_default().window = window;
    }

    /// Counts airtime against a station, whether it was sent to or has sent.
    pub fn charge(&mut self, station: usize, airtime: Duration) {
        self.rounds.charge(station, airtime.as_micros() as i64);
    }
}
