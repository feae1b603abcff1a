//! Reordering, copies and gaps.

use crate::harness::*;

#[test]
fn overtaken_media_packets_are_delivered_in_order_and_are_no_loss() {
    for sent in both_runs(0..100) {
        let mut pair = Pair::new(&config(|config| config.policy = Scheme::None));
        let slow = [sent[20].clone(), sent[21].clone(), sent[60].clone()];
        pair.rule(move |_, _, packet| {
            vec![if slow.iter().any(|bytes| bytes[..] == packet.bytes[..]) { ms(30) } else { ms(0) }]
        });
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert_eq!(pair.receiver().link_loss(), 0.0);
    }
}

#[test]
fn a_media_packet_that_is_both_recovered_and_late_comes_once() {
    for sent in both_runs(0..40) {
        let mut pair = Pair::new(&fixed());
        let slow = sent[20].clone();
        pair.rule(move |_, _, packet| vec![if slow[..] == packet.bytes[..] { ms(30) } else { ms(0) }]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        let stats = pair.receiver();
        assert_eq!((stats.mended, stats.duplicates, stats.lost), (1, 1, 0));
    }
}

#[test]
fn a_link_that_doubles_everything_delivers_one_copy() {
    for (config, sent) in with_each_policy(both_runs(0..100)) {
        let mut pair = Pair::new(&config);
        pair.rule(|_, _, _| vec![ms(0), ms(3)]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert_eq!((pair.receiver().duplicates, pair.receiver().lost), (100, 0));
        let estimate = pair.rig.sender.as_ref().unwrap().estimate().loss;
        assert!(pair.receiver().link_loss() == 0.0 && (0.0..0.02).contains(&estimate), "{estimate}");
    }
}

#[test]
fn a_media_packet_that_misses_its_turn_is_dropped_as_late() {
    for (sent, delay) in both_runs(0..3000).into_iter().zip([2500, 1000]) {
        let mut pair = Pair::new(&config(|config| config.policy = Scheme::None));
        let slow = [sent[20].clone(), sent[21].clone()];
        pair.rule(move |_, _, packet| {
            vec![if slow.iter().any(|bytes| bytes[..] == packet.bytes[..]) { ms(delay) } else { ms(0) }]
        });
        pair.play(&sent, ms(1));
        pair.expect(&without(&sent, [20, 21]));
        assert_eq!((pair.receiver().late, pair.receiver().lost), (2, 2));
    }
}

#[test]
fn nobody_waits_for_a_gap_from_before_the_sender() {
    let mut pair = Pair::new(&fixed());
    let sent = without(&rtp_run(7, 0..64), [17, 18, 19, 20, 21, 42]);
    pair.lose([&sent[36]]);
    pair.play(&sent, ms(1));
    pair.expect(&sent);
    assert!(pair.longest_delay() <= ms(15));
    assert_eq!((pair.receiver().never_sent, pair.receiver().lost), (6, 0));
}

#[test]
fn media_packets_that_reach_the_sender_out_of_order_are_put_right() {
    let mut pair = Pair::new(&fixed());
    let ordered = rtp_run(7, 0..40);
    let mut sent = ordered.clone();
    sent[14..19].rotate_left(1);
    pair.lose([&ordered[12]]);
    pair.play(&sent, ms(1));
    pair.expect(&ordered);
    assert_eq!(pair.receiver().failed_checks, 0);
}

#[test]
fn a_lost_announcement_costs_only_delay() {
    let sent = opaque_run(0..200);
    for blackout in [4, 20, 300] {
        let mut pair = Pair::new(&fixed());
        let start = pair.rig.now() + ms(50);
        pair.rule(move |now, _, packet| {
            if is_own_packet(&packet.bytes) && (start..start + ms(blackout)).contains(&now) {
                vec![]
            } else {
                once()
            }
        });
        pair.play(&sent, ms(3));
        pair.expect(&sent);
        assert!(pair.longest_delay() <= LATENCY);
        assert_eq!(pair.receiver().lost, 0);
    }
}

#[test]
fn a_clean_link_adds_no_delay_to_rtp_and_little_to_the_rest() {
    let trace = FrameTrace::camera(4e6, 6, 1);
    for (packaging, most) in PACKAGINGS.into_iter().zip([0, 4, 4]) {
        let score =
            screen(&mut rig(lossy(0.0, 1), &SenderConfig::default()), &trace, packaging, 1200, LATENCY);
        assert_eq!(score.residual_loss, 0.0);
        assert!(score.longest_delay <= ms(most), "{packaging:?}: {:?}", score.longest_delay);
    }
}

#[test]
fn a_new_receiver_delivers_one_of_the_copies_that_answer_the_old_one() {
    let mut pair = Pair::strangers(&SenderConfig::default());
    let sent = rtp_run(7, 0..1);
    pair.rule(|_, _, packet| vec![ms(0); if is_own_packet(&packet.bytes) { 0 } else { 6 }]);
    pair.play(&sent, ms(1));
    pair.expect(&sent);
}

/// Holds one media packet back for 60 ms, and restarts an agent meanwhile. Returns the numbers played.
fn restart_around_a_late_packet(sent: &[Vec<u8>], restart: usize, is_sender: bool) -> Vec<usize> {
    // With an assumed loss a new sender speaks at once, so the late packet meets new numbers.
    let config = config(|config| config.assume_loss = Some(0.05));
    let mut pair = Pair::new(&config);
    let slow = sent[20].clone();
    pair.rule(move |_, _, packet| vec![ms(if slow[..] == packet.bytes[..] { 60 } else { 0 })]);
    pair.send(&sent[..restart], ms(2));
    if is_sender {
        pair.rig.start_sender(&config).unwrap();
    } else {
        pair.rig.start_receiver(0, &config).unwrap();
        pair.played();
    }
    pair.play(&sent[restart..], ms(2));
    pair.played().iter().map(|bytes| sent.iter().position(|original| original == bytes).unwrap()).collect()
}

#[test]
fn a_media_packet_that_is_delayed_across_a_restart_comes_once_and_in_its_place_or_not_at_all() {
    for sent in both_runs(0..100) {
        for (restart, is_sender) in (21..36).flat_map(|restart| [(restart, true), (restart, false)]) {
            let played = restart_around_a_late_packet(&sent, restart, is_sender);
            assert!(played.is_sorted_by(|a, b| a < b), "restart {restart}, sender {is_sender}: {played:?}");
            assert!(played.ends_with(&(40..100).collect::<Vec<_>>()));
        }
    }
}

#[test]
fn a_late_packet_that_is_never_announced_falls_no_further_behind() {
    let config = config(|config| config.assume_loss = Some(0.05));
    let sent = opaque_run(0..100);
    let check = |silence: std::ops::Range<u64>, restart: usize, is_heard: bool| {
        let mut pair = Pair::new(&config);
        let slow = sent[60].clone();
        let [start, end, restarts_at] =
            [silence.start, silence.end, 4 * restart as u64].map(|at| pair.rig.now() + ms(at));
        pair.rule(move |now, _, packet| {
            let is_silenced = (start..end).contains(&now);
            // Only the short announcements of the newest numbers get through, and none from the new sender.
            let is_unheard = !is_heard && (now >= restarts_at || now >= start && packet.bytes.len() > 48);
            if is_own_packet(&packet.bytes) && (is_silenced || is_unheard) {
                return vec![];
            }
            vec![ms(if slow[..] == packet.bytes[..] { 10 } else { 0 })]
        });
        pair.send(&sent[..restart], ms(4));
        pair.rig.start_sender(&config).unwrap();
        pair.play(&sent[restart..], ms(4));
        let played = pair.played();
        let place = |number: usize| played.iter().position(|bytes| *bytes == sent[number]);
        assert!(place(60) < place(63), "silence {silence:?}, restart {restart}, heard {is_heard}");
    };
    for (start, length) in (236..244).flat_map(|start| (4..16).map(move |length| (start, length))) {
        for restart in 64..70 {
            for is_heard in [true, false] {
                check(start..start + length, restart, is_heard);
            }
        }
    }
}

/// A key frame of 600 packets, of which the last 400 take turns with the next frame's 50. Returns them in order too.
fn overlapping_frames() -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let ordered = rtp_run(7, 0..650);
    let mut sent = ordered[..600].to_vec();
    for (index, packet) in ordered[600..].iter().enumerate() {
        sent.insert(200 + 2 * index, packet.clone());
    }
    (sent, ordered)
}

#[test]
fn a_camera_that_sends_two_frames_at_once_causes_no_repair_on_a_clean_link() {
    let (sent, ordered) = overlapping_frames();
    let mut pair = Pair::new(&SenderConfig::default());
    pair.play(&sent, Duration::from_micros(100));
    pair.expect(&ordered);
    let stats = pair.receiver();
    assert_eq!((stats.mended, stats.duplicates, stats.never_sent, pair.sender().resent), (0, 0, 0, 0));
}

#[test]
fn the_late_part_of_such_a_frame_is_repaired_and_later_losses_are_repaired_at_once() {
    let (sent, ordered) = overlapping_frames();
    let mut pair = Pair::new(&SenderConfig::default());
    pair.lose([210, 450, 451, 599].map(|number| &ordered[number]));
    pair.play(&sent, Duration::from_micros(100));
    pair.expect(&ordered);
    assert_eq!(pair.receiver().mended, 4);

    let later = rtp_run(7, 650..660);
    let start = pair.rig.now();
    pair.lose([&later[0]]);
    pair.play(&later, Duration::from_micros(100));
    let timeline = pair.timeline();
    assert_eq!(timeline.len(), later.len());
    assert!(timeline[0].0 - start < 3 * DELAY + ms(1), "{:?}", timeline[0].0 - start);
}

#[test]
fn nobody_waits_for_the_rest_of_a_frame_that_the_camera_breaks_off() {
    let (sent, ordered) = overlapping_frames();
    for config in fixed_and_default() {
        let mut pair = Pair::new(&config);
        pair.play(&sent[..600], Duration::from_micros(100));
        pair.expect(&without(&ordered, 550..600));
        assert_eq!((pair.receiver().never_sent, pair.receiver().lost), (50, 0));
        assert!(pair.longest_delay() <= ms(75), "{:?}", pair.longest_delay());
    }
}

#[test]
fn three_frames_that_overlap_are_repaired_and_put_in_order() {
    let ordered = rtp_run(7, 0..120);
    let mut sent = ordered.clone();
    sent.sort_by_key(|packet| packet[3] % 40 + packet[3] / 40 * 2);
    let mut pair = Pair::new(&SenderConfig::default());
    pair.lose([&ordered[30], &ordered[70]]);
    pair.play(&sent, Duration::from_micros(500));
    pair.expect(&ordered);
    assert_eq!((pair.receiver().mended, pair.sender().resent), (2, 2));
}

#[test]
fn a_very_late_copy_of_mpeg_ts_is_dropped_though_the_stream_has_ended() {
    let packet = |number: u64| [&[0x47][..], &noise(number, 187)].concat();
    let run: Vec<Vec<u8>> =
        (0..200).map(|datagram| (0..7).flat_map(|at| packet(7 * datagram + at)).collect()).collect();
    let mut pair = Pair::new(&SenderConfig::default());
    pair.rule(|_, _, packet| if packet.bytes[0] == 0x47 { vec![Duration::ZERO, ms(700)] } else { once() });
    pair.play(&run, ms(2));
    pair.rig.run_for(ms(2000));
    pair.expect(&run);
}
