//! `--shed` on generated links: it helps where the link is too slow, and does no harm elsewhere.

use airmend_core::{SenderConfig, Time};
use airmend_media::FrameType::{I, P};
use airmend_sim::{FrameTrace, Link, Packaging, Rig};

use crate::harness::{Outcome, Trial, mean, ms};
use crate::link_text;

/// A link that fades far below the stream's 4 Mbit/s, recovers for a moment, and fades again.
const FADING: &str = "steps=0:25/6:3/8:1/11:6/12:0.6/15:2.5/18:12/20:3.5/23:25";

fn config() -> SenderConfig {
    let mut config = SenderConfig::default();
    config.shed = true;
    config
}

fn shedding(trial: &Trial) -> Trial {
    Trial { agents: Some(config()), ..trial.clone() }
}

#[test]
fn a_fading_link_shows_more_frames_and_none_much_later() {
    for mbps in [1.0, 4.0, 20.0] {
        let trial = Trial { mbps, ..Trial::on(&format!("{FADING},scale={}", mbps / 4.0)) };
        let plain = trial.run();
        let shed = shedding(&trial).run();
        assert!(shed.on_time >= plain.on_time + 0.02, "{mbps} Mbit/s: {shed:?} against {plain:?}");
        assert!(shed.on_time >= 0.45 && shed.sender.shed_frames > 100, "{mbps} Mbit/s: {shed:?}");
    }
}

#[test]
fn a_link_that_stays_too_slow_shows_its_frames_within_a_second() {
    for link in ["rate=3", "rate=2"] {
        let plain = Trial::on(link).run();
        let shed = shedding(&Trial::on(link)).run();
        assert!(shed.decodable > 2.0 * plain.decodable, "{link}: {shed:?} against {plain:?}");
        assert!(shed.decodable > 0.3 && shed.p99_delay <= ms(1000), "{link}: {shed:?}");
    }
}

#[test]
fn nothing_is_shed_on_a_link_with_room() {
    for link in ["rate=30", "rate=6", "rate=30,delay=60,loss=0.03", "rate=30,queue=150,download"] {
        assert_eq!(shedding(&Trial::on(link)).run().sender.shed_frames, 0, "{link}");
    }
}

#[test]
fn stalls_and_outages_cost_no_more_frames() {
    for link in
        ["rate=20,stall=250/2", "rate=20,stall=900/4", "rate=30,outage=400/5", "rate=30,outage=1500/8"]
    {
        let on_time = |trial: &Trial| mean(&trial.run_seeds(2), |outcome: &Outcome| outcome.on_time);
        let plain = on_time(&Trial::on(link));
        let shed = on_time(&shedding(&Trial::on(link)));
        assert!(shed >= plain - 0.01, "{link}: {shed} against {plain}");
    }
}

/// Ten seconds of 4 Mbit/s, with a key frame each second.
fn film() -> FrameTrace {
    let mut pattern = [P; 30];
    pattern[0] = I;
    FrameTrace::patterned(&pattern, [88.0, 11.0, 11.0], 1200, ms(1000) / 30, 300, 1)
}

fn rig(link: &str) -> Rig<Link> {
    let mut rig = Rig::new(Link::new(link_text::parse(link)).unwrap(), 1, 1);
    rig.start(&config()).unwrap();
    rig.recording = Some(Vec::new());
    rig
}

#[test]
fn the_receiver_neither_waits_for_what_was_shed_nor_counts_it_as_lost() {
    let mut rig = rig("steps=0:30/3:2/8:30");
    rig.play(film().packetize(Packaging::Rtp, 1200, 1));
    rig.run_for(ms(3000));
    let sent = *rig.sender.as_ref().unwrap().stats();
    let received = rig.receiver(0).unwrap().stats();
    assert!(sent.shed > 500, "{sent:?}");
    assert_eq!((received.lost, received.never_sent), (0, sent.shed));
    assert_eq!(received.delivered, sent.sources - sent.shed);
    assert!(received.longest_wait < ms(10), "{received:?}");
}

#[test]
fn a_dead_return_path_does_not_stop_the_video() {
    let mut rig = rig("rate=30");
    let film = film();
    let mut packets = film.packetize(Packaging::Rtp, 1200, 1).peekable();
    rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < 100)));
    rig.medium.set_one_way(true);
    rig.play(packets);
    rig.run_for(ms(500));
    let arrivals: Vec<Time> = rig.recording.unwrap().iter().map(|(at, _)| *at).collect();
    let pauses: Vec<_> =
        arrivals.windows(2).map(|pair| pair[1] - pair[0]).filter(|&pause| pause > ms(100)).collect();
    assert!(pauses.is_empty(), "{pauses:?}");
    assert!(arrivals.last().is_some_and(|&last| last > Time::ZERO + ms(9900)));
}
