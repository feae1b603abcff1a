//! The code against another implementation, and against its own promises.

use airmend_ldpc::{Code, Decoder};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Source symbol `i` has only bit `i` set, so each repair symbol lists the sources that it is the sum of.
fn generator_rows(k: usize, h: usize, seed: u32) -> Vec<u32> {
    let sources: Vec<_> = (0..k).map(|i| (1u32 << i).to_be_bytes()).collect();
    let repairs = Code::new(k, h, seed).unwrap().encode(&sources);
    repairs.into_iter().map(|repair| u32::from_be_bytes(repair.try_into().unwrap())).collect()
}

/// These are the outputs of OpenFEC, which the RFC's authors wrote, with N1 = 3.
#[test]
fn repair_symbols_are_those_of_openfec() {
    assert_eq!(
        generator_rows(32, 8, 1),
        [0x94a50c43, 0x95e5e578, 0x7febf474, 0x71e20270, 0xc09142b0, 0xcf095223, 0xaf69d89f, 0xffffffff]
    );
    assert_eq!(
        generator_rows(20, 10, 1234),
        [0x0c485, 0x280dd, 0x8189d, 0x93d85, 0xd2ca3, 0x62623, 0x60d32, 0x21d98, 0xf5dda, 0xfffff]
    );
    // At this rate rows are left short, and are filled up.
    assert_eq!(
        generator_rows(6, 12, 77),
        [0x21, 0x2d, 0x27, 0x06, 0x05, 0x1d, 0x35, 0x36, 0x27, 0x03, 0x17, 0x1b]
    );
}

/// Feeds a block's symbols in random order, checks what is recovered, and returns how many it took for each source.
fn inefficiency(k: usize, h: usize, seed: u32) -> f64 {
    let mut rng = Pcg64Mcg::seed_from_u64(seed.into());
    let code = Code::new(k, h, seed).unwrap();
    let mut symbols: Vec<Vec<u8>> = (0..k).map(|_| rng.random::<[u8; 8]>().into()).collect();
    symbols.extend(code.encode(&symbols));
    let mut order: Vec<_> = (0..k + h).collect();
    order.shuffle(&mut rng);

    let mut decoder = Decoder::new(&code);
    let mut has = vec![false; k + h];
    let completes = |&id: &usize| {
        has[id] = true;
        decoder.add(id, &symbols[id], |id, bytes| {
            assert!(!std::mem::replace(&mut has[id], true), "symbol {id} came twice");
            assert_eq!(bytes, symbols[id]);
        });
        decoder.is_complete()
    };
    let needed = 1 + order.iter().position(completes).unwrap();
    assert!(has[..k].iter().all(|&has| has));
    needed as f64 / k as f64
}

#[test]
fn a_block_of_any_shape_decodes_from_symbols_in_any_order() {
    for (k, h) in [(2, 3), (2, 40), (3, 3), (8, 3), (100, 3), (100, 100)] {
        for seed in 1..=20 {
            assert!(inefficiency(k, h, seed) >= 1.0);
        }
    }
}

#[test]
fn a_larger_block_needs_a_smaller_surplus() {
    let [small, large] =
        [32, 4000].map(|k| (1..=20).map(|seed| inefficiency(k, k / 2, seed)).sum::<f64>() / 20.0);
    assert!((1.06..1.08).contains(&large) && small > large + 0.03, "{small} and {large}");
}

#[test]
fn impossible_shapes_are_refused() {
    for (k, h, seed) in
        [(1, 3, 1), (4, 2, 1), (4, 3, 0), (4, 3, 0x7fff_ffff), (1 << 20, 3, 1), (usize::MAX, 3, 1)]
    {
        assert!(Code::new(k, h, seed).is_err(), "{k}, {h}, {seed}");
    }
}

#[test]
fn a_known_symbol_and_an_unknown_id_are_ignored() {
    let mut decoder = Decoder::new(&Code::new(4, 3, 1).unwrap());
    assert_eq!([0, 0, 7].map(|id| decoder.add(id, b"x", |_, _| ())), [true, false, false]);
}
