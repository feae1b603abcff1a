//! Standard parity, on the virtual clock.

use airmend_core::{Format, Matrix};

use crate::harness::*;

fn st2022() -> SenderConfig {
    config(|config| {
        config.format = Format::St2022;
        config.matrix = Some(Matrix { columns: 4, rows: 5 });
    })
}

/// The parity that is due, with its port's offset.
fn due_parity(sender: &mut Sender, now: Time) -> Vec<(u16, Vec<u8>)> {
    let with_offset = |(kind, bytes)| match kind {
        TransmitKind::Parity { port_offset } => (port_offset, bytes),
        other => panic!("a standard format sent {other:?}"),
    };
    poll_sender(sender, now).into_iter().map(with_offset).collect()
}

/// The parity after one media packet.
fn parity(sender: &mut Sender, at: Duration, media: &[u8]) -> Vec<(u16, Vec<u8>)> {
    assert_eq!(sender.handle(Time::ZERO + at, SenderInput::Media(media.into())), Verdict::Forward);
    due_parity(sender, Time::ZERO + at)
}

fn only_media(sent: Sent) -> Vec<Vec<u8>> {
    assert!(
        sent.iter().all(|(kind, _)| *kind == TransmitKind::Media),
        "a standard sender expects no feedback"
    );
    sent.into_iter().map(|(_, bytes)| bytes).collect()
}

fn recover(config: &SenderConfig, media: &[Vec<u8>], parity: &[Vec<u8>]) -> (Vec<Vec<u8>>, Receiver) {
    let mut receiver = receiver(config, 1);
    let mut played = Vec::new();
    for (port, packets) in [(Port::Media, media), (Port::Parity, parity)] {
        for packet in packets {
            played.extend(receive(&mut receiver, Time::ZERO, port, packet));
        }
    }
    played.extend(poll_receiver(&mut receiver, Time::ZERO + config.latency));
    (only_media(played), receiver)
}

fn all_parity(config: &SenderConfig, media: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut sender = config.clone().build(1).unwrap();
    let mut sums: Vec<_> = media.iter().flat_map(|packet| parity(&mut sender, ms(0), packet)).collect();
    sums.extend(due_parity(&mut sender, Time::ZERO + config.latency));
    sums.into_iter().map(|(_, bytes)| bytes).collect()
}

#[test]
fn rows_and_columns_free_each_other_across_a_wrap() {
    let media = rtp_run(7, 65_530..65_550);
    let sums = all_parity(&st2022(), &media);
    assert_eq!(sums.len(), 9);
    assert_eq!(recover(&st2022(), &without(&media, [1, 2, 6, 7, 11, 19]), &sums).0, media);
    // A rectangle leaves two unknowns in every sum that touches it.
    let (played, receiver) = recover(&st2022(), &without(&media, [1, 2, 5, 6]), &sums);
    assert_eq!((played, receiver.stats().lost), (without(&media, [1, 2, 5, 6]), 4));
}

/// Packets A to D of RFC 5109, section 10.
fn examples_media() -> Vec<Vec<u8>> {
    let packet = |(sequence, kind, timestamp, len): (u8, u8, u8, usize)| {
        [&[0x80, kind, 0, sequence, 0, 0, 0, timestamp, 0, 0, 0, 2][..], &noise(sequence.into(), len)]
            .concat()
    };
    [(8, 0x80 | 11, 3, 200), (9, 18, 5, 140), (10, 0x80 | 11, 7, 100), (11, 18, 9, 340)].map(packet).into()
}

fn sum(packets: &[Vec<u8>], bytes: std::ops::Range<usize>) -> Vec<u8> {
    bytes.map(|at| packets.iter().fold(0, |sum, packet| sum ^ packet.get(12 + at).unwrap_or(&0))).collect()
}

