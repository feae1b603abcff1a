//! The services that put a sender or a receiver on real sockets.

#[cfg(feature = "sim")]
mod link;
mod notices;
mod options;
mod passage;
mod protect_relay;
mod repair_relay;

#[cfg(feature = "sim")]
pub use link::{LinkOptions, LinkRelay};
#[cfg(feature = "sim")]
pub use notices::hush;
pub use options::{ProtectOptions, RelayOptions, RepairOptions};
pub use protect_relay::ProtectRelay;
pub use repair_relay::RepairRelay;

/// A seed that differs from one start to the next, so that a peer can tell a restart.
fn fresh_seed() -> u64 {
    getrandom::u64().unwrap_or_else(|_| {
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::time::SystemTime::now())
    })
}
