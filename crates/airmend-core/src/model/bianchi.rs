//! Saturation throughput, after Bianchi, "Performance Analysis of the IEEE 802.11 Distributed Coordination
//! Function". Feng et al. take their sending rate from it (eq. 8 to 10).

use core::time::Duration;

use libm::pow;

use super::math::bisect;

/// The times and windows of a channel on which every station always has a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Contention {
    /// One slot of back-off.
    pub slot: Duration,
    /// The channel's busy time for a packet that gets through.
    pub success: Duration,
    /// The same for a collision.
    pub collision: Duration,
    /// The smallest contention window, in slots.
    pub window: u32,
    /// How often that can double.
    pub doublings: u32,
}

impl Contention {
    /// 802.11b at 11 Mbit/s with the long preamble, for packets of this many IP bytes.
    pub fn dsss(packet_bytes: usize) -> Self {
        // 192 µs of preamble, and 36 bytes of MAC and LLC framing.
        let frame = Duration::from_secs_f64((192.0 + (packet_bytes + 36) as f64 * 8.0 / 11.0) / 1e6);
        // SIFS, an acknowledgement at 2 Mbit/s, and DIFS.
        let busy = frame + Duration::from_micros(10 + 248 + 50);
        Self { slot: Duration::from_micros(20), success: busy, collision: busy, window: 32, doublings: 5 }
    }

    /// The packets a second that this many stations get through, all together.
    pub fn packet_rate(&self, stations: u32) -> f64 {
        let n = f64::from(stations.max(1));
        let window = f64::from(self.window);
        let attempt_chance = |collides: f64| {
            let growth: f64 = (0..self.doublings).map(|stage| pow(2.0 * collides, stage.into())).sum();
            2.0 / (1.0 + window + collides * window * growth)
        };
        // The two chances depend on each other, so this finds their fixed point.
        let collision_chance =
            bisect(50, |collides| 1.0 - pow(1.0 - attempt_chance(collides), n - 1.0) > collides).start;
        let attempt = attempt_chance(collision_chance);

        let idle = pow(1.0 - attempt, n);
        let success = n * attempt * pow(1.0 - attempt, n - 1.0);
        let collision = 1.0 - idle - success;
        let mean_slot = idle * self.slot.as_secs_f64()
            + success * self.success.as_secs_f64()
            + collision * self.collision.as_secs_f64();
        success / mean_slot
    }
}
