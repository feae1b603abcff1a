//! One flow's standing order to its encoder.

use airmend_core::{BitrateRange, Event, Sender, Time};

use super::hooks::Hooks;
use super::meter::RateMeter;
use super::order::{Order, REPEAT_INTERVAL};
use super::rtcp::FeedbackWriter;
use crate::config::EncoderControl;
use crate::flow_log::FlowLog;
use crate::history::Happening;
use crate::status::{EncoderCounts, FlowStatus};

/// An encoder ignores its orders if it sends this multiple of the most that it was asked for, in so many periods of
/// the meter in a row. Its rate swings with its key frames, and it takes a second or two to settle.
const IGNORING_FACTOR: f64 = 1.5;
const IGNORING_PERIODS: u32 = 3;

const IGNORING: &str = "the encoder sends far more than it is asked for; check that it takes this kind of \
    --encoder, and that --min-bitrate is within its range";

/// A stream is taken for RTP only after its first packets, and an order in RTCP must name its SSRC.
const FIRST_PACKETS: u64 = 10;
/// UDP's header with that of IPv4, and with that of IPv6.
const HEADER_BYTES: [u64; 2] = [28, 48];

#[derive(Default)]
pub(crate) struct Steering {
    /// Set if the media's source takes RTCP.
    source: Option<SourceFeedback>,
    /// What the sender wants.
    target: Option<u64>,
    wants_key_frame: bool,
    has_ended: bool,
    /// What the encoder was last asked for.
    asked: Option<u64>,
    meter: RateMeter,

    /// The highest order that has stood in the meter's current period.
    most_asked: Option<u64>,
    periods_ignored: u32,
    counts: EncoderCounts,
}

struct SourceFeedback {
    writer: FeedbackWriter,
    repeat_at: Time,
}

impl Steering {
    pub fn new(controls: &[EncoderControl]) -> Self {
        let source = controls
            .contains(&EncoderControl::Rtcp)
            .then(|| SourceFeedback { writer: FeedbackWriter::new(), repeat_at: Time::ZERO });
        Self { source, ..Self::default() }
    }

    pub fn on_event(&mut self, event: Event) {
        match event {
            Event::TargetBitrate { bits_per_second } => self.target = Some(bits_per_second),
            Event::KeyFrameWanted => self.wants_key_frame = true,
            // A viewer that joins a running stream can show nothing until the next one.
            Event::PeerUp if self.meter.rate.is_some() => self.wants_key_frame = true,
            _ => {}
        }
    }

    /// The rate that its flow wants, unless that is the camera's own.
    pub fn target(&self) -> Option<u64> {
        self.target
    }

    pub fn set_target(&mut self, target: Option<u64>) {
        self.target = target;
    }

    pub fn take_key_frame_wish(&mut self) -> bool {
        std::mem::take(&mut self.wants_key_frame)
    }

    /// From now on it only gives the encoder its full rate back.
    pub fn end(&mut self) {
        self.has_ended = true;
    }

    /// Whether an order would reach an encoder.
    pub fn has_way(&self, hooks: Option<&Hooks>) -> bool {
        self.source.is_some() || hooks.is_some()
    }

    /// Measures the camera's rate. Call it as media goes by.
    pub fn measure(&mut self, now: Time, sender: &Sender) {
        let stats = sender.stats();
        self.measure_total(
            now,
            stats.source_bytes - stats.sources * HEADER_BYTES[usize::from(sender.config().ipv6)],
        );
    }

    /// The same, from the bytes of UDP payload that it has sent so far.
    pub fn measure_total(&mut self, now: Time, bytes: u64) {
        let Some(rate) = self.meter.update(now, bytes) else { return };
        let most_asked = std::mem::replace(&mut self.most_asked, self.asked);
        let is_ignored = most_asked.is_some_and(|most| rate as f64 > IGNORING_FACTOR * most as f64);
        self.periods_ignored = if is_ignored { self.periods_ignored + 1 } else { 0 };
    }

    /// Gives the orders that are due: to the hooks, and as RTCP packets to `send_to_source`, each with its channel.
    ///
    /// A flow that is switched off or is ending is not `is_active`. Its encoder gets its full rate back.
    pub fn give_orders(
        &mut self,
        now: Time,
        sender: &Sender,
        is_active: bool,
        mut hooks: Option<&mut Hooks>,
        log: &FlowLog,
        mut send_to_source: impl FnMut(usize, &[u8]),
    ) {
        if !self.has_way(hooks.as_deref()) {
            (self.asked, self.wants_key_frame) = (None, false);
            return;
        }
        if sender.stats().sources < FIRST_PACKETS {
            return;
        }
        let is_active = is_active && !self.has_ended;
        let wants_key_frame = self.take_key_frame_wish() && is_active;
        let ssrc = sender.video_ssrc();

        if let Some(rate) = self.target.filter(|_| is_active).or_else(|| self.restored_rate(sender)) {
            let is_new = self.asked.replace(rate) != Some(rate);
            if is_new {
                log.record(now, now, Happening::Bitrate(rate));
                self.counts.bitrate_requests += 1;
                self.most_asked = self.most_asked.max(self.asked);
            }
            if let Some(hooks) = &mut hooks {
                hooks.send(Order::Bitrate(rate), ssrc);
            }
            // Repeats go by the media, so that none is sent to a camera that has gone.
            if let Some(source) = &mut self.source
                && (is_new || self.meter.last_media >= source.repeat_at)
            {
                source.repeat_at = now + REPEAT_INTERVAL;
                let cameras = sender.cameras();
                for &(channel, ssrc) in &cameras {
                    send_to_source(
                        channel,
                        source.writer.write(Order::Bitrate(rate / cameras.len() as u64), ssrc),
                    );
                }
            }
        }

        if wants_key_frame {
            log.record(now, now, Happening::KeyFrame);
            self.counts.key_frame_requests += 1;
            if let Some(hooks) = hooks {
                hooks.send(Order::KeyFrame, ssrc);
            }
            if let Some(source) = &mut self.source {
                for (channel, ssrc) in sender.cameras() {
                    send_to_source(channel, source.writer.write(Order::KeyFrame, ssrc));
                }
            }
        }
    }

