//! Two agents with a tunnel, on paths that lose, hold back, repeat and change their packets as the input says.
//!
//! Without a key a changed envelope reaches the parsers. With encryption the player must get only what was sent, once.
#![no_main]

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{
    PathRole, Port, Received, ReceiverConfig, ReceiverInput, SenderConfig, SenderInput, Time, Verdict,
};

struct Sent {
    path: u16,
    is_outward: bool,
    bytes: Vec<u8>,
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<[u8; 4]>)| {
    let (settings, steps) = input;
    let mut config = SenderConfig::default();
    config.key = (settings & 3 > 1).then(|| [7; 32].into());
    config.encrypt = settings & 3 == 3;
    let roles = [2, 4, 6].map(|shift| PathRole::ALL.get(usize::from(settings >> shift & 3)).copied());
    config.further_paths = roles.into_iter().flatten().collect();
    let mut receiver = ReceiverConfig::from(&config).build(2).unwrap();
    let mut sender = config.clone().build(1).unwrap();

    let mut now = Time::ZERO;
    let mut air = Vec::<Sent>::new();
    let mut unplayed = HashSet::new();
    for ([action, which, place, value], sequence) in steps.into_iter().zip(0u16..) {
        let index = usize::from(which) % air.len().max(1);
        let mut arriving = Vec::new();
        match action % 8 {
            0 | 1 => {
                let mut media = [&[0x80, 96], &sequence.to_be_bytes()[..], b"timessrc"].concat();
                media.resize(12 + 8 * usize::from(value), which);
                if sender.handle(now, SenderInput::Media(media[..].into())) == Verdict::Forward {
                    air.push(Sent { path: 0, is_outward: true, bytes: media.clone() });
                }
                unplayed.insert(media);
            }
            2 => now += Duration::from_millis(u64::from(value) << (place % 4)),
            3 => arriving = std::mem::take(&mut air),
            _ if air.is_empty() => {}
            4 => arriving.push(air.remove(index)),
            5 => air.retain(|sent| sent.path != u16::from(which % 4)),
            6 => arriving.push(Sent { path: place.into(), bytes: air[index].bytes.clone(), ..air[index] }),
            _ => {
                let bytes = &mut air[index].bytes;
                let place = usize::from(place) % bytes.len();
                bytes[place] ^= value;
            }
        }

        let mut play = |bytes: &[u8]| assert!(unplayed.remove(bytes) || !config.encrypt);
        for Sent { path, is_outward, bytes } in arriving {
            let packet = Received::new(Port::Media, SocketAddr::from(([192, 0, 2, 1], path)), &bytes[..]);
            if !is_outward {
                sender.handle(now, SenderInput::Packet(packet));
            } else if receiver.handle(now, ReceiverInput::Packet(packet)) == Verdict::Forward {
                play(&bytes);
            }
        }
        while let Some(out) = sender.poll_transmit(now) {
            assert!(out.datagram.bytes.len() + 28 <= config.mtu);
            air.push(Sent {
                path: out.path.index() as u16,
                is_outward: true,
                bytes: out.datagram.bytes.into(),
            });
        }
        while let Some(out) = receiver.poll_transmit(now) {
            match out.destination {
                Some(to) => air.push(Sent {
                    path: to.remote.port(),
                    is_outward: false,
                    bytes: out.datagram.bytes.into(),
                }),
                None => play(out.datagram.bytes),
            }
        }
    }
});
