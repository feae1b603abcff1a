//! The address that a `repair` relay knows the sending agent by, and how it lets go of it.

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::Time;

/// Another address is heeded, as after a restart or a NAT's change of port, only after this much silence from the
/// known one. Strangers are greeted at most this often.
const LOYALTY: Duration = Duration::from_millis(10);

/// After this much silence, a wrong key from the same host is taken for the agent with its key changed.
const KEY_CHANGE: Duration = Duration::from_secs(1);

/// A keyed hello is this long, and is sent only in answer to as many bytes.
const HELLO_BYTES: usize = 73;

#[derive(Default)]
pub struct Trust {
    /// Where the agent's newest packet came from, and when anything last did.
    agent: Option<(SocketAddr, Time)>,
    /// The latest address to be refused, and its bytes since it was greeted.
    stranger: Option<(SocketAddr, usize)>,
    greet_at: Time,
}

impl Trust {
    pub fn give(&mut self, now: Time, agent: Option<SocketAddr>) {
        self.agent = agent.map(|agent| (agent, now));
    }

    /// Returns whether a source is from the agent, or no agent is known.
    pub fn on_source(&mut self, now: Time, from: SocketAddr) -> bool {
        self.agent.iter_mut().filter(|(agent, _)| *agent == from).for_each(|(_, heard)| *heard = now);
        self.agent.is_none_or(|(agent, _)| agent == from)
    }

    pub fn is_silent(&self, now: Time) -> bool {
        self.agent.is_none_or(|(_, heard)| now - heard >= LOYALTY)
    }

    /// Whether to greet the sender of a refused source. It may be the agent, started again, which says nothing until
    /// it is spoken to.
    pub fn may_greet(&mut self, now: Time, from: SocketAddr, bytes: usize) -> bool {
        let earned =
            bytes + self.stranger.filter(|(latest, _)| *latest == from).map_or(0, |(_, bytes)| bytes);
        let greets = earned >= HELLO_BYTES && now >= self.greet_at && self.is_silent(now);
        self.stranger = Some((from, if greets { 0 } else { earned.min(HELLO_BYTES) }));
        if greets {
            self.greet_at = now + LOYALTY;
        }
        greets
    }

    /// Sources must flow through a change of key. Only a spoofed address could abuse this from another host.
    pub fn on_wrong_key(&mut self, now: Time, from: SocketAddr) {
        self.agent.take_if(|(agent, heard)| agent.ip() == from.ip() && now - *heard >= KEY_CHANGE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Time {
        Time::ZERO + Duration::from_millis(milliseconds)
    }

    fn trusting(agent: &str) -> Trust {
        let mut trust = Trust::default();
        trust.give(at(0), agent.parse().ok());
        trust
    }

    #[test]
    fn only_the_agents_own_host_can_change_the_key_and_only_once_the_agent_is_silent() {
        for (from, time, lets_go) in
            [("192.0.2.1:2", 1000, true), ("192.0.2.1:2", 999, false), ("192.0.2.9:1", 60_000, false)]
        {
            let (mut trust, from) = (trusting("192.0.2.1:1"), from.parse().unwrap());
            trust.on_wrong_key(at(time), from);
            assert_eq!(trust.on_source(at(time), from), lets_go, "{from} at {time}");
        }
    }

    #[test]
    fn a_stranger_is_sent_no_more_bytes_than_it_sent() {
        let (mut trust, from) = (trusting("192.0.2.1:1"), "192.0.2.9:1".parse().unwrap());
        assert_eq!((1..=80).filter(|&turn| trust.may_greet(at(20 * turn), from, 10)).count(), 10);
    }
}