    /// The rate to leave the encoder at, if it has had any order.
    pub fn restored_rate(&self, sender: &Sender) -> Option<u64> {
        let full_rate = sender.config().encoder?.max.unwrap_or(BitrateRange::UNLIMITED);
        Some(self.asked?.max(full_rate))
    }

    #[cfg(target_os = "linux")]
    pub fn last_media(&self) -> Time {
        self.meter.last_media
    }

    /// What is wrong, if the orders have no effect.
    pub fn fault(&self) -> Option<&'static str> {
        (self.periods_ignored >= IGNORING_PERIODS).then_some(IGNORING)
    }

    pub fn report(&self, sender: &Sender, status: &mut FlowStatus) {
        status.media_bps = self.meter.rate;
        status.target_bps = self.asked.filter(|&rate| rate < BitrateRange::UNLIMITED);
        status.encoder_error = self.fault().map(Into::into);
        if sender.config().encoder.is_some() {
            status.add_encoder_counts(&self.counts);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use airmend_core::{SenderConfig, SenderInput};

    use super::*;

    /// A camera that sends 1000 bytes every 10 ms, which is 800 kbit/s, and is no RTP stream.
    struct Rig {
        now: Time,
        sender: Sender,
        steering: Steering,
    }

    impl Rig {
        fn new() -> Self {
            let mut config = SenderConfig::default();
            config.encoder = Some(BitrateRange::default());
            let steering = Steering::new(&[EncoderControl::Rtcp]);
            Self { now: Time::ZERO, sender: config.build(1).unwrap(), steering }
        }

        /// The rate in each REMB that is sent in this time.
        fn run(&mut self, millis: u64, has_media: bool, is_active: bool) -> Vec<u32> {
            let mut rates = Vec::new();
            for _ in 0..millis / 10 {
                self.now += Duration::from_millis(10);
                if has_media {
                    self.sender.handle(self.now, SenderInput::Media((&[7; 1000][..]).into()));
                }
                self.steering.measure(self.now, &self.sender);
                self.steering.give_orders(
                    self.now,
                    &self.sender,
                    is_active,
                    None,
                    &FlowLog::new("test"),
                    |_, packet| {
                        let at = packet.windows(4).position(|word| word == b"REMB").unwrap() + 4;
                        let word = u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
                        rates.push((word & 0x3ffff) << (word >> 18 & 63));
                    },
                );
            }
            rates
        }
    }

    #[test]
    fn the_standing_rate_is_repeated_each_second_while_media_comes() {
        let mut rig = Rig::new();
        assert_eq!(rig.run(3000, true, true), [0; 0]);
        rig.steering.on_event(Event::TargetBitrate { bits_per_second: 200_000 });
        assert_eq!(rig.run(2500, true, true), [200_000; 3]);
        assert_eq!(rig.run(5000, false, true), [0; 0]);
        assert_eq!(rig.steering.counts.bitrate_requests, 1);
    }

    #[test]
    fn only_a_viewer_that_joins_late_gets_a_key_frame() {
        let mut rig = Rig::new();
        for (millis, is_late) in [(200, false), (3000, true)] {
            rig.run(millis, true, true);
            rig.steering.on_event(Event::PeerUp);
            assert_eq!(rig.steering.wants_key_frame, is_late);
        }
    }

    #[test]
    fn an_encoder_that_ignores_its_orders_is_found_out() {
        let mut rig = Rig::new();
        for (bits_per_second, fault) in [(700_000, None), (200_000, Some(IGNORING)), (700_000, None)] {
            rig.steering.on_event(Event::TargetBitrate { bits_per_second });
            rig.run(10_000, true, true);
            assert_eq!(rig.steering.fault(), fault);
        }
    }

    #[test]
    fn the_limit_is_lifted_only_if_there_was_one_and_not_set_to_what_was_measured() {
        let mut rig = Rig::new();
        assert_eq!(rig.run(3000, true, false), [0; 0]);
        rig.steering.on_event(Event::TargetBitrate { bits_per_second: 200_000 });
        assert_eq!(rig.run(10, true, true), [200_000]);
        assert!(matches!(rig.run(10, false, false)[..], [rate] if rate > 990_000_000));
        assert_eq!(rig.run(10, true, true), [200_000]);
    }
}
