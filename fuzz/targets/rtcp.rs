//! RTCP feedback and RIST: forged compound packets, and real ones with a byte changed, beside a stream that loses packets.
#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{
    Feedback, Format, Port, Received, ReceiverConfig, ReceiverInput, SenderConfig, SenderInput, Time,
    TransmitKind, Verdict,
};

/// Every real packet ends with this, so that a copy can be told from anything made up.
const PAYLOAD: &[u8] = b"picture";

/// Flips bits of one byte. `change` is its place and those bits, and may be too short to say.
fn changed(bytes: &[u8], change: &[u8]) -> Vec<u8> {
    let mut changed = bytes.to_vec();
    if let [place, bits, ..] = *change
        && let Some(byte) = changed.get_mut(usize::from(place))
    {
        *byte ^= bits;
    }
    changed
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, Vec<u8>)>)| {
    let (is_rist, steps) = input;
    let mut config = SenderConfig::default();
    if is_rist {
        config.format = Format::Rist;
    } else {
        config.feedback = Feedback::Rtcp;
    }
    let mut receiver = ReceiverConfig::from(&config).build(2).unwrap();
    let mut sender = config.build(1).unwrap();
    let peer = SocketAddr::from(([192, 0, 2, 1], 5004));
    let mut now = Time::ZERO;
    let mut sequence = u16::MAX - 20;
    for (kind, bytes) in steps {
        now += Duration::from_millis((kind / 5).into());
        let forged = |port| Received::new(port, peer, &bytes[..]);
        let is_lost = kind % 5 == 4;
        match kind % 5 {
            0 => _ = sender.handle(now, SenderInput::Packet(forged(Port::Media))),
            1 => _ = receiver.handle(now, ReceiverInput::Packet(forged(Port::Parity))),
            2 => _ = receiver.handle(now, ReceiverInput::Packet(forged(Port::Media))),
            _ => {
                sequence = sequence.wrapping_add(1);
                let media = [&[0x80, 96][..], &sequence.to_be_bytes(), b"timessrc", PAYLOAD].concat();
                if sender.handle(now, SenderInput::Media(media[..].into())) == Verdict::Forward && !is_lost {
                    receiver.handle(now, ReceiverInput::Packet(Received::new(Port::Media, peer, &media[..])));
                }
            }
        }
        while let Some(transmit) = sender.poll_transmit(now) {
            let sent = transmit.datagram.bytes;
            assert!(transmit.kind != TransmitKind::Retransmission || sent.ends_with(PAYLOAD));
            let (port, sent) = match transmit.kind {
                TransmitKind::Rtcp => (Port::Parity, changed(sent, &bytes)),
                _ if is_lost => continue,
                _ => (Port::Media, sent.to_vec()),
            };
            receiver.handle(now, ReceiverInput::Packet(Received::new(port, peer, &sent[..])));
        }
        while let Some(transmit) = receiver.poll_transmit(now) {
            if transmit.kind == TransmitKind::Feedback {
                let feedback = changed(transmit.datagram.bytes, &bytes);
                sender.handle(now, SenderInput::Packet(Received::new(Port::Media, peer, &feedback[..])));
            }
        }
    }
    receiver.handle(now, ReceiverInput::Shutdown);
    while receiver.poll_transmit(now).is_some() {}
});
