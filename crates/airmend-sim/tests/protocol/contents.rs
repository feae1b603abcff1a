//! Sizes and contents of datagrams.

use airmend_core::LARGEST_PROTECTED;

use crate::harness::*;

#[test]
fn media_packets_that_fill_the_mtu_are_repaired_without_a_larger_packet() {
    for (mtu, ipv6, size) in [(1500, false, 1472), (1500, true, 1452), (1280, true, 1232), (576, false, 548)]
    {
        let mut pair = Pair::new(&config(|config| {
            config.policy = Scheme::Sfec;
            config.mtu = mtu;
            config.ipv6 = ipv6;
        }));
        let sent: Vec<_> = (0..64).map(|n| rtp(7, n, &noise(n.into(), size - 12))).collect();
        pair.lose([&sent[9], &sent[10], &sent[11], &sent[63]]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert!(pair.added().all(|(_, _, packet)| packet.bytes.len() <= size));
    }
}

#[test]
fn a_media_packet_beyond_the_limit_crosses_in_pieces() {
    let mut pair = Pair::new(&fixed());
    let mut sent = opaque_run(0..60);

    sent[40] = noise(1, 65_507);
    sent[41] = noise(2, LARGEST_PROTECTED + 1);
    sent[50] = noise(3, LARGEST_PROTECTED);
    pair.lose([&sent[39], &sent[40], &sent[41], &sent[50]]);
    pair.play(&sent, ms(1));
    pair.expect(&sent);
    assert_eq!(pair.sender().too_large, 0);
    assert!(pair.added().all(|(_, _, packet)| packet.bytes.len() <= 1472));
}

#[test]
fn a_recovered_datagram_has_its_exact_length() {
    let mut pair = Pair::new(&fixed());
    let lengths = [1400, 0, 700, 1, 63, 64, 65, 1399].into_iter().cycle();
    let sent: Vec<_> =
        lengths.zip(0..32).map(|(len, n)| [noise(n, len / 2), vec![0; len - len / 2]].concat()).collect();
    pair.lose([&sent[1], &sent[2], &sent[3], &sent[12], &sent[23], &sent[24]]);
    pair.play(&sent, ms(1));
    pair.expect(&sent);
}

#[test]
fn extensions_csrcs_and_padding_are_restored() {
    let mut pair = Pair::new(&fixed());
    let mut sent: Vec<_> = (0..24).map(|n| rtp(7, n, b"csrc\xbe\xde\0\x01ext.video\0\0\x03")).collect();
    for packet in &mut sent {
        packet[0] = 0xb1;
    }
    pair.lose([&sent[9], &sent[17]]);
    pair.play(&sent, ms(1));
    pair.expect(&sent);
    assert_eq!(pair.receiver().mended, 2);
}

#[test]
fn identical_datagrams_are_ordinary() {
    for filler in [vec![0x47; 1316], vec![0xaa; 1316], vec![]] {
        let mut pair = Pair::new(&fixed());
        let sent: Vec<_> =
            (0..400).map(|n| if n % 5 == 2 { noise(n, 1316) } else { filler.clone() }).collect();
        let mut media_packets = 0;
        pair.rule(move |_, _, packet| {
            if is_own_packet(&packet.bytes) {
                return once();
            }
            media_packets += 1;
            if media_packets % 7 == 1 { vec![] } else { once() }
        });
        pair.play(&sent, ms(1));
        pair.expect(&sent);
    }
}

#[test]
fn a_protocol_that_only_looks_like_rtp_loses_nothing() {
    let mut pair = Pair::new(&fixed());
    let sent: Vec<_> = (0..200).map(|n| rtp(7, n % 3, &noise(n.into(), 50))).collect();
    pair.play(&sent, ms(1));
    pair.expect(&sent);
}

#[test]
fn a_datagram_that_starts_like_one_of_ours_crosses_as_any_other() {
    for encrypt in [false, true] {
        let mut pair =
            Pair::new(&config(|config| (config.key, config.encrypt) = (Some([7; 32].into()), encrypt)));
        let mut sent = opaque_run(0..60);
        sent[40] = b"\nair\x01 and then anything".to_vec();
        sent[41] = b"\npiece\x00\x011234\x00\x02 and its bytes".to_vec();
        sent[42] = b"\nipfrag\x01 and then anything".to_vec();
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert_eq!((pair.receiver().rejected, pair.receiver().lost), Default::default());
    }
}

#[test]
fn a_stream_of_such_datagrams_is_whole_from_its_first() {
    let mut pair = Pair::strangers(&config(|_| {}));
    let sent: Vec<_> =
        (0..60).map(|number| format!("\nair{number} and then anything").into_bytes()).collect();
    pair.play(&sent, ms(1));
    pair.expect(&sent);
}

#[test]
fn a_datagram_recovered_from_a_corrupt_neighbour_is_dropped() {
    let mut pair = Pair::new(&fixed());
    let sent = rtp_run(7, 0..24);
    let lost = sent[10].clone();
    let damaged = sent[11].clone();
    let mut expected = without(&sent, [10]);
    expected[10][50] ^= 1;
    let corrupt = expected[10].clone();
    pair.rule(move |_, _, packet| {
        if packet.bytes[..] == damaged[..] {
            packet.bytes = corrupt[..].into();
        }
        if packet.bytes[..] == lost[..] { vec![] } else { once() }
    });
    pair.play(&sent, ms(1));
    pair.expect(&expected);
    assert!(pair.receiver().failed_checks > 0);
}

#[test]
fn several_ssrcs_and_rtcp_share_a_port_and_a_gap_stalls_only_its_own() {
    let mut pair = Pair::new(&config(|config| config.policy = Scheme::None));
    let video = rtp_run(1, 0..40);
    let audio = rtp_run(2, 500..540);
    let rtcp = |n| [&b"\x80\xc8\0\x06"[..], &noise(n, 24)].concat();
    let sent: Vec<_> = (0..40).flat_map(|n| [video[n].clone(), audio[n].clone(), rtcp(n as u64)]).collect();
    pair.lose([&video[20]]);
    pair.send(&sent, Duration::from_micros(200));
    pair.rig.run_for(ms(10));
    assert_eq!(pair.played().len(), 120 - 20);
    pair.rig.run_for(LATENCY);
    pair.expect(&video[21..]);
}

#[test]
fn more_ssrcs_than_the_limit_are_still_repaired() {
    let mut pair = Pair::new(&fixed());
    let sent: Vec<_> =
        (0..30).flat_map(|n| (1..=12).map(move |ssrc| rtp(ssrc, n, &noise(n.into(), 200)))).collect();
    pair.lose([&sent[120], &sent[131], &sent[250]]);
    pair.play(&sent, Duration::from_micros(100));
    let mut played = pair.played();
    played.sort_by_key(|packet| packet[11]);
    let mut expected = sent;
    expected.sort_by_key(|packet| packet[11]);
    assert!(played == expected);
}

#[test]
fn the_traffic_class_is_kept_by_media_packets_repair_and_recovered_datagrams() {
    for sent in both_runs(0..24) {
        let mut pair = Pair::new(&fixed());
        pair.lose([&sent[10]]);
        for bytes in &sent {
            pair.rig.send(0, Datagram { bytes, class: 0x88 });
            pair.rig.run_for(ms(1));
        }
        pair.rig.run_for(LATENCY);
        assert!(
            pair.added()
                .filter(|(_, _, packet)| packet.bytes.len() > 300)
                .all(|(_, _, packet)| packet.class == 0x88)
        );
        assert_eq!(pair.timeline().iter().filter(|(_, packet)| packet.class == 0x88).count(), 24);
    }
}