#[test]
fn the_worked_examples_of_rfc_5109() {
    let media = examples_media();
    let levels = |start| {
        config(|config| {
            config.format = Format::Ulpfec;
            config.block = Some(4);
            config.ulp_start = start;
        })
    };
    let envelope = |sequence, timestamp| [0x80, 127, 0, sequence, 0, 0, 0, timestamp, 0, 0, 0, 2];

    // One level: a length recovery of 372, a protection length of 340, and the mask 61440.
    let whole =
        [&envelope(1, 9)[..], &[0, 0, 0, 8, 0, 0, 0, 8, 1, 116], &[1, 84, 0xf0, 0], &sum(&media, 0..340)]
            .concat();
    assert_eq!(all_parity(&levels(0), &media), [whole]);

    // Two levels: 70 bytes of A and B; then 70 of C and D, and 90 more of all four. Figures 12 and 15 misprint the
    // marker's recovery, 1 XOR 0, as 0, and figures 11 and 14 set the marker in the RTP header in its place.
    let first =
        [&[0, 0x80 | 25, 0, 8, 0, 0, 0, 6, 0, 68][..], &[0, 70, 0xc0, 0], &sum(&media[..2], 0..70)].concat();
    let second =
        [&[0, 0x80 | 25, 0, 8, 0, 0, 0, 14, 1, 48][..], &[0, 70, 0x30, 0], &sum(&media[2..], 0..70)].concat();
    let ours = all_parity(&levels(70), &media);
    assert_eq!(ours[0][12..], first);
    assert_eq!(ours[1][12..], [&second[..], &[1, 14, 0xf0, 0], &sum(&media, 70..340)].concat());
    let theirs = [
        [&envelope(1, 5)[..], &first].concat(),
        [&envelope(2, 9)[..], &second, &[0, 90, 0xf0, 0], &sum(&media, 70..160)].concat(),
    ];
    // D is longer than the levels, and part of a packet is never handed on.
    for (lost, is_recovered) in [(1, true), (2, true), (3, false)] {
        assert_eq!(
            recover(&levels(70), &without(&media, [lost]), &theirs).0,
            without(&media, (!is_recovered).then_some(lost))
        );
        assert_eq!(recover(&levels(70), &without(&media, [lost]), &ours).0, media);
    }
}

#[test]
fn parity_follows_the_players_reports_and_the_queue() {
    let ports = |fraction_lost: u8, queue: f64| {
        let mut sender = st2022().build(1).unwrap();
        let mut ports = std::collections::BTreeSet::new();
        let report = [&[0x81, 201, 0, 7, 0, 0, 0, 1, 0, 0, 0, 7, fraction_lost][..], &[0; 19]].concat();
        for (datagram, turn) in rtp_run(7, 0..300).iter().zip(0..) {
            sender.handle(Time::ZERO + ms(10 * turn), radio(RadioSample::new(0, 0, 0, Some(queue))));
            ports.extend(
                parity(&mut sender, ms(10 * turn), datagram)
                    .iter()
                    .map(|(port, _)| *port)
                    .filter(|_| turn > 100),
            );
            sender.handle(Time::ZERO + ms(10 * turn), SenderInput::Packet(received(Port::Media, &report)));
        }
        assert_eq!(sender.stats().feedback_packets, 300);
        ports.into_iter().collect::<Vec<_>>()
    };
    assert_eq!(
        [(0, 0.0), (1, 0.0), (13, 0.0), (13, 30.0), (13, 45.0)].map(|(loss, queue)| ports(loss, queue)),
        [&[][..], &[2], &[2, 4], &[2], &[]]
    );
}

#[test]
fn the_matrix_follows_the_budget_the_loss_and_the_cap() {
    let chosen = |latency, loss, cap| {
        let config = config(|config| {
            config.format = Format::St2022;
            config.latency = ms(latency);
            config.assume_loss = Some(loss);
            config.max_overhead = cap;
        });
        let mut sender = config.build(1).unwrap();
        for number in 0..3000 {
            parity(&mut sender, ms(2 * u64::from(number)), &rtp(7, number, &[0; 1316]));
        }
        assert_eq!(sender.stats().capped, 0);
        sender.matrix().unwrap().to_string()
    };
    assert_eq!(
        [chosen(500, 0.01, 1.0), chosen(100, 0.01, 1.0), chosen(500, 0.1, 1.0), chosen(100, 0.1, 0.1)],
        ["10x10", "6x6", "4x4", "3x11"]
    );
}

