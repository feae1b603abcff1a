//! Agent packets, into both agents. Each gets a true checksum, so that the parsers behind it are reached.
#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{
    Datagram, Port, Received, ReceiverConfig, ReceiverInput, Scheme, SenderConfig, SenderInput, Time,
    TransmitKind,
};
use xxhash_rust::xxh3::xxh3_64;

/// A chunk's type and body.
type Chunk = (u8, Vec<u8>);

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, u8, Vec<Chunk>)>)| {
    let (policy, packets) = input;
    let mut config = SenderConfig::default();
    config.policy = Scheme::ALL[usize::from(policy) % Scheme::ALL.len()];
    (config.channels, config.mends_replies) = (1 + usize::from(policy / 128), true);
    let mut receiver = ReceiverConfig::from(&config).build(2).unwrap();
    let mut sender = config.build(1).unwrap();
    let mut now = Time::ZERO;
    for ((kind, wait, chunks), counter) in packets.into_iter().zip(0u32..) {
        now += Duration::from_millis(wait.into());
        let mut packet = agent_packet(kind & 1, counter, &chunks);
        if kind & 2 == 0 {
            sender.handle(now, SenderInput::Packet(from_peer(packet[..].into())));
        } else {
            // The same bytes serve as media, behind an RTP header or a part of one.
            let rtp = [0x80, 96, 0, (counter as u8).wrapping_add(kind / 64)];
            packet = [&rtp[..], &[0; 8], &packet].concat().split_off(usize::from(kind & 4));
            sender.handle(now, SenderInput::Media(packet[..].into()));
        }
        receiver.handle(now, ReceiverInput::Packet(from_peer(packet[..].into())));
        if kind & 8 != 0 {
            receiver.handle(now, ReceiverInput::Reply(packet[1..].into()));
        }
        while let Some(transmit) = sender.poll_transmit(now) {
            receiver.handle(now, ReceiverInput::Packet(from_peer(transmit.datagram)));
        }
        while let Some(transmit) = receiver.poll_transmit(now) {
            if transmit.kind == TransmitKind::Feedback {
                sender.handle(now, SenderInput::Packet(from_peer(transmit.datagram)));
            }
        }
    }
    receiver.handle(now, ReceiverInput::Shutdown);
    while receiver.poll_transmit(now).is_some() {}
});

fn from_peer(datagram: Datagram<'_>) -> Received<'_> {
    Received::new(Port::Media, SocketAddr::from(([192, 0, 2, 1], 5004)), datagram)
}

fn agent_packet(flags: u8, counter: u32, chunks: &[Chunk]) -> Vec<u8> {
    let mut packet =
        [&b"\nair\x01"[..], &[flags, 0, 0, 0, 1], &counter.to_be_bytes(), &counter.to_be_bytes()].concat();
    for (kind, body) in chunks {
        packet.push(kind % 20);
        packet.extend((body.len() as u16).to_be_bytes());
        packet.extend(body);
    }
    packet.extend((xxh3_64(&packet) as u32).to_be_bytes());
    packet
}
