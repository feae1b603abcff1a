//! Captures that the test writes itself, in every wrapping that real ones have.

use std::io::Cursor;

use airmend_media::{Codec, Content, Hints};
use airmend_sim::input::{InputError, Survey, survey};
use airmend_sim::{FrameTrace, Packaging};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const MAC: [u8; 12] = [2; 12];
const SNAP: [u8; 6] = [0xaa, 0xaa, 3, 0, 0, 0];

/// Two seconds of H.264, less these packets.
fn datagrams(size: usize, lost: &[usize]) -> Vec<Vec<u8>> {
    let trace = FrameTrace::camera(1e6, 2, 1);
    trace
        .packetize(Packaging::Rtp, size, 1)
        .enumerate()
        .filter(|(index, _)| !lost.contains(index))
        .map(|(_, packet)| packet.bytes)
        .collect()
}

/// The IP packets of one datagram, in fragments of 1200 bytes if it is longer.
fn ip_packets(payload: &[u8], id: u16, ipv6: bool) -> Vec<Vec<u8>> {
    let udp =
        [&[0x13, 0x88, 0x13, 0x8c], &(payload.len() as u16 + 8).to_be_bytes()[..], &[0, 0], payload].concat();
    let packet = |(index, part): (usize, &[u8])| {
        let offset = index as u16 * 150;
        let more = u16::from((index + 1) * 1200 < udp.len());
        let len = part.len() as u16;
        if ipv6 {
            let fragment =
                [&[17, 0], &(offset << 3 | more).to_be_bytes()[..], &[0, 0], &id.to_be_bytes()].concat();
            [
                &[0x60, 0, 0, 0],
                &(len + 8).to_be_bytes()[..],
                &[44, 64],
                &[0x20; 16],
                &[0x21; 16],
                &fragment,
                part,
            ]
            .concat()
        } else {
            let words =
                [0x4500, len + 20, id, more << 13 | offset, 0x4011, 0, 0xc000, 0x0201, 0xc000, 0x0202];
            [words.map(u16::to_be_bytes).as_flattened(), part].concat()
        }
    };
    // Linux once sent fragments last first.
    udp.chunks(1200).enumerate().rev().map(packet).collect()
}

fn wrap(link_type: u32, variant: u8, ip: &[u8]) -> Vec<u8> {
    let ether_type: &[u8] = if ip[0] >> 4 == 6 { &[0x86, 0xdd] } else { &[8, 0] };
    let subframe_len = (ip.len() as u16 + 8).to_be_bytes();
    match (link_type, variant) {
        (0, _) => [&[2, 0, 0, 0], ip].concat(),
        (1, 0) => [&MAC, ether_type, ip, &[0xfc; 4]].concat(),
        (1, 1) => [&MAC[..], &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 9], ether_type, ip].concat(),
        (1, _) => [&MAC[..], &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, 0x21], ip].concat(),
        (113, _) => [&[0; 14], ether_type, ip].concat(),
        (276, _) => [ether_type, &[0; 18], ip].concat(),
        (105, _) => [&[0x08, 0x02][..], &[0; 22], &SNAP, ether_type, ip].concat(),
        (127, 0) => [&[0, 0, 8, 0, 0, 0, 0, 0, 0x88, 0x02][..], &[0; 26], &SNAP, ether_type, ip].concat(),
        (127, _) => [
            &[0, 0, 8, 0, 0, 0, 0, 0, 0x88, 0x02][..],
            &[0; 22],
            &[0x80, 0],
            &MAC,
            &subframe_len,
            &SNAP,
            ether_type,
            ip,
        ]
        .concat(),
        _ => ip.to_vec(),
    }
}

fn frames(datagrams: &[Vec<u8>], link_type: u32, variant: u8, ipv6: bool) -> Vec<Vec<u8>> {
    datagrams
        .iter()
        .zip(0..)
        .flat_map(|(payload, id)| ip_packets(payload, id, ipv6))
        .map(|ip| wrap(link_type, variant, &ip))
        .collect()
}

