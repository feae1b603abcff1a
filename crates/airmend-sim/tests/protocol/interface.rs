//! What callers rely on: verdicts, kinds, addresses and events.

use std::net::SocketAddr;

use airmend_core::{Event, Key, PeerAddr};

use crate::harness::*;

fn keyed(secret: u8) -> SenderConfig {
    config(|config| config.key = Some(Key::from([secret; 32])))
}

#[test]
fn a_packet_in_order_is_forwarded_and_one_behind_a_gap_is_queued_behind_it() {
    let mut receiver = receiver(&SenderConfig::default(), 1);
    let packets = rtp_run(7, 0..6);
    let verdicts = [0, 1, 3, 4, 2, 5].map(|index| {
        receiver.handle(Time::ZERO, ReceiverInput::Packet(received(Port::Media, &packets[index])))
    });
    use Verdict::{Consumed, Forward};
    assert_eq!(verdicts, [Forward, Forward, Consumed, Consumed, Forward, Consumed]);
    let sent = poll_receiver(&mut receiver, Time::ZERO);
    let queued: Vec<_> =
        sent.into_iter().filter(|(kind, _)| *kind == TransmitKind::Media).map(|(_, bytes)| bytes).collect();
    assert_eq!(queued, packets[3..]);
}

#[test]
fn feedback_goes_back_to_where_the_media_came_from() {
    let mut receiver = receiver(&SenderConfig::default(), 1);
    let from = PeerAddr { remote: SocketAddr::from(([192, 0, 2, 9], 1)), local: Some([192, 0, 2, 2].into()) };
    receiver.handle(Time::ZERO, ReceiverInput::Packet(Received::new(Port::Media, from, &noise(1, 300)[..])));
    assert_eq!(receiver.upstream(), Some(from));
    let hello = receiver.poll_transmit(Time::ZERO).unwrap();
    assert_eq!(
        (hello.kind, hello.path, hello.destination),
        (TransmitKind::Feedback, PathId::PRIMARY, Some(from))
    );
}

#[test]
fn the_sender_says_when_its_receiver_comes_and_goes() {
    let mut pair = Pair::new(&SenderConfig::default());
    pair.rig.stop_receiver(0);
    pair.send(&rtp_run(7, 0..120), ms(100));
    let sender = pair.rig.sender.as_mut().unwrap();
    assert_eq!(
        std::iter::from_fn(|| sender.poll_event()).collect::<Vec<_>>(),
        [Event::PeerUp, Event::PeerDown]
    );
}

#[test]
fn both_ends_tell_of_a_wrong_key_and_unpolled_events_do_not_pile_up() {
    let mut sender = keyed(1).build(1).unwrap();
    let mut receiver = receiver(&keyed(2), 2);
    for (media, tick) in rtp_run(7, 0..500).iter().zip(0..) {
        let now = Time::ZERO + ms(10 * tick);
        sender.handle(now, SenderInput::Media(media[..].into()));
        for (kind, bytes) in receive(&mut receiver, now, Port::Media, media) {
            if kind == TransmitKind::Feedback {
                sender.handle(now, SenderInput::Packet(received(Port::Media, &bytes)));
            }
        }
        for (_, bytes) in poll_sender(&mut sender, now) {
            receive(&mut receiver, now, Port::Media, &bytes);
        }
    }
    assert!(sender.stats().rejected.wrong_key > 1 && receiver.stats().rejected.wrong_key > 1);
    assert_eq!([sender.poll_event(), sender.poll_event()], [Some(Event::KeyMismatch), None]);
    assert_eq!([receiver.poll_event(), receiver.poll_event()], [Some(Event::KeyMismatch), None]);
}
