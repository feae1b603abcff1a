//! SMPTE 2022-1, RFC 5109 and RTCP reports.
#![no_main]

use std::time::Duration;

use airmend_core::{Config, Format, Receiver, Sender, Time};

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, Vec<u8>)>)| {
    let mut config = Config::default();
    config.format = if input.0 { Format::St2022 } else { Format::Ulpfec };
    let (mut sender, mut receiver) =
        (Sender::new(config.clone(), 1).unwrap(), Receiver::new(config, 2).unwrap());
    let mut now = Time::ZERO;
    for (kind, packet) in input.1 {
        now += Duration::from_millis((kind / 4).into());
        match kind % 4 {
            0 => receiver.on_parity(now, &packet, |_| ()),
            1 => _ = sender.on_feedback(now, &packet),
            2 => _ = receiver.on_datagram(now, packet[..].into(), |_| ()),
            _ => sender.on_source(now, packet[..].into()),
        }
        sender.poll(now, |_| ());
        sender.poll_parity(now, |_, parity| receiver.on_parity(now, parity.bytes, |_| ()));
        receiver.poll(now, |_| ());
    }
    receiver.finish(now, |_| ());
});
