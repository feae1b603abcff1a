//! How few packets `auto` adds on a calm link, and that it still finds a loss at the end of a frame.

use crate::harness::*;

const FRAME_TIME: Duration = ms(33);
const PACKET_GAP: Duration = Duration::from_micros(100);

/// The extra packets in both directions, as a share of the stream's. Every frame must be whole.
fn extra_packets(bitrate: f64, loss: f64) -> f64 {
    let mut rig = rig(lossy(loss, 1), &SenderConfig::default());
    let score = screen(&mut rig, &FrameTrace::camera(bitrate, 100, 1), Packaging::Rtp, 1200, LATENCY);
    assert_eq!(score.decodable_frames, 1.0);
    rig.traffic.packet_overhead()
}

#[test]
fn extra_packets_stay_few() {
    for (bitrate, loss, most) in [(4e6, 0.0, 0.04), (4e6, 0.05, 0.15), (128e3, 0.0, 0.08)] {
        let extra = extra_packets(bitrate, loss);
        println!("{bitrate} bit/s at {loss}: {extra:.4}");
        assert!(extra <= most, "{bitrate} bit/s at {loss}: {extra}");
    }
}

/// A camera whose frames have one size, and end with a marker.
struct Camera {
    pair: Pair,
    frame_packets: u32,
    frame_time: Duration,
    frames: u32,
    sent: Vec<Vec<u8>>,
}

impl Camera {
    /// It has run for long enough to make the link calm.
    fn new(frame_packets: u32) -> Self {
        Self::every(FRAME_TIME, frame_packets)
    }

    fn every(frame_time: Duration, frame_packets: u32) -> Self {
        let pair = Pair::new(&SenderConfig::default());
        let mut camera = Self { pair, frame_packets, frame_time, frames: 0, sent: Vec::new() };
        camera.run(300, PACKET_GAP);
        camera
    }

    fn next_frame(&self) -> Vec<Vec<u8>> {
        let first = self.frames * self.frame_packets;
        let mut packets = rtp_run(7, first..first + self.frame_packets);
        for packet in &mut packets {
            packet[4..8].copy_from_slice(&(self.frames * 3000).to_be_bytes());
        }
        packets.last_mut().unwrap()[1] |= 0x80;
        packets
    }

    fn run(&mut self, frames: u32, gap: Duration) {
        for _ in 0..frames {
            let packets = self.next_frame();
            self.pair.send(&packets, gap);
            self.pair.rig.run_for(self.frame_time - gap * self.frame_packets);
            self.sent.extend(packets);
            self.frames += 1;
        }
    }

    /// Sends one frame, and loses the first transmission of the packet at this place in it.
    fn lose_packet(&mut self, place: usize) {
        let victim = self.next_frame().swap_remove(place);
        self.pair.lose([&victim]);
        self.run(1, PACKET_GAP);
    }

    /// The agent packets that the sender adds to this many frames.
    fn added_during(&mut self, frames: u32, gap: Duration) -> usize {
        let before = self.pair.added().count();
        self.run(frames, gap);
        self.pair.added().count() - before
    }
}

#[test]
fn after_a_loss_a_missing_marker_shows_the_next_without_probes() {
    let mut camera = Camera::new(12);
    camera.lose_packet(5);
    assert!(camera.added_during(30, PACKET_GAP) <= 7);
    for _ in 0..5 {
        camera.lose_packet(11);
        camera.run(9, PACKET_GAP);
    }
    camera.pair.expect(&camera.sent);
    assert!(camera.pair.longest_delay() <= ms(7), "{:?}", camera.pair.longest_delay());
}

#[test]
fn after_a_loss_frames_of_one_packet_are_probed_until_the_link_is_clean_again() {
    let mut camera = Camera::new(1);
    camera.lose_packet(0);
    camera.run(5, PACKET_GAP);
    camera.pair.expect(&std::mem::take(&mut camera.sent));
    // No further frame follows, so only a probe can have brought this one back by now.
    camera.lose_packet(0);
    camera.pair.expect(&camera.sent);
    camera.run(100, PACKET_GAP);
    assert!(camera.added_during(30, PACKET_GAP) <= 7);
}

#[test]
fn the_last_packet_before_a_pause_is_repaired_on_a_clean_link() {
    for frame_packets in [1, 12] {
        let mut camera = Camera::new(frame_packets);
        camera.lose_packet(frame_packets as usize - 1);
        camera.pair.rig.run_for(LATENCY);
        camera.pair.expect(&camera.sent);
        assert!(camera.pair.longest_delay() <= ms(60), "{:?}", camera.pair.longest_delay());
    }
}

#[test]
fn frames_that_are_far_apart_need_no_probes_and_lose_no_tail() {
    for frame_time in [ms(100), ms(130), ms(200)] {
        let mut camera = Camera::every(frame_time, 8);
        let before = camera.pair.rig.medium.log.len();
        camera.run(50, PACKET_GAP);
        let extra = camera.pair.rig.medium.log.len() - before - 50 * 8;
        assert!(extra as f64 <= 2.5 * (50 * frame_time).as_secs_f64(), "{extra} at {frame_time:?}");
        camera.lose_packet(7);
        camera.pair.expect(&camera.sent);
        assert!(camera.pair.longest_delay() <= ms(35), "{:?}", camera.pair.longest_delay());
    }
}

#[test]
fn a_camera_that_paces_its_frames_is_not_taken_for_loss() {
    let mut camera = Camera::new(6);
    camera.lose_packet(2);
    let before = camera.pair.sender().requests;
    camera.run(60, ms(5));
    camera.pair.expect(&camera.sent);
    assert!(camera.pair.sender().requests - before <= 2);
    assert_eq!((camera.pair.sender().resent, camera.pair.receiver().mended), (1, 1));
}

#[test]
fn slow_streams_that_start_apart_report_at_the_same_moments() {
    let [first, second] = [ms(0), ms(37)].map(|offset| {
        let mut pair = Pair::new(&SenderConfig::default());
        pair.rig.run_for(offset);
        pair.send(&rtp_run(7, 0..600), FRAME_TIME);
        let reports = pair.rig.medium.log.iter().filter(|(_, from, _)| *from != End::Sender);
        let phases = reports.rev().take(10).map(|(at, ..)| (*at - Time::ZERO).as_micros() % 100_000);
        phases.collect::<Vec<_>>()
    });
    assert_eq!((first, second), (vec![0; 10], vec![0; 10]));
}