fn words(words: &[u32], big_endian: bool) -> Vec<u8> {
    words.iter().flat_map(|word| if big_endian { word.to_be_bytes() } else { word.to_le_bytes() }).collect()
}

/// Packets are 8 ms apart. The big-endian form counts nanoseconds.
fn pcap(link_type: u32, frames: &[Vec<u8>], big_endian: bool) -> Vec<u8> {
    let (magic, version, tick) =
        if big_endian { (0xa1b2_3c4d, 0x0002_0004, 1000) } else { (0xa1b2_c3d4, 0x0004_0002, 1) };
    let record = |(frame, index): (&Vec<u8>, u32)| {
        [
            words(
                &[index / 125, index % 125 * 8000 * tick, frame.len() as u32, frame.len() as u32],
                big_endian,
            ),
            frame.clone(),
        ]
        .concat()
    };
    words(&[magic, version, 0, 0, 65_535, link_type], big_endian)
        .into_iter()
        .chain(frames.iter().zip(0..).flat_map(record))
        .collect()
}

/// The packets are on the second of two interfaces.
fn pcapng(link_type: u32, frames: &[Vec<u8>], big_endian: bool) -> Vec<u8> {
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let len = (12 + 4 * fields.len() + data.len().next_multiple_of(4)) as u32;
        let padding = vec![0; data.len().next_multiple_of(4) - data.len()];
        [
            words(&[&[kind, len], fields].concat(), big_endian),
            data.to_vec(),
            padding,
            words(&[len], big_endian),
        ]
        .concat()
    };
    let half = |value: u32| if big_endian { value << 16 } else { value };
    let head = [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, half(1), !0, !0], &[]),
        block(1, &[half(9), 0], &[]),
        block(1, &[half(link_type), 0], &[]),
    ];
    let records = frames
        .iter()
        .zip(0..)
        .map(|(frame, index)| block(6, &[1, 0, index * 8000, frame.len() as u32, frame.len() as u32], frame));
    head.into_iter().chain(records).flatten().collect()
}

fn read(file: &[u8]) -> Result<Survey, InputError> {
    survey(Cursor::new(file), &|_| Hints::default(), false)
}

#[test]
fn every_container_link_type_and_family_gives_the_same_stream() {
    let links = [(0, 0), (1, 0), (1, 1), (1, 2), (101, 0), (105, 0), (113, 0), (127, 0), (127, 1), (276, 0)];
    for ((link_type, variant), size) in links.into_iter().flat_map(|link| [(link, 1100), (link, 4000)]) {
        for (ipv6, big_endian) in [(false, false), (true, true)] {
            let sent = datagrams(size, &[]);
            let frames = frames(&sent, link_type, variant, ipv6);
            for file in [pcap(link_type, &frames, big_endian), pcapng(link_type, &frames, big_endian)] {
                let Survey { flows, warnings, .. } = read(&file).unwrap();
                let case = (link_type, variant, size, ipv6);
                let [flow] = &flows[..] else { panic!("{case:?}: {flows:?}") };
                let census = flow.census.as_ref().unwrap();
                assert_eq!(
                    (flow.codec, flow.packets, flow.destination.is_ipv6()),
                    (Some(Codec::H264), sent.len() as u64, ipv6),
                    "{case:?}"
                );
                assert_eq!(
                    (census.frames(), census.key_frames, census.structure.gop(), warnings),
                    (60, 2, Some(30), vec![]),
                    "{case:?}"
                );
                assert!((1.9..2.6).contains(&flow.duration.as_secs_f64()), "{case:?}: {:?}", flow.duration);
            }
        }
    }
}

