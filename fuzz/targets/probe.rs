//! A probe's record, and what reaches either end of a probe.
#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use airmend_core::{Key, SenderConfig, Time};
use airmend_sim::input::Lines;
use airmend_sim::probe::{Answerer, Prober};
use airmend_sim::{FrameTrace, Link, LinkRecord};

const SESSION: u32 = 7;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = [b"airmend link record 1\nseconds 9\n", bytes, b"\nend"].concat();
    if let Ok(Some(record)) = LinkRecord::read(Lines::new(&text[..])) {
        _ = record.to_string();
        record.link().into_iter().for_each(|settings| drop(Link::new(settings).unwrap()));
    }

    // Each piece becomes a packet with the right session and tag, so that it gets past those checks.
    let (film, key) = (FrameTrace::camera(1e5, 1, 1), Key::from([0; 32]));
    let mut prober = Prober::new(Time::ZERO, &film, SenderConfig::default(), SESSION.into()).unwrap();
    let mut answerer = Answerer::new(None);
    let (mut now, mut credit) = (Time::ZERO, 0);
    for piece in bytes.split(|&byte| byte == 0xfe) {
        let [pause, kind, number, rest @ ..] = piece else { continue };
        now += Duration::from_millis(10 * u64::from(*pause));
        let mut packet =
            [b"\nprb", &[kind % 8][..], &SESSION.to_be_bytes(), &[0, 0, 0, *number], rest].concat();
        packet.extend(key.digest(&packet).to_be_bytes());
        credit += packet.len();
        prober.handle(now, packet[..].into());
        answerer.handle(now, SocketAddr::from(([192, 0, 2, 1], 1)).into(), packet[..].into());
        while prober.poll_transmit(now).is_some() {}
        while let Some((_, answer, _)) = answerer.poll_transmit(now) {
            credit = credit.checked_sub(answer.len()).unwrap();
        }
    }
    if let Ok(findings) = prober.finish() {
        assert!((0.0..=1.0).contains(&findings.link.loss));
    }
});
