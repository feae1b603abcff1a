//! The way back from the player, between plain relays.

use airmend_sim::Episodes;

use crate::harness::*;

/// What the camera got of commands that were sent every 20 ms: the number and the age of each.
struct Outcome {
    arrived: Vec<(usize, Duration)>,
    repeats: u64,
}

const COMMANDS: usize = 2000;
/// The milliseconds before the first, in which the agents learn the round trip.
const MEETING: u64 = 3000;

fn steer(mut link: Link, config: &SenderConfig, command_len: usize) -> Outcome {
    let (mut sender, mut receiver) = (config.clone().build(1).unwrap(), receiver(config, 2));
    let command = |number: usize| [&number.to_be_bytes()[..], &vec![0; command_len]].concat();
    let sent_at = |number: usize| Time::ZERO + ms(MEETING + 20 * number as u64);
    let mut arrived = Vec::new();
    for tick in 0..MEETING as usize + 20 * COMMANDS + 500 {
        let now = Time::ZERO + ms(tick as u64);
        let mut to_camera = |bytes: &[u8]| {
            let number = usize::from_be_bytes(*bytes.first_chunk().unwrap());
            assert_eq!(bytes, command(number));
            arrived.push((number, now - sent_at(number)));
        };
        let media = rtp(7, (tick / 4) as u16, &noise(tick as u64, 1000));
        if tick % 4 == 0 && sender.handle(now, SenderInput::Media(media[..].into())) == Verdict::Forward {
            link.send(now, End::Sender, Datagram::from(&media[..]).into());
        }
        if let Some(number) =
            tick.checked_sub(MEETING as usize).filter(|since| since % 20 == 0 && since / 20 < COMMANDS)
        {
            let command = command(number / 20);
            if receiver.handle(now, ReceiverInput::Reply(command[..].into())) == Verdict::Forward {
                link.send(now, End::Receiver(0), Datagram::from(&command[..]).into());
            }
        }
        while let Some((end, packet)) = link.poll(now) {
            let packet = received(Port::Media, &packet.bytes);
            if end != End::Sender {
                receiver.handle(now, ReceiverInput::Packet(packet));
            } else if sender.handle(now, SenderInput::Packet(packet)) == Verdict::Forward {
                to_camera(packet.datagram.bytes);
            }
        }
        for (kind, bytes) in poll_sender(&mut sender, now) {
            match kind {
                TransmitKind::Reply => to_camera(&bytes),
                _ => link.send(now, End::Sender, Datagram::from(&bytes[..]).into()),
            }
        }
        for (_, bytes) in
            poll_receiver(&mut receiver, now).into_iter().filter(|sent| sent.0 != TransmitKind::Media)
        {
            assert!(bytes.len() + 28 <= config.mtu || !config.mends_replies);
            link.send(now, End::Receiver(0), Datagram::from(&bytes[..]).into());
        }
    }
    Outcome { arrived, repeats: receiver.stats().repeated_replies }
}

fn mending() -> SenderConfig {
    config(|config| config.mends_replies = true)
}

impl Outcome {
    #[track_caller]
    fn assert_in_order_and_within(&self, oldest: Duration, least: usize) {
        assert!(self.arrived.is_sorted_by(|a, b| a.0 < b.0));
        let age = self.arrived.iter().map(|&(_, age)| age).max().unwrap();
        assert!(
            age <= oldest && self.arrived.len() >= least,
            "{} arrived, after {age:?} at most",
            self.arrived.len()
        );
    }
}

#[test]
fn lost_commands_are_repaired_in_order_once_and_in_time() {
    let keyed = config(|config| (config.mends_replies, config.key) = (true, Some([7; 32].into())));
    for (config, delay, jitter, len) in
        [(mending(), 2, 0, 20), (keyed, 2, 30, 20), (mending(), 25, 0, 20), (mending(), 2, 0, 3000)]
    {
        let lossy = link(|link| {
            (link.loss, link.delay, link.jitter) = (Loss::Independent(0.1), ms(delay), ms(jitter))
        });
        steer(lossy, &config, len)
            .assert_in_order_and_within(LATENCY + ms(jitter) / 4, COMMANDS * 995 / 1000);
    }
    let unmended = steer(lossy(0.1, 1), &SenderConfig::default(), 20);
    assert!(unmended.arrived.len() < COMMANDS * 92 / 100);
}

#[test]
fn a_clean_link_carries_no_repeats_and_adds_no_delay_however_long_it_is() {
    for delay in [ms(2), ms(30), ms(300)] {
        let outcome = steer(link(|link| link.delay = delay), &mending(), 20);
        outcome.assert_in_order_and_within(delay + ms(1), COMMANDS);
        assert_eq!(outcome.repeats, 0, "{delay:?}");
    }
}

#[test]
fn commands_that_a_stall_or_an_outage_has_made_stale_are_dropped() {
    let episodes = Some(Episodes::new(ms(3000), ms(10_000)));
    for link in
        [link(|link| (link.stall, link.queue) = (episodes, 10_000)), link(|link| link.outage = episodes)]
    {
        steer(link, &mending(), 20).assert_in_order_and_within(LATENCY + DELAY, COMMANDS * 68 / 100);
    }
}
