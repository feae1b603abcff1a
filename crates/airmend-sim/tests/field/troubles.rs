//! What each trouble does to a stream that has no agents.

use airmend_core::Time;
use airmend_sim::{End, Link, Medium, Packet};

use crate::harness::{Outcome, Reroute, Trial, ms};
use crate::link_text;

fn bare(link: &str) -> Outcome {
    Trial::on(link).bare().run()
}

#[test]
fn a_link_with_room_shows_every_frame() {
    let outcome = bare("rate=30");
    assert_eq!((outcome.on_time, outcome.overhead, outcome.longest_freeze), (1.0, 0.0, ms(0)));
    assert!((3.9..4.2).contains(&outcome.shown_mbps), "{outcome:?}");
}

#[test]
fn a_stall_delays_frames_and_loses_none() {
    let outcome = bare("rate=20,stall=250/2");
    assert_eq!((outcome.decodable, outcome.packet_loss), (1.0, 0.0));
    assert!((0.88..0.95).contains(&outcome.on_time), "{outcome:?}");
    assert!((ms(200)..ms(300)).contains(&outcome.p99_delay), "{outcome:?}");
}

#[test]
fn an_outage_loses_its_share_of_the_packets_and_the_rest_of_each_gop() {
    let outcome = bare("rate=30,outage=400/5");
    assert!((0.06..0.10).contains(&outcome.packet_loss), "{outcome:?}");
    assert!((0.72..0.92).contains(&outcome.on_time), "{outcome:?}");
    assert_eq!(outcome.on_time, outcome.decodable);
}

#[test]
fn a_dip_builds_a_queue_that_drains_afterwards() {
    let outcome = bare("steps=0:20/10:2/11:20");
    assert_eq!(outcome.decodable, 1.0);
    assert!((ms(900)..ms(1200)).contains(&outcome.longest_freeze), "{outcome:?}");
}

#[test]
fn a_download_takes_the_rest_of_the_link_and_fills_its_queue() {
    let outcome = bare("rate=30,queue=150,download");
    assert!((25.0..26.5).contains(&outcome.download_mbps), "{outcome:?}");
    assert!(outcome.packet_loss > 0.0 && outcome.p99_delay > ms(40), "{outcome:?}");
}

#[test]
fn frames_are_judged_against_the_delay_of_their_own_route() {
    let reroute = Some(Reroute { at: ms(5000), delay: ms(300) });
    assert_eq!(Trial { reroute, ..Trial::on("rate=30").bare() }.run().on_time, 1.0);

    let mut link = Link::new(link_text::parse("rate=1000")).unwrap();
    link.set_delay(ms(300));
    link.send(Time::ZERO, End::Receiver(0), packet());
    assert_eq!(link.deadline(), Some(Time::ZERO + ms(300)));
}

#[test]
fn the_way_back_has_no_queue_but_waits_while_the_link_carries_nothing() {
    let mut link = Link::new(link_text::parse("steps=0:0/1:0.01,queue=2")).unwrap();
    for _ in 0..10 {
        link.send(Time::ZERO, End::Receiver(0), packet());
    }
    let end_of_silence = Time::ZERO + ms(1002);
    assert_eq!(link.deadline(), Some(end_of_silence));
    assert_eq!(std::iter::from_fn(|| link.poll(end_of_silence)).count(), 10);
}

fn packet() -> Packet {
    Packet { bytes: [0; 100].into(), class: 0, is_parity: false }
}
