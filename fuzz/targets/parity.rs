//! SMPTE 2022-1, RFC 5109 and RTCP reports.
#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{Format, Port, Received, ReceiverConfig, ReceiverInput, SenderConfig, SenderInput, Time};

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, Vec<u8>)>)| {
    let (is_st2022, packets) = input;
    let mut config = SenderConfig::default();
    config.format = if is_st2022 { Format::St2022 } else { Format::Ulpfec };
    let mut receiver = ReceiverConfig::from(&config).build(2).unwrap();
    let mut sender = config.build(1).unwrap();
    let peer = SocketAddr::from(([192, 0, 2, 1], 5004));
    let mut now = Time::ZERO;
    for (kind, packet) in packets {
        now += Duration::from_millis((kind / 4).into());
        let on = |port| Received::new(port, peer, &packet[..]);
        match kind % 4 {
            0 => receiver.handle(now, ReceiverInput::Packet(on(Port::Parity))),
            1 => sender.handle(now, SenderInput::Packet(on(Port::Media))),
            2 => receiver.handle(now, ReceiverInput::Packet(on(Port::Media))),
            _ => sender.handle(now, SenderInput::ObservedMedia(packet[..].into())),
        };
        while let Some(parity) = sender.poll_transmit(now) {
            receiver.handle(now, ReceiverInput::Packet(Received::new(Port::Parity, peer, parity.datagram)));
        }
        while receiver.poll_transmit(now).is_some() {}
    }
    receiver.handle(now, ReceiverInput::Shutdown);
    while receiver.poll_transmit(now).is_some() {}
});
