//! Repair must not make things worse.

use airmend_core::Reason;
use airmend_sim::{ScheduledPacket, Traffic};

use crate::harness::*;

const LOCAL_DROP: SenderInput<'_> = SenderInput::LocalDrop { path: PathId::PRIMARY };

fn ered() -> SenderConfig {
    config(|config| config.policy = Scheme::Ered)
}

/// Plays one more second, and returns the bytes that the sender added on the link as a share of the camera's.
fn overhead_of_second(rig: &mut Rig<Link>, packets: &[ScheduledPacket], second: usize) -> f64 {
    rig.traffic = Default::default();
    rig.play(packets.iter().filter(|packet| packet.frame / 30 == second).cloned());
    let Traffic { bytes, source_bytes, feedback_bytes, .. } = rig.traffic;
    (bytes - source_bytes - feedback_bytes) as f64 / source_bytes as f64
}

#[test]
fn overhead_stays_at_the_cap_in_every_second() {
    let packets: Vec<_> = FrameTrace::camera(4e6, 10, 1).packetize(Packaging::Opaque, 1200, 1).collect();
    for cap in [0.05, 0.2, 1.0] {
        let greedy = config(|config| {
            config.policy = Scheme::Sfec;
            config.repair = 16;
            config.max_overhead = cap;
        });
        let mut rig = rig(lossy(0.0, 1), &greedy);
        // The first second also spends the floor that the bucket starts with.
        overhead_of_second(&mut rig, &packets, 0);
        for second in 1..10 {
            let overhead = overhead_of_second(&mut rig, &packets, second);
            assert!((0.9 * cap..=1.1 * cap).contains(&overhead), "{overhead} of {cap} in second {second}");
        }
    }
}

#[test]
fn a_clean_link_saves_up_no_more_than_ten_seconds_of_the_cap() {
    let packets: Vec<_> = FrameTrace::camera(4e6, 64, 1).packetize(Packaging::Rtp, 1200, 1).collect();
    let mut rig = rig(lossy(0.0, 1), &config(|config| config.max_overhead = 0.05));
    for second in 0..60 {
        overhead_of_second(&mut rig, &packets, second);
    }
    rig.medium.set_loss(0, Loss::Independent(0.3));
    let spent = [60, 61, 62, 63].map(|second| overhead_of_second(&mut rig, &packets, second));
    let saved = spent.iter().sum::<f64>() - 4.0 * 0.05;
    assert!((0.3..=0.5).contains(&saved) && spent[3] <= 0.06, "{spent:?}");
}

#[test]
fn the_cap_has_a_floor_of_64_kbit() {
    let mut pair = Pair::new(&config(|config| {
        (config.policy, config.repair, config.max_overhead) = (Scheme::Sfec, 64, 0.0)
    }));
    pair.send(&rtp_run(7, 0..2000), ms(10));
    let earned = 8 * (pair.rig.now() - Time::ZERO).as_millis() as u64;
    assert!((earned - 8000..=earned + 8000).contains(&pair.sender().added_bytes), "{:?}", pair.sender());
}

#[test]
fn ered_yields_to_a_standing_queue_and_sfec_does_not() {
    let trace = FrameTrace::camera(4e6, 30, 1);
    let overhead = |config: &SenderConfig| {
        let mut rig = rig(
            link(|link| (link.rate, link.queue, link.loss) = (Some(3.5e6), 100, Loss::Independent(0.05))),
            config,
        );
        screen(&mut rig, &trace, Packaging::Rtp, 1200, LATENCY);
        rig.traffic.byte_overhead()
    };
    assert!(overhead(&ered()) < 0.02 && overhead(&fixed()) > 0.3);
}

#[test]
fn a_backlog_in_the_socket_cuts_repair_back() {
    let repair_with = |backlog| {
        let mut pair = Pair::new(&config(|config| (config.policy, config.repair) = (Scheme::Red, 6)));
        let before = pair.sender().repair_symbols;
        for source in rtp_run(7, 0..800) {
            let now = pair.rig.now();
            pair.rig
                .sender
                .as_mut()
                .unwrap()
                .handle(now, SenderInput::Backlog { path: PathId::PRIMARY, packets: backlog });
            pair.send(&[source], ms(1));
        }
        (pair.sender().repair_symbols - before + 50) / 100
    };
    assert_eq!([0.0, 25.0, 30.0, 35.0, 40.0, 50.0].map(repair_with), [6, 6, 4, 2, 0, 0]);
}

#[test]
fn local_drops_are_counted_apart_and_bring_no_more_repair() {
    let mut pair = Pair::new(&ered());
    let sent = rtp_run(7, 0..3000);
    pair.send(&sent[..1000], ms(2));
    let before = pair.sender().repair_symbols;
    pair.lose(sent[1000..].iter().step_by(10));
    for group in sent[1000..].chunks(10) {
        let now = pair.rig.now();
        pair.rig.sender.as_mut().unwrap().handle(now, LOCAL_DROP);
        pair.send(group, ms(2));
    }
    assert_eq!((pair.sender().local_drops, pair.sender().repair_symbols), (200, before));
    assert!(pair.rig.sender.as_ref().unwrap().estimate().loss < 0.001);
}

#[test]
fn local_drops_hold_the_default_policy_back_and_are_given_as_the_reason() {
    let [radio, local] = [false, true].map(|is_local| {
        let (mut pair, sent) = (Pair::new(&SenderConfig::default()), rtp_run(7, 0..3000));
        pair.send(&sent[..1000], ms(2));
        pair.lose(sent[1000..].iter().step_by(10));
        for group in sent[1000..].chunks(10) {
            let now = pair.rig.now();
            if is_local {
                pair.rig.sender.as_mut().unwrap().handle(now, LOCAL_DROP);
            }
            pair.send(group, ms(2));
        }
        let sender = pair.rig.sender.as_ref().unwrap();
        (sender.reason(), sender.stats().resent + sender.stats().repair_symbols, sender.estimate().loss)
    });
    assert!(radio.0 == Reason::OnRequest && radio.1 >= 200 && radio.2 > 0.08, "{radio:?}");
    assert!(local.0 == Reason::Congestion && local.1 == 0 && local.2 < 0.001, "{local:?}");
}

#[test]
fn sources_cross_unchanged_at_once_and_ahead_of_their_repair() {
    let mut pair = Pair::new(&fixed());
    let (sent, start) = (rtp_run(7, 0..8), pair.rig.now());
    pair.send(&sent, Duration::ZERO);
    let first: Vec<_> =
        pair.rig.medium.log.iter().filter(|(_, _, packet)| packet.bytes.len() > 300).collect();
    assert_eq!(first.len(), 11);
    assert!(
        first
            .iter()
            .zip(&sent)
            .all(|((at, _, packet), source)| *at == start && packet.bytes[..] == source[..])
    );
}