#[test]
fn bad_parity_is_counted_and_dropped() {
    let media = rtp_run(7, 0..20);
    let column = all_parity(&st2022(), &media).into_iter().find(|packet| packet[24] == 0).unwrap();
    let with = |at: usize, bytes: &[u8]| [&column[..at], bytes, &column[at + bytes.len()..]].concat();
    let bad = [
        column[..27].to_vec(),
        with(25, &[21, 4]),
        with(25, &[4, 21]),
        with(25, &[20, 6]),
        with(25, &[0, 5]),
        with(24, &[8]),
        with(16, &[0]),
    ];
    let (played, receiver) = recover(&st2022(), &without(&media, [4]), &bad);
    assert_eq!((played, receiver.stats().rejected.malformed), (without(&media, [4]), 7));
}

#[test]
fn both_formats_repair_a_real_stream_within_the_budget() {
    for (format, most_lost) in [(Format::St2022, 0.001), (Format::Ulpfec, 0.005)] {
        let mut rig = rig(lossy(0.02, 1), &config(|config| config.format = format));
        let score = screen(&mut rig, &FrameTrace::camera(4e6, 30, 1), Packaging::Rtp, 1200, ms(100));
        assert!(
            score.residual_loss < most_lost && rig.traffic.byte_overhead() < 0.6,
            "{format:?}: {}",
            score.residual_loss
        );
    }
}

#[test]
fn what_is_not_rtp_passes_unprotected() {
    let media = opaque_run(0..200);
    assert!(all_parity(&st2022(), &media).is_empty());
    assert_eq!(recover(&st2022(), &media, &[]).0, media);
}

fn ulpfec() -> SenderConfig {
    config(|config| config.format = Format::Ulpfec)
}

/// Sends a packet each millisecond, and loses the media and parity that `is_lost` picks by their order on the link.
fn across(
    config: &SenderConfig,
    media: &[Vec<u8>],
    is_lost: impl Fn(usize, &[u8]) -> bool,
) -> (Vec<Vec<u8>>, Receiver) {
    let mut sender = config.clone().build(1).unwrap();
    let mut receiver = receiver(config, 1);
    let mut played = Vec::new();
    let mut turns = 0..;
    for (datagram, tick) in media.iter().zip(0..) {
        let now = Time::ZERO + ms(tick);
        played.extend(poll_receiver(&mut receiver, now));
        if !is_lost(turns.next().unwrap(), datagram) {
            played.extend(receive(&mut receiver, now, Port::Media, datagram));
        }
        for (_, packet) in parity(&mut sender, ms(tick), datagram) {
            if !is_lost(turns.next().unwrap(), &packet) {
                played.extend(receive(&mut receiver, now, Port::Parity, &packet));
            }
        }
    }
    let end = Time::ZERO + ms(media.len() as u64);
    receiver.handle(end, ReceiverInput::Shutdown);
    played.extend(poll_receiver(&mut receiver, end));
    (only_media(played), receiver)
}

fn stream(ssrc: u32, first: u16, len: usize) -> Vec<Vec<u8>> {
    (0..400).map(|n| rtp(ssrc, first + n, &noise(u64::from(ssrc) << 16 | u64::from(n), len))).collect()
}

fn interleaved(first: &[Vec<u8>], second: &[Vec<u8>]) -> Vec<Vec<u8>> {
    first.iter().zip(second).flat_map(|(first, second)| [first.clone(), second.clone()]).collect()
}

fn of_ssrc(packets: &[Vec<u8>], ssrc: u32) -> Vec<Vec<u8>> {
    packets.iter().filter(|packet| packet[8..12] == ssrc.to_be_bytes()).cloned().collect()
}

