//! The simulated cell against ns-3. `bench/ns3.sh` prints the reference figures, and has the same scenarios.

use airmend_sim::{Phy, Queueing, Wlan, WlanSettings};

use crate::harness::*;

const PACKET_BYTES: usize = 1200;
const FRAME_INTERVAL: Duration = ms(25);

/// The frames that are counted: 10 s of them, after 1 s. The video then goes on for half a second.
const COUNTED: std::ops::Range<u32> = 40..440;
const FRAMES: u32 = 460;

/// The video's throughput in Mbit/s, its packets' mean delay in milliseconds, and its loss in percent.
type Figures = [f64; 3];

/// Sends frames of `burst` packets, each stamped with its frame's number.
fn measure(settings: WlanSettings, burst: usize) -> Figures {
    let mut wlan = Wlan::new(settings).unwrap();
    let sent_at = |frame: u32| Time::ZERO + frame * FRAME_INTERVAL;
    let (mut received, mut delay) = (0.0, Duration::ZERO);
    for frame in 0..FRAMES {
        let mut bytes = vec![0; PACKET_BYTES];
        bytes[..4].copy_from_slice(&frame.to_be_bytes());
        let packet = Packet { bytes: bytes.into(), class: 0, is_parity: false };
        for _ in 0..burst {
            wlan.send(sent_at(frame), End::Sender, packet.clone());
        }
        while let Some(now) = wlan.deadline().filter(|&now| now < sent_at(frame + 1)) {
            let Some((End::Receiver(0), packet)) = wlan.poll(now) else { continue };
            let frame = u32::from_be_bytes(packet.bytes[..4].try_into().unwrap());
            if COUNTED.contains(&frame) {
                received += 1.0;
                delay += now - sent_at(frame);
            }
        }
    }
    let seconds = COUNTED.len() as f64 * FRAME_INTERVAL.as_secs_f64();
    [
        received * (8 * PACKET_BYTES) as f64 / seconds / 1e6,
        1e3 * delay.as_secs_f64() / received,
        100.0 * (1.0 - received / (COUNTED.len() * burst) as f64),
    ]
}

/// Compares the mean of five seeds with the reference.
fn check(reference: Figures, (phy, rate): (Phy, f64), burst: usize, change: impl FnOnce(&mut WlanSettings)) {
    let mut settings = WlanSettings::default();
    settings.phy = phy;
    settings.link.rate = Some(rate);
    settings.link.delay = Duration::ZERO;
    settings.link.attempts = 7;
    settings.link.queue = 1000;
    change(&mut settings);
    let runs = [1, 2, 3, 4, 5].map(|seed| {
        settings.link.seed = seed;
        measure(settings.clone(), burst)
    });
    let ours: Figures = std::array::from_fn(|figure| runs.iter().map(|run| run[figure] / 5.0).sum());
    println!("{ours:.2?} against {reference:?}");
    for (ours, reference) in ours.into_iter().zip(reference) {
        assert!((ours - reference).abs() <= 0.1 * reference, "{ours} against {reference}");
    }
}

const G_54: (Phy, f64) = (Phy::G, 54e6);
const AC_130: (Phy, f64) = (Phy::Ac, 130e6);
const AX_172: (Phy, f64) = (Phy::Ax, 172.1e6);

#[test]
fn overload() {
    check([116.48, 67.92, 24.17], AC_130, 400, |_| ());
}

#[test]
fn contention() {
    check([23.04, 10.32, 0.0], AX_172, 60, |cell| {
        cell.link.loss = Loss::Independent(0.1);
        cell.link.attempts = 64;
        cell.background.stations = 4;
        cell.background.rate = 40e6;
    });
}

#[test]
fn retries() {
    check([5.97, 4.54, 2.77], G_54, 16, |cell| {
        cell.link.loss = Loss::Independent(0.3);
        cell.link.attempts = 3;
    });
}

#[test]
fn multicast() {
    check([1.18, 4.96, 23.25], AC_130, 4, |cell| {
        cell.link.receivers = 2;
        cell.link.loss = Loss::Independent(0.05);
        cell.background.stations = 4;
        cell.background.rate = 20e6;
    });
}

#[test]
fn fair_queue() {
    check([6.14, 5.66, 0.0], G_54, 16, |cell| {
        cell.queueing = Queueing::Fair;
        cell.background.rate = 30e6;
    });
}
