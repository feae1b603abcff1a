//! Repair must not make things worse.

use airmend_core::Reason;

use crate::harness::*;

fn ered() -> Config {
    config(|config| config.policy = Scheme::Ered)
}

#[test]
fn overhead_stays_under_the_cap_in_every_second() {
    for cap in [0.05, 0.2, 1.0] {
        let greedy =
            config(|config| (config.policy, config.repair, config.max_overhead) = (Scheme::Sfec, 16, cap));
        let mut rig = rig(lossy(0.0, 1), &greedy);
        let trace = FrameTrace::camera(4e6, 10, 1);
        let mut packets = trace.packetize(Packaging::Opaque, 1200, 1).peekable();
        for second in 1..=10 {
            rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < 30 * second)));
            let stats = rig.sender.as_ref().unwrap().stats();
            let allowed = cap * stats.source_bytes as f64;
            assert!(
                (0.9 * allowed..=allowed + 8000.0).contains(&(stats.added_bytes as f64)),
                "{cap}: {stats:?}"
            );
        }
    }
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
    let overhead = |config: &Config| {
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
            pair.rig.sender.as_mut().unwrap().on_backlog(now, backlog);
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
        pair.rig.sender.as_mut().unwrap().on_local_drop(now);
        pair.send(group, ms(2));
    }
    assert_eq!((pair.sender().local_drops, pair.sender().repair_symbols), (200, before));
    assert!(pair.rig.sender.as_ref().unwrap().signals().loss < 0.001);
}

#[test]
fn local_drops_hold_the_default_policy_back_and_are_given_as_the_reason() {
    let [radio, local] = [false, true].map(|is_local| {
        let (mut pair, sent) = (Pair::new(&Config::default()), rtp_run(7, 0..3000));
        pair.send(&sent[..1000], ms(2));
        pair.lose(sent[1000..].iter().step_by(10));
        for group in sent[1000..].chunks(10) {
            let now = pair.rig.now();
            pair.rig.sender.iter_mut().filter(|_| is_local).for_each(|sender| sender.on_local_drop(now));
            pair.send(group, ms(2));
        }
        let sender = pair.rig.sender.as_ref().unwrap();
        (sender.reason(), sender.stats().resent + sender.stats().repair_symbols, sender.signals().loss)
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
