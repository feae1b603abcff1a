//! Times a short piece of work on a host that has other things to do.

use std::time::{Duration, Instant};

/// The size of every packet that is timed, as WebRTC senders use.
pub const PACKET_BYTES: usize = 1200;

/// A batch lasts at least this long, so that the clock's own cost does not count.
const SHORTEST_BATCH: Duration = Duration::from_millis(1);
const BATCHES: usize = 60;

pub fn random_packets(count: usize) -> anyhow::Result<Vec<Vec<u8>>> {
    let mut bytes = vec![0; count * PACKET_BYTES];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("no random numbers: {error}"))?;
    Ok(bytes.chunks(PACKET_BYTES).map(Vec::from).collect())
}

/// The time for one call, in the best of many short batches, since other work can only slow a batch down.
pub fn least_seconds(mut work: impl FnMut()) -> f64 {
    let mut batch = |calls: u32| {
        let start = Instant::now();
        for _ in 0..calls {
            work();
        }
        start.elapsed()
    };
    let calls = (0..24).map(|power| 1 << power).find(|&calls| batch(calls) > SHORTEST_BATCH).unwrap_or(1);
    let fastest = (0..BATCHES).map(|_| batch(calls)).min().unwrap_or_default();
    fastest.as_secs_f64() / f64::from(calls)
}
