//! Every kernel that this processor has, against a plain reference.

use airmend_gf::{Kernel, Symbol};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Multiplies as polynomials, then reduces.
fn reference_mul(a: u8, b: u8) -> u8 {
    let mut product = 0u16;
    for bit in 0..8 {
        if b >> bit & 1 == 1 {
            product ^= u16::from(a) << bit;
        }
    }
    for bit in (8..15).rev() {
        if product >> bit & 1 == 1 {
            product ^= 0x11d << (bit - 8);
        }
    }
    product as u8
}

fn check(kernel: Kernel, before: &[Vec<u8>], matrix: &[u8], sources: &[Vec<u8>]) {
    let symbols = |all: &[Vec<u8>]| all.iter().map(|bytes| Symbol::from(&bytes[..])).collect::<Vec<_>>();
    let mut outputs = symbols(before);
    kernel.mul_add(&mut outputs, matrix, &symbols(sources).iter().collect::<Vec<_>>());

    let longest = before.iter().chain(sources).map(Vec::len).max().unwrap();
    for (row, output) in outputs.iter().enumerate() {
        let mut expected = before[row].clone();
        expected.resize(longest, 0);
        for (source, &coefficient) in sources.iter().zip(&matrix[row * sources.len()..]) {
            for (sum, &byte) in expected.iter_mut().zip(source) {
                *sum ^= reference_mul(byte, coefficient);
            }
        }
        assert_eq!(output, &Symbol::from(&expected[..]), "{kernel:?}, row {row}");
    }
}

fn bytes(rng: &mut Pcg64Mcg, len: usize) -> Vec<u8> {
    (0..len).map(|_| rng.random()).collect()
}

#[test]
fn every_coefficient_times_every_byte() {
    for kernel in Kernel::available() {
        for coefficient in 0..=255 {
            check(kernel, &[vec![]], &[coefficient], &[(0..=255).collect()]);
        }
    }
}

#[test]
fn every_length_to_past_one_mtu() {
    let rng = &mut Pcg64Mcg::seed_from_u64(1);
    for kernel in Kernel::available() {
        for len in 0..1600 {
            check(kernel, &[bytes(rng, len)], &bytes(rng, 1), &[bytes(rng, len)]);
        }
    }
}

#[test]
fn every_shape_with_mixed_lengths() {
    let rng = &mut Pcg64Mcg::seed_from_u64(2);
    for kernel in Kernel::available() {
        for (rows, columns) in (1..=9).flat_map(|rows| (0..=12).map(move |columns| (rows, columns))) {
            let mut some = |count| -> Vec<_> {
                (0..count)
                    .map(|_| {
                        let len = rng.random_range(0..1600);
                        bytes(rng, len)
                    })
                    .collect()
            };
            let before = some(rows);
            let sources = some(columns);
            check(kernel, &before, &bytes(rng, rows * columns), &sources);
        }
    }
}

#[test]
fn a_shortened_symbol_is_zero_beyond_its_end() {
    let mut symbol = Symbol::from(&[7; 100][..]);
    symbol.resize(3);
    symbol.resize(5);
    assert_eq!(symbol, Symbol::from(&[7, 7, 7, 0, 0][..]));
}

/// Without this, the tests above would pass on ARM with the portable kernel alone.
#[test]
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
fn neon_is_chosen_on_arm() {
    assert_eq!(Kernel::best().name(), "neon");
}
