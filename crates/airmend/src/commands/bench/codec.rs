//! Times the erasure code through the calls that the agents make.

use std::hint::black_box;

use airmend_gf::{Decoder, Kernel, Symbol, Term, coefficient, encode};
use serde::Serialize;

use super::timing::{least_seconds, random_packets};

/// Media and repair packets in a block.
pub const SHAPES: [(usize, usize); 4] = [(8, 3), (8, 8), (20, 10), (64, 16)];

#[derive(Serialize)]
pub struct Timing {
    pub k: usize,
    pub h: usize,
    pub encode_us: f64,
    pub decode_us: f64,
}

/// Decoding recovers `lost` media packets, which must be no more than `h`.
pub fn measure(kernel: Kernel, (k, h): (usize, usize), lost: usize) -> anyhow::Result<Timing> {
    let sources: Vec<_> = random_packets(k)?.iter().map(|packet| Symbol::from(&packet[..])).collect();
    let mut repairs = vec![Symbol::new(); h];
    let encoding = least_seconds(|| encode(kernel, 0, (0..=u8::MAX).zip(black_box(&sources)), &mut repairs));

    let mut decoder = Decoder::new(kernel);
    let mut recovered = vec![Symbol::new(); lost];
    let mut next = Symbol::new();
    let decoding = least_seconds(|| {
        for (row, repair) in (0..=u8::MAX).zip(black_box(&repairs[..lost])) {
            let term = |(column, source)| Term {
                number: column as u64,
                coefficient: coefficient(row, column as u8),
                known: (column >= lost).then_some(source),
            };
            decoder.add_repair(sources.iter().enumerate().map(term), repair.as_bytes());
            while let Some(number) = decoder.pop_solved(&mut next) {
                std::mem::swap(&mut recovered[number as usize], &mut next);
            }
        }
    });
    anyhow::ensure!(
        recovered == sources[..lost],
        "the {kernel:?} kernel recovered wrong bytes; please report this"
    );
    Ok(Timing { k, h, encode_us: 1e6 * encoding, decode_us: 1e6 * decoding })
}
