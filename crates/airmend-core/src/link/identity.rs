//! The numbers by which one start of an agent is told from every other.

use rand::Rng;

use crate::config::ConfigError;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Identity {
    /// Never zero.
    pub session: u32,
    /// The session in envelopes, from which their key comes. It starts with the other, so that a receiver knows
    /// whose paths they are.
    pub tunnel_session: u64,
    pub challenge_seed: u64,
}

impl Identity {
    /// With a key, the numbers come from the system and not from the caller's seed. The same ones at two starts would
    /// repeat a cipher's key and nonces, and let a recording pass for a live sender.
    pub fn new(is_keyed: bool, seed: u64, rng: &mut impl Rng) -> Result<Self, ConfigError> {
        let session = rng.random_range(1..=u32::MAX);
        if !is_keyed {
            // Without a key nothing is secret, and a challenge shows only that an address is not forged.
            let tunnel_session = u64::from(session) << 32;
            return Ok(Self { session, tunnel_session, challenge_seed: seed });
        }
        let refusal =
            ConfigError { setting: "key-file", allowed: "given on a system that has random numbers" };
        let (random, challenge_seed) = system_random().zip(system_random()).ok_or(refusal)?;
        let tunnel_session = random.max(1 << 32);
        Ok(Self { session: (tunnel_session >> 32) as u32, tunnel_session, challenge_seed })
    }
}

#[cfg(any(unix, windows))]
fn system_random() -> Option<u64> {
    getrandom::u64().ok()
}

#[cfg(not(any(unix, windows)))]
fn system_random() -> Option<u64> {
    None
}
