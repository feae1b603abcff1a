//! Literal packets, laid out by hand from the specifications.

use alloc::vec::Vec;

use super::*;

const REPORTER: u32 = 0x0102_0304;
const SOURCE: u32 = 0xaabb_ccdc;

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn items(compound: &[u8]) -> Vec<Item<'_>> {
    let mut items = Vec::new();
    read(compound, |item| items.push(item));
    items
}

fn written(write: impl FnOnce(&mut CompoundWriter)) -> Vec<u8> {
    let mut writer = CompoundWriter::new(REPORTER);
    write(&mut writer);
    writer.bytes().into()
}

fn requested(words: &[u32]) -> Vec<u16> {
    let packet = bytes(words);
    let [Item::Nack { source: SOURCE, requests }] = items(&packet)[..] else { panic!("no NACK") };
    requests.sequences().collect()
}

fn outcomes(packet: &[u8]) -> Vec<(u16, bool)> {
    let [Item::LossRuns { source: SOURCE, runs, .. }] = items(packet)[..] else { panic!("no runs") };
    runs.outcomes().collect()
}

#[test]
fn a_generic_nack_names_the_next_sixteen_by_its_lowest_bit_first() {
    let packet = [0x81cd_0004, REPORTER, SOURCE, 0xfffe_8005, 0x000f_0000];
    let sequences = [65534, 65535, 1, 14, 15];
    assert_eq!(requested(&packet), sequences);
    assert_eq!(written(|writer| writer.nack(SOURCE, sequences.into_iter())), bytes(&packet));
}

#[test]
fn a_range_nack_counts_those_that_follow() {
    assert_eq!(requested(&[0x80cc_0004, SOURCE, 0x5249_5354, 0x0064_0000, 0xffff_0002]), [100, 65535, 0, 1]);
    assert!(items(&bytes(&[0x80cc_0003, SOURCE, 0x5249_5355, 0x0064_0000])).is_empty());
}

/// RFC 3611, section 4.1: 45 packets from 13,821 on, of which the 22nd and the 24th are lost.
#[test]
fn both_of_the_rfcs_encodings_of_a_trace_read_alike() {
    let trace: Vec<_> = (1..=45).map(|place| (13_820 + place, place != 22 && place != 24)).collect();
    let packet = |chunks: [u32; 2]| {
        bytes(&[0x80cf_0006, REPORTER, 0x0100_0004, SOURCE, 0x35fd_362a, chunks[0], chunks[1]])
    };
    let in_vectors = packet([0xffff_febf, 0xffff_0000]);
    let in_runs = packet([0x4015_afff, 0x4009_0000]);
    assert_eq!(outcomes(&in_vectors), trace);
    assert_eq!(outcomes(&in_runs), trace);
    let arrivals: Vec<_> = trace.iter().map(|&(_, arrived)| arrived).collect();
    assert_eq!(written(|writer| writer.loss_runs(SOURCE, Stage::BeforeRepair, 13_821, &arrivals)), in_runs);
}

#[test]
fn a_thinned_trace_has_only_the_multiples_of_its_step() {
    let packet = bytes(&[0x80cf_0005, REPORTER, 0x0102_0003, SOURCE, 0xfffd_0009, 0xd000_0000]);
    assert_eq!(outcomes(&packet), [(0, true), (4, false), (8, true)]);
}

#[test]
fn every_short_trace_comes_back_as_it_was_written() {
    for pattern in 0..1 << 17 {
        let arrivals: Vec<_> = (0..17).map(|place| pattern >> place & 1 != 0).collect();
        let packet = written(|writer| writer.loss_runs(SOURCE, Stage::AfterRepair, 65_530, &arrivals));
        assert!(outcomes(&packet).into_iter().map(|(_, arrived)| arrived).eq(arrivals));
    }
}

#[test]
fn a_report_keeps_the_sign_of_its_count_and_names_its_tool() {
    let block = ReportBlock {
        source: SOURCE,
        fraction: 64,
        lost: -2,
        highest: 0x1_0005,
        last_report: 7,
        report_age: 9,
    };
    let packet = written(|writer| {
        writer.start_receiver_report(&[block]);
        writer.describe(Some(AGENT_TOOL));
    });
    let report =
        bytes(&[0x81c9_0007, REPORTER, SOURCE, 0x40ff_fffe, 0x1_0005, 0, 7, 9, 0x81ca_0008, REPORTER]);
    assert_eq!(packet, [&report[..], b"\x01\x10airmend-01020304\x06\x07airmend\0"].concat());
    let [Item::Reception { reporter: REPORTER, block: read }, Item::Tool(AGENT_TOOL)] = items(&packet)[..]
    else {
        panic!("no report")
    };
    assert_eq!(read, block);
}

#[test]
fn an_echo_returns_the_requests_ssrc_and_stamp() {
    let request = bytes(&[0x82cc_0005, SOURCE, 0x5249_5354, 1, 2, 0]);
    let [Item::EchoRequest(echo)] = items(&request)[..] else { panic!("no request") };
    assert_eq!(
        written(|writer| writer.echo_response(echo)),
        bytes(&[0x83cc_0005, SOURCE, 0x5249_5354, 1, 2, 0])
    );
}

#[test]
fn padding_asks_for_nothing_and_a_cut_packet_says_nothing() {
    let padded = [0xa1cd_0004, REPORTER, SOURCE, 0x0007_0000, 4];
    assert_eq!(requested(&padded), [7]);
    let packet = bytes(&padded);
    assert!((0..packet.len()).all(|len| items(&packet[..len]).is_empty()));
}

#[test]
fn gstreamers_ranges_without_a_header_are_told_from_a_padded_packet() {
    let start = [0x80c9_0001, REPORTER, 0x81ca_0002, REPORTER, 0x0101_6100];
    let bare = bytes(&[&start[..], &[0xaeed_0000, 0xaf01_0001]].concat());
    let [Item::BareNack(requests)] = items(&bare)[..] else { panic!("{:?}", items(&bare)) };
    assert!(requests.sequences().eq([0xaeed, 0xaf01, 0xaf02]));
    let padded = bytes(&[&start[..], &[0xa1cd_0004, REPORTER, SOURCE, 0x0007_0000, 4]].concat());
    assert!(matches!(items(&padded)[..], [Item::Nack { source: SOURCE, .. }]));
}