#[test]
fn ends_that_start_on_different_streams_come_to_agree_and_invent_nothing() {
    for (config, second_starts) in
        [st2022(), ulpfec()].iter().flat_map(|config| [(config, 0), (config, 9000)])
    {
        let first = stream(1, 0, 300);
        let second = stream(2, second_starts, 300);
        let lost = [&first[0], &second[5], &first[200], &first[300]];
        let (played, _) =
            across(config, &interleaved(&first, &second), |_, bytes| lost.iter().any(|lost| *lost == bytes));
        assert!(of_ssrc(&played, 1) == first[1..] && of_ssrc(&played, 2) == without(&second, [5]));
    }
}

#[test]
fn parity_covers_the_video_and_not_the_audio_beside_it() {
    for config in [st2022(), ulpfec()] {
        let audio = stream(1, 0, 160);
        let video = stream(2, 0, 1200);
        let (played, _) = across(&config, &interleaved(&audio, &video), |_, bytes| bytes == video[100]);
        assert!(of_ssrc(&played, 1) == audio && of_ssrc(&played, 2) == video);
    }
}

#[test]
fn any_burst_as_long_as_a_row_is_recovered() {
    let media = rtp_run(7, 0..100);
    for start in 1..60 {
        assert!(
            across(&st2022(), &media, |turn, _| (start..start + 4).contains(&turn)).0 == media,
            "{start}"
        );
    }
}

#[test]
fn a_gap_before_the_sender_costs_one_row_and_one_column_and_a_swap_nothing() {
    let media = rtp_run(7, 0..200);
    let mut swapped = media.clone();
    for index in (5..200).step_by(20) {
        swapped.swap(index, index + 5);
    }
    let counts = [without(&media, (5..200).step_by(20)), swapped, media.clone()]
        .map(|sent| all_parity(&st2022(), &sent).len());
    assert_eq!(counts, [70, 90, 90]);
}

#[test]
fn a_camera_that_restarts_under_the_same_ssrc_loses_nothing() {
    for (config, restart) in
        [st2022(), ulpfec()].iter().flat_map(|config| [0, 900, 1380, 1395, 30_000].map(|at| (config, at)))
    {
        let after: Vec<_> = (0..300).map(|n| rtp(7, restart + n, &noise(n.into(), 200))).collect();
        let media = [stream(7, 1000, 200), after].concat();
        let (played, receiver) = across(config, &media, |_, bytes| bytes == media[500]);
        assert!(played == media && receiver.stats().lost == 0, "{restart}: {:?}", receiver.stats());
    }
}

#[test]
fn one_stale_copy_does_not_restart_the_stream() {
    let media = rtp_run(7, 0..600);
    let arrivals = [&media[..400], &media[100..101], &media[400..]].concat();
    let (played, receiver) = recover(&st2022(), &arrivals, &[]);
    assert!(played == media && (receiver.stats().lost, receiver.stats().duplicates) == (0, 1));
}

#[test]
fn parity_that_comes_too_late_shows_the_budget_that_it_needs() {
    let mut short = st2022();
    short.latency = ms(10);
    let media = rtp_run(7, 0..100);
    let (_, receiver) = across(&short, &media, |_, bytes| bytes == media[20] || bytes == media[21]);
    assert!(receiver.unheeded_latency().is_some_and(|needed| (ms(11)..ms(21)).contains(&needed)));
}

#[test]
fn a_loss_too_small_for_a_reports_fraction_is_read_from_its_counts() {
    let mut sender = st2022().build(1).unwrap();
    for (packets, round) in rtp_run(7, 0..4000).chunks(1000).zip(1u32..) {
        let at = ms(1000) * round;
        packets.iter().for_each(|packet| _ = parity(&mut sender, at, packet));
        let block = [7, 3 * round, 1000 * round, 0, 0, 0].map(u32::to_be_bytes).concat();
        let report = [&[0x81, 201, 0, 7, 0, 0, 0, 1][..], &block].concat();
        assert_eq!(
            sender.handle(Time::ZERO + at, SenderInput::Packet(received(Port::Media, &report))),
            Verdict::Forward
        );
    }
    parity(&mut sender, ms(4000), &rtp(7, 4000, &[]));
    assert_eq!(sender.link_loss(), Some(0.003));
}
