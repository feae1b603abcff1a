//! Our own packets, into both agents. Each gets a true checksum, so that the parsers behind it are reached.
#![no_main]

use std::time::Duration;

use airmend_core::{Config, Receiver, Scheme, Sender, Time};
use xxhash_rust::xxh3::xxh3_64;

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, u8, Vec<(u8, Vec<u8>)>)>)| {
    let mut config = Config::default();
    config.policy = Scheme::ALL[usize::from(input.0) % Scheme::ALL.len()];
    let (mut sender, mut receiver) =
        (Sender::new(config.clone(), 1).unwrap(), Receiver::new(config, 2).unwrap());
    let mut now = Time::ZERO;
    for ((kind, wait, chunks), counter) in input.1.into_iter().zip(0u32..) {
        now += Duration::from_millis(wait.into());
        let mut packet =
            [&b"\nair\x01"[..], &[kind & 1, 0, 0, 0, 1], &counter.to_be_bytes(), &counter.to_be_bytes()]
                .concat();
        for (kind, body) in &chunks {
            packet.extend([kind % 12].iter().chain(&(body.len() as u16).to_be_bytes()).chain(body));
        }
        packet.extend((xxh3_64(&packet) as u32).to_be_bytes());
        if kind & 2 == 0 {
            sender.on_feedback(now, &packet);
        } else {
            packet = [&[0x80, 96, 0, (counter as u8).wrapping_add(kind / 64)][..], &[0; 8], &packet]
                .concat()
                .split_off(usize::from(kind & 4));
            if sender.config().alters_sources() {
                sender.take_source(now, packet[..].into())
            } else {
                sender.on_source(now, packet[..].into())
            }
        }
        receiver.on_datagram(now, packet[..].into(), |_| ());
        sender.poll(now, |packet| _ = receiver.on_datagram(now, packet, |_| ()));
        receiver.poll(now, |output| {
            if let airmend_core::Output::Feedback(packet) = output {
                sender.on_feedback(now, packet.bytes);
            }
        });
    }
    receiver.finish(now, |_| ());
});
