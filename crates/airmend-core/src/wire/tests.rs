//! Literal bytes pin the format, in both directions.

use alloc::vec::Vec;

use super::*;
use crate::fec::{Fragment, RepairSymbol, Window};
use crate::time::{Time, ms};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

fn sealed(body: &str) -> Vec<u8> {
    let mut packet = hex("0a616972 01 00 11223344 00000001 000003e8");
    packet.extend(hex(body));
    packet.extend(auth::compute(None, &packet));
    packet
}

fn writer(key: Option<Key>) -> PacketWriter {
    PacketWriter::new(Framing {
        from: Role::Sender,
        session: 0x11223344,
        flow: None,
        key,
        mtu: 1500,
        ipv6: false,
    })
}

fn examples() -> [(Chunk<'static>, &'static str); 16] {
    let stream = StreamId::rtp(0, 0xaabbccdd);
    let window = Window { first: 0x1_0002, count: 10, stride: 2, skip: 0b10_0000_0010 };
    let repair =
        RepairSymbol { window, row: 5, fragment: Fragment { index: 1, count: 2, total: 9 }, bytes: b"tail" };
    let params = SessionParams {
        sheds: true,
        follows_pause: true,
        heard: 7,
        latency: ms(100),
        round_trip: ms(4),
        report_interval: ms(1),
        nack_delay: ms(2),
        nack_jitter: ms(3),
        nack_tries: 6,
        group: true,
        wants_runs: false,
        wants_arrivals: true,
        counts_queueing: true,
        withholds_probes: true,
        mends_replies: false,
        video: StreamSet::default(),
        max_wait: ms(0),
    };
    let waiting = SessionParams {
        video: [stream, StreamId::announced(0)].into_iter().collect(),
        max_wait: ms(1000),
        ..params
    };
    let wait = WaitSetting { given: Some(ms(1000)), declares_video: true, has_default_latency: true };
    let report = Report {
        heard: 7,
        latency: ms(100),
        echo: 8,
        echo_age: ms(1),
        echo_excess: ms(2),
        expected: 9,
        lost: 3,
        bursts: 2,
        residual: 1,
        longer_runs: Some([1, 0, 0, 0, 0, 0, 2]),
    };
    let nack = Nack {
        stream,
        seen: 1,
        accounted: 2,
        wants_announcement: false,
        lacks_tail: true,
        first: 3,
        bitmap: &[0xa0],
    };
    [
        (Chunk::Repair(stream, repair), "01 0016 01aabbccdd 00010002 0a 02 85 01 02 0009 4040 7461696c"),
        (
            Chunk::Announce { channel: 0, first: 5, fingerprints: &[[1, 2, 3, 4, 5, 6]] },
            "02 000a 00000005 010203040506",
        ),
        (
            Chunk::Probe { stream: StreamId::announced(0), end: 9, wants_answer: true },
            "03 0006 00 00000009 01",
        ),
        (
            Chunk::Gap { stream, first: 4, count: 2, cause: GapCause::Abandoned },
            "04 000c 01aabbccdd 00000004 0002 01",
        ),
        (Chunk::Params(params), "05 001a 00000007 000186a0 00000fa0 000003e8 000007d0 00000bb8 06 dd"),
        (
            Chunk::RepairAdvert { stream, first: 4, count: 20, symbols: 3 },
            "06 000c 01aabbccdd 00000004 0014 03",
        ),
        (
            Chunk::Flow(([192, 0, 2, 1], 258).into(), ([1u16; 8], 9).into()),
            "07 0024 00000000000000000000ffffc0000201 0102 00010001000100010001000100010001 0009",
        ),
        (
            Chunk::Report(report),
            "08 0032 00000007 000186a0 00000008 000003e8 000007d0 00000009 00000003 00000002 00000001 \
             0001 0000 0000 0000 0000 0000 0002",
        ),
        (
            Chunk::Start(Start { stream, first: 4, fingerprint: [1, 2, 3, 4, 5, 6] }),
            "0b 000f 01aabbccdd 00000004 010203040506",
        ),
        (
            Chunk::Params(waiting),
            "05 0024 00000007 000186a0 00000fa0 000003e8 000007d0 00000bb8 06 dd 000f4240 01aabbccdd 00",
        ),
        (
            Chunk::KeyFrame { stream, first: 4, count: 20, slack: ms(1) },
            "0d 000f 01aabbccdd 00000004 0014 000003e8",
        ),
        (
            Chunk::Delivery(Delivery { wait, large: LargeDatagrams::Pieces, reordering: ms(2), bytes: 9 }),
            "0e 000d 000f4240 0b   000007d0 00000009",
        ),
        (Chunk::Fragments, "14 0000"),
        (Chunk::Sample(&[[1, 2, 3, 4, 5, 6]]), "0c 0006 010203040506"),
        (Chunk::Nack(nack), "09 0013 01aabbccdd 00000001 00000002 02 00000003 a0"),
        (
            Chunk::Arrivals(Arrivals {
                stream,
                released: 9,
                lost_behind: 2,
                first: 7,
                age: ms(1),
                steps: &[0, 255, 3],
            }),
            "0a 0016 01aabbccdd 00000009 0002 00000007 000003e8 00ff03",
        ),
    ]
}

