//! The calls of release 0.1 still carry a stream.
#![allow(deprecated)]

use std::time::Duration;

use airmend_core::{
    Config, Format, Matrix, Output, Path, RadioSample, Receiver, Sender, Signals, Time, is_own_packet,
};

fn rtp(number: u16) -> Vec<u8> {
    [&[0x80, 96], &number.to_be_bytes()[..], &[0; 4], &[0, 0, 0, 7], &number.to_be_bytes().repeat(100)]
        .concat()
}

/// Sends 500 packets and loses every 25th. Returns what the player got.
fn play(sender: &mut Sender, receiver: &mut Receiver) -> Vec<Vec<u8>> {
    let mut played = Vec::new();
    let mut now = Time::ZERO;
    for number in 0..500 {
        now += Duration::from_millis(1);
        let media = rtp(number);
        let mut link = Vec::new();
        let mut parity = Vec::new();
        if sender.config().alters_sources() {
            sender.take_source(now, media[..].into());
        } else {
            sender.on_source(now, media[..].into());
            link.push(media.clone());
        }
        assert_eq!(sender.deadline(), Some(now));
        sender.poll(now, |packet| link.push(packet.bytes.to_vec()));
        sender.poll_parity(now, |_, packet| parity.push(packet.bytes.to_vec()));
        link.retain(|packet| number % 25 != 10 || *packet != media);

        let mut output = |output: Output<'_>| match output {
            Output::Deliver(media) => played.push(media.bytes.to_vec()),
            Output::Feedback(packet) => assert!(sender.on_feedback(now, packet.bytes)),
        };
        for packet in link {
            let is_senders_newest = receiver.on_datagram(now, packet[..].into(), &mut output);
            assert_eq!(is_senders_newest, is_own_packet(&packet));
        }
        for packet in parity {
            receiver.on_parity(now, &packet, &mut output);
        }
        receiver.poll(now, &mut output);
    }
    sender.finish();
    receiver.finish(now, |output| panic!("{output:?} was still held"));
    played
}

#[test]
fn a_lossy_stream_arrives_whole_in_each_way_of_calling() {
    let plain = Config::default();
    let mut marking = Config::default();
    marking.marks.reference = Some(34);
    let mut standard = Config::default();
    standard.format = Format::St2022;
    standard.matrix = Some(Matrix { columns: 4, rows: 4 });
    for config in [plain, marking, standard] {
        let mut sender = Sender::new(config.clone(), 1).unwrap();
        let mut receiver = Receiver::new(config, 2).unwrap();
        assert_eq!(play(&mut sender, &mut receiver), (0..500).map(rtp).collect::<Vec<_>>());
        assert_eq!(receiver.stats().mended, 20);
    }
}

#[test]
fn readings_reach_the_estimate() {
    let mut config = Config::default();
    config.path = Path::Beside;
    let mut sender = Sender::new(config, 1).unwrap();
    sender.on_radio(Time::ZERO, RadioSample::new(100, 100, 0, None));
    sender.on_backlog(Time::ZERO, 50.0);
    sender.on_local_drop(Time::ZERO);
    sender.lower_mtu(100);
    sender.poll(Time::ZERO, |_| ());
    let signals: &Signals = sender.signals();
    assert_eq!((signals.attempt_loss, signals.queue), (Some(0.5), 50.0));
    assert_eq!((sender.stats().local_drops, sender.config().mtu), (1, 576));
}

#[test]
fn a_new_path_has_earned_no_feedback_but_may_be_greeted() {
    let mut receiver = Receiver::new(Config::default(), 1).unwrap();
    receiver.on_datagram(Time::ZERO, rtp(0)[..].into(), |_| ());
    assert_eq!(receiver.deadline(), Some(Time::ZERO));
    receiver.on_new_path();
    receiver.poll(Time::ZERO, |output| panic!("{output:?} was not paid for"));
    assert!(receiver.hello(Time::ZERO).is_some_and(is_own_packet));
}
