//! The code's guarantees, as seeded properties.

use std::collections::BTreeMap;
use std::ops::Range;

use airmend_gf::{
    Decoder, Kernel, MAX_UNKNOWNS, MAX_WINDOW, Outcome, ROWS, Symbol, Term, coefficient, encode,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

#[derive(Clone)]
enum Packet {
    Source(u64),
    Repair(Range<u64>, u8),
}

struct Fixture {
    sources: Vec<Symbol>,
    have: BTreeMap<u64, Symbol>,
    decoder: Decoder,
}

impl Fixture {
    fn new(rng: &mut Pcg64Mcg, count: u64) -> Self {
        let mut source = |_| {
            let bytes: Vec<u8> = (0..rng.random_range(0..300)).map(|_| rng.random()).collect();
            Symbol::from(&bytes[..])
        };
        Self {
            sources: (0..count).map(&mut source).collect(),
            have: BTreeMap::new(),
            decoder: Decoder::new(Kernel::best()),
        }
    }

    fn repair(&mut self, window: Range<u64>, row: u8) -> Outcome {
        let mut repair = [Symbol::new()];
        encode(
            Kernel::best(),
            row,
            window.clone().map(|n| (n as u8, &self.sources[n as usize])),
            &mut repair,
        );
        let term = |number| Term {
            number,
            coefficient: coefficient(row, number as u8),
            known: self.have.get(&number),
        };
        self.decoder.add_repair(window.map(term), repair[0].as_bytes())
    }

    /// Hands over one packet, and checks everything that it recovers.
    fn receive(&mut self, packet: &Packet) {
        match packet {
            Packet::Repair(window, row) => _ = self.repair(window.clone(), *row),
            &Packet::Source(number) => {
                self.decoder.add_source(number, &self.sources[number as usize]);
                self.have.insert(number, self.sources[number as usize].clone());
            }
        }
        let mut recovered = Symbol::new();
        while let Some(number) = self.decoder.pop_solved(&mut recovered) {
            let mut expected = self.sources[number as usize].clone();
            assert!(recovered.as_bytes().len() >= expected.as_bytes().len());
            expected.resize(recovered.as_bytes().len());
            assert_eq!(recovered, expected, "source {number}");
            assert!(self.have.insert(number, expected).is_none(), "source {number} came twice");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_k_of_n_recover_a_block(seed: u64, first in 0..300u64, k in 1..=MAX_WINDOW as u64, h in 0..=ROWS, first_row: u8) {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let mut fixture = Fixture::new(rng, first + k);
        let block = first..first + k;
        let repairs = (0..h).map(|row| Packet::Repair(block.clone(), first_row.wrapping_add(row as u8)));
        let mut packets: Vec<_> = block.clone().map(Packet::Source).chain(repairs).collect();
        packets.shuffle(rng);
        for packet in &packets[..k as usize] {
            prop_assert!(fixture.have.len() < k as usize, "whole before k packets");
            fixture.receive(packet);
        }
        prop_assert_eq!(fixture.have.len(), k as usize);
    }

    #[test]
    fn overlapping_windows_never_give_a_wrong_source(seed: u64, loss in 0.0..0.7f64) {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let mut fixture = Fixture::new(rng, 200);
        let mut packets: Vec<_> = (0..200).map(Packet::Source).collect();
        for _ in 0..150 {
            let first = rng.random_range(0..199);
            packets.push(Packet::Repair(first..rng.random_range(first + 1..=200.min(first + 60)), rng.random()));
        }
        packets.retain(|_| !rng.random_bool(loss));
        packets.shuffle(rng);
        for packet in &packets {
            fixture.receive(packet);
            if rng.random_bool(0.02) {
                fixture.decoder.forget_before(rng.random_range(0..100));
            }
        }
    }
}

#[test]
fn a_later_window_frees_an_earlier_one() {
    let mut fixture = Fixture::new(&mut Pcg64Mcg::seed_from_u64(1), 6);
    for number in [0, 3, 4, 5] {
        fixture.receive(&Packet::Source(number));
    }
    fixture.receive(&Packet::Repair(0..4, 0));
    assert_eq!((fixture.have.len(), fixture.decoder.covers(1), fixture.decoder.covers(2)), (4, true, false));
    fixture.receive(&Packet::Repair(2..6, 1));
    assert_eq!(fixture.have.len(), 6);
}

#[test]
fn forgetting_a_source_costs_one_equation_and_no_more() {
    let mut fixture = Fixture::new(&mut Pcg64Mcg::seed_from_u64(1), 3);
    fixture.receive(&Packet::Repair(0..3, 0));
    fixture.receive(&Packet::Repair(0..3, 1));
    fixture.decoder.forget_before(1);
    fixture.receive(&Packet::Repair(1..3, 2));
    assert_eq!(fixture.have.keys().collect::<Vec<_>>(), [&1, &2]);
}

#[test]
fn a_repeated_equation_is_redundant_and_a_full_decoder_says_so() {
    let limit = MAX_UNKNOWNS as u64;
    let mut fixture = Fixture::new(&mut Pcg64Mcg::seed_from_u64(1), limit + 2);
    for first in (0..limit).step_by(MAX_WINDOW) {
        assert_eq!(fixture.repair(first..first + MAX_WINDOW as u64, 0), Outcome::Useful);
    }
    assert_eq!(fixture.repair(0..MAX_WINDOW as u64, 0), Outcome::Redundant);
    assert_eq!(fixture.repair(limit..limit + 2, 0), Outcome::Full);
    fixture.decoder.forget_before(2);
    assert_eq!(fixture.repair(limit..limit + 2, 0), Outcome::Useful);
}