#[test]
fn every_chunk_has_its_documented_bytes() {
    for (chunk, body) in examples() {
        let mut writer = writer(None);
        assert!(writer.push(&chunk, usize::MAX));
        let cost = writer.cost();
        let expected = sealed(body);
        assert_eq!(writer.finish(Time::ZERO + ms(1)).unwrap(), expected, "{chunk:?}");
        assert_eq!(cost, expected.len() + 28);
        assert_eq!(
            Packet::parse(&expected, Role::Sender, None).unwrap().chunks().collect::<Vec<_>>(),
            [chunk]
        );
    }
}

#[test]
fn arrival_times_survive_to_a_tenth_of_a_millisecond() {
    let at = |micros| Some(Time::ZERO + core::time::Duration::from_micros(micros));
    let arrivals = [None, at(1000), at(1150), at(1300), at(900), None, at(41_300), at(9_000_000), at(41_400)];
    let mut steps = Vec::new();
    assert_eq!(write_steps(arrivals.into_iter(), &mut steps), at(1000));
    assert_eq!(steps, hex("ff 00 01 02 ff ff fe0190 ff 01"));
    let chunk = Arrivals {
        stream: StreamId::announced(0),
        released: 0,
        lost_behind: 0,
        first: 0,
        age: ms(49),
        steps: &steps,
    };
    let times: Vec<_> = chunk.times(50_000).collect();
    assert_eq!(
        times,
        [None, Some(1000), Some(1100), Some(1300), None, None, Some(41_300), None, Some(41_400)]
    );
}

#[test]
fn the_hashes_are_xxh3() {
    // XXH3-64 of no bytes is 2d06800538d394c2.
    assert_eq!(auth::compute(None, b"")[..], hex("38d394c2"));
    assert_eq!(crate::fec::fingerprint(b"")[..], hex("800538d394c2"));
}

#[test]
fn later_chunks_and_later_fields_are_skipped() {
    let packet = sealed("7f 0002 ffff  03 0007 00 00000009 00 ff");
    let chunks: Vec<_> = Packet::parse(&packet, Role::Sender, None).unwrap().chunks().collect();
    assert_eq!(
        chunks,
        [Chunk::Unknown, Chunk::Probe { stream: StreamId::announced(0), end: 9, wants_answer: false }]
    );
}

#[test]
fn any_damage_is_rejected() {
    for (_, body) in examples() {
        let packet = sealed(body);
        assert!(Packet::parse(&packet, Role::Receiver, None).is_err());
        for at in 0..packet.len() {
            let mut flipped = packet.clone();
            flipped[at] ^= 0x10;
            assert!(Packet::parse(&flipped, Role::Sender, None).is_err());
            assert!(Packet::parse(&packet[..at], Role::Sender, None).is_err());
        }
    }
    assert_eq!(Packet::parse(b"\x0aair\x07", Role::Sender, None).unwrap_err(), Rejection::Version(7));
}

#[test]
fn a_window_beyond_the_limits_is_rejected() {
    for shape in ["00 01 00 00 01", "81 01 00 00 01", "01 00 00 00 01", "01 41 00 00 01", "01 01 00 01 01"] {
        let packet = sealed(&["01 0014 00 00000000", shape, "0008 0000000000000000"].concat());
        assert_eq!(Packet::parse(&packet, Role::Sender, None).unwrap_err(), Rejection::Malformed, "{shape}");
    }
    assert!(
        Packet::parse(
            &sealed("01 0014 00 00000000 80 40 00 00 01 0008 0000000000000000"),
            Role::Sender,
            None
        )
        .is_ok()
    );
}

#[test]
fn only_the_same_key_opens_a_packet() {
    let [ours, theirs] = [1, 2].map(|byte| Some(Key::from([byte; 32])));
    let seal_with = |key: &Option<Key>| {
        let mut writer = writer(key.clone());
        assert!(writer.push(&examples()[2].0, usize::MAX));
        writer.finish(Time::ZERO).unwrap().to_vec()
    };
    let packet = seal_with(&ours);
    assert_eq!(
        packet[packet.len() - 16..],
        blake3::keyed_hash(&[1; 32], &packet[..packet.len() - 16]).as_bytes()[..16]
    );
    assert!(Packet::parse(&packet, Role::Sender, ours.as_ref()).is_ok());
    for (packet, key) in [(&packet, &theirs), (&packet, &None), (&seal_with(&None), &ours)] {
        assert_eq!(Packet::parse(packet, Role::Sender, key.as_ref()).unwrap_err(), Rejection::Key);
    }
}
