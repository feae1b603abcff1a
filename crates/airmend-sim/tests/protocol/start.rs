//! A stream is protected from its first packet.

use crate::harness::*;

const BURST_GAP: Duration = Duration::from_micros(100);

#[test]
fn the_first_packets_of_a_flow_are_recovered() {
    for run in both_runs(0..60) {
        for lost in [vec![0], vec![0, 1, 2, 3], vec![1, 7, 59]] {
            let mut pair = Pair::strangers(&SenderConfig::default());
            pair.lose(lost.iter().map(|&index| &run[index]));
            pair.play(&run, BURST_GAP);
            pair.expect(&run);
            assert_eq!(pair.receiver().mended, lost.len() as u64);
        }
    }
}

#[test]
fn a_lost_hello_or_answer_is_repeated_in_time() {
    for (run, from) in both_runs(0..60)
        .into_iter()
        .flat_map(|run| [End::Sender, End::Receiver(0)].map(|end| (run.clone(), end)))
    {
        let mut pair = Pair::strangers(&SenderConfig::default());
        let first = run[0].clone();
        let mut has_lost = [false; 2];
        pair.rule(move |_, end, packet| {
            let victims = [packet.bytes[..] == first[..], end == from && is_own_packet(&packet.bytes)];
            let index = (0..2).find(|&index| victims[index] && !has_lost[index]);
            index.map_or_else(once, |index| {
                has_lost[index] = true;
                vec![]
            })
        });
        pair.play(&run, BURST_GAP);
        pair.expect(&run);
    }
}

#[test]
fn each_new_stream_within_a_flow_is_whole() {
    let mut pair = Pair::new(&SenderConfig::default());
    for ssrc in 1..=4 {
        let run = rtp_run(ssrc, 100 * ssrc..100 * ssrc + 40);
        pair.lose(&run[..2]);
        pair.play(&run, BURST_GAP);
        pair.expect(&run);
    }
}

#[test]
fn what_stays_lost_at_the_start_is_counted() {
    let mut pair = Pair::strangers(&config(|config| config.policy = Scheme::None));
    let run = rtp_run(7, 0..60);
    pair.lose(&run[..3]);
    pair.play(&run, BURST_GAP);
    pair.expect(&run[3..]);
    assert_eq!(pair.receiver().lost, 3);
}

#[test]
fn with_no_sending_agent_the_first_packets_still_pass_within_the_budget() {
    for run in both_runs(0..200) {
        let mut pair = Pair::strangers(&SenderConfig::default());
        pair.rig.sender = None;
        pair.play(&run, ms(1));
        pair.expect(&run);
        assert!(pair.longest_delay() <= LATENCY * 7 / 8, "{:?}", pair.longest_delay());
    }
}
