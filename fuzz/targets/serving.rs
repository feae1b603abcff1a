//! A serving sender and a viewer, on a link that loses, holds back, repeats, redirects and changes their packets.
//!
//! Both ends must get only what was sent, once and on its own channel. No stream may go to an address that has not been
//! proved.
#![no_main]

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::flows::{Audience, Caller};
use airmend_core::{
    Port, Received, ReceiverConfig, ReceiverInput, SenderConfig, SenderInput, SharedMedia, Time, TransmitKind,
};

/// The viewer gets only what is sent to this port.
const VIEWER: u16 = 0;

#[derive(Clone)]
struct Sent {
    port: u16,
    is_outward: bool,
    bytes: Vec<u8>,
}

libfuzzer_sys::fuzz_target!(|steps: Vec<[u8; 4]>| {
    let mut config = SenderConfig::default();
    (config.key, config.encrypt, config.channels, config.mends_replies) =
        (Some([7; 32].into()), true, 3, true);
    let mut audience = Audience::new(&config, 1).unwrap();
    let mut caller = Caller::new([7; 32].into(), &[]).unwrap();
    let mut receiver = ReceiverConfig::from(&config).build(2).unwrap();
    let (mut now, mut air) = (Time::ZERO, Vec::<Sent>::new());
    let [mut unplayed, mut unanswered] = [(); 2].map(|()| HashSet::new());

    for ([action, which, place, value], sequence) in steps.into_iter().zip(0u16..) {
        let (index, channel) = (usize::from(which) % air.len().max(1), usize::from(which % 3));
        let mut datagram = [&[place & 0x80, 96], &sequence.to_be_bytes()[..], b"timessrc"].concat();
        datagram.resize(12 + 8 * usize::from(value), which);
        let mut arriving = Vec::new();
        match action % 8 {
            0 => {
                for viewer in &mut audience.viewers {
                    viewer.flow.handle(
                        now,
                        SenderInput::SharedMedia(&SharedMedia::new(channel, datagram[..].into())),
                    );
                }
                unplayed.insert((channel, datagram));
            }
            1 => {
                receiver.handle(now, ReceiverInput::ReplyOn { channel, datagram: datagram[..].into() });
                unanswered.insert((channel, datagram));
            }
            2 => now += Duration::from_millis(u64::from(value) << (place % 6)),
            3 => arriving = std::mem::take(&mut air),
            _ if air.is_empty() => {}
            4 => arriving.push(air.remove(index)),
            5 => _ = air.remove(index),
            6 => arriving.push(Sent { port: (place % 4).into(), ..air[index].clone() }),
            _ => {
                let bytes = &mut air[index].bytes;
                let place = usize::from(place) % bytes.len();
                bytes[place] ^= value;
            }
        }

        for Sent { port, is_outward, bytes } in arriving {
            let packet = Received::new(Port::Media, SocketAddr::from(([192, 0, 2, 1], port)), &bytes[..]);
            if !is_outward {
                audience.handle(now, packet, |_, _, _| ());
            } else if caller.handle(now, &bytes) {
                receiver.handle(now, ReceiverInput::Packet(packet));
            }
        }
        while let Some(answer) = audience.poll_transmit() {
            if answer.destination.is_some_and(|to| to.remote.port() == VIEWER) {
                air.push(Sent { port: VIEWER, is_outward: true, bytes: answer.datagram.bytes.into() });
            }
        }
        for viewer in &mut audience.viewers {
            assert!(viewer.addresses().iter().flatten().all(|to| to.remote.port() == VIEWER));
            while let Some(out) = viewer.flow.sender.poll_transmit(now) {
                match out.kind {
                    TransmitKind::Reply => {
                        assert!(unanswered.remove(&(out.channel, out.datagram.bytes.into())))
                    }
                    _ => air.push(Sent { port: VIEWER, is_outward: true, bytes: out.datagram.bytes.into() }),
                }
            }
        }
        while audience.poll_gone(now).is_some() {}
        while let Some((_, call)) = caller.poll_transmit(now) {
            air.push(Sent { port: VIEWER, is_outward: false, bytes: call.into() });
        }
        while let Some(out) = receiver.poll_transmit(now) {
            match out.destination {
                Some(_) => {
                    air.push(Sent { port: VIEWER, is_outward: false, bytes: out.datagram.bytes.into() })
                }
                None => assert!(unplayed.remove(&(out.channel, out.datagram.bytes.into()))),
            }
        }
    }
});