#[test]
fn losses_are_counted_by_burst_and_distance() {
    let file = pcap(1, &frames(&datagrams(1100, &[10, 11, 12, 20, 60]), 1, 0, false), false);
    let loss = read(&file).unwrap().flows.remove(0).loss.unwrap();
    assert_eq!((loss.missing, loss.mean_distance(), loss.bursts), (5, Some(23.0), [(1, 2), (3, 1)].into()));
}

#[test]
fn reordering_and_copies_change_no_frame() {
    let describe = |sent: &[Vec<u8>]| {
        let flow = read(&pcap(1, &frames(sent, 1, 0, false), false)).unwrap().flows.remove(0);
        (flow.census.unwrap().by_type, flow.bytes, flow.loss.unwrap().missing)
    };
    let sent = datagrams(1100, &[]);
    let mut disturbed = sent.clone();
    for group in disturbed[3..].chunks_exact_mut(7) {
        group.swap(0, 2);
    }
    let doubled: Vec<_> = disturbed.into_iter().flat_map(|datagram| [datagram.clone(), datagram]).collect();
    assert_eq!(describe(&doubled), describe(&sent));
}

#[test]
fn a_capture_that_is_cut_off_is_read_up_to_there() {
    let frames = frames(&datagrams(1100, &[]), 1, 0, false);
    for file in [pcap(1, &frames, false), pcapng(1, &frames, false)] {
        let found = read(&file[..file.len() - 30]).unwrap();
        assert_eq!(found.flows[0].packets as usize, frames.len() - 1);
        assert!(
            found.warnings[0].contains(&format!("cut off in mid-packet after packet {}", frames.len() - 1))
        );
    }
}

#[test]
fn a_block_shorter_than_its_framing_is_damage() {
    let frames = frames(&datagrams(1100, &[])[..3], 1, 0, false);
    for (big_endian, kind) in [(false, 0x8000_0001), (true, 0x8000_0001), (false, 6), (true, 0x7777)] {
        for len in 0..12 {
            let file = [pcapng(1, &frames, big_endian), words(&[kind, len, 0, 0], big_endian)].concat();
            assert!(read(&file).unwrap().warnings[0].contains("is damaged after packet 3"));
        }
    }
}

#[test]
fn a_short_snap_length_and_an_unknown_link_type_are_named() {
    let sent = datagrams(1100, &[]);
    let snapped: Vec<_> =
        frames(&sent, 1, 0, false).into_iter().map(|frame| frame[..frame.len().min(64)].to_vec()).collect();
    let found = read(&pcap(1, &snapped, false)).unwrap();
    assert_eq!(
        (found.flows[0].bytes as usize, found.flows[0].content),
        (sent.concat().len(), Content::Video)
    );
    assert!(found.warnings[0].contains("snap length"));
    assert!(read(&pcap(147, &snapped, false)).unwrap().warnings[0].contains("link type 147"));
}

#[test]
fn too_many_streams_are_refused() {
    let mut frames = frames(&vec![vec![0; 4]; 20_001], 101, 0, false);
    for (frame, port) in frames.iter_mut().zip(0u16..) {
        frame[20..22].copy_from_slice(&port.to_be_bytes());
    }
    assert!(read(&pcap(101, &frames, false)).unwrap_err().to_string().contains("limit of 20000 UDP streams"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_capture_causes_no_panic_and_no_surplus_packets(
        link in prop::sample::select(&[(1, 1), (1, 2), (127, 1), (276, 0)][..]), ng: bool, ipv6: bool, size in 40..1400usize,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..30), cut: prop::sample::Index,
    ) {
        let frames = frames(&datagrams(size, &[])[..12], link.0, link.1, ipv6);
        let mut file = if ng { pcapng(link.0, &frames, ipv6) } else { pcap(link.0, &frames, ipv6) };
        for (position, value) in damage {
            *position.get_mut(&mut file) = value;
        }
        for file in [&file[..], &file[..cut.index(file.len())]] {
            prop_assert!(read(file).map_or(0, |found| found.flows.iter().map(|flow| flow.packets).sum()) <= frames.len() as u64);
        }
    }
}
