//! Times the erasure code through the calls that the agents make.

use std::hint::black_box;

use airmend_gf::{Decoder, Kernel, Symbol, Term, coefficient, encode};
use serde::Serialize;

use super::timing::{PACKET_BYTES, least_seconds};

/// Media and repair packets in a block.
pub const SHAPES: [(usize, usize); 4] = [(8, 3), (8, 8), (20, 10), (64, 16)];

#[derive(Serialize)]
pub struct Timing {
    pub k: usize,
    pub h: usize,
    pub encode_us: f64,
    /// With `h` media packets lost.
    pub decode_us: f64,
}

pub fn measure(kernel: Kernel, (k, h): (usize, usize)) -> anyhow::Result<Timing> {
    let mut bytes = vec![0; k * PACKET_BYTES];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("no random numbers: {error}"))?;
    let sources: Vec<Symbol> = bytes.chunks(PACKET_BYTES).map(Symbol::from).collect();
    let mut repairs = vec![Symbol::new(); h];
    let encoding = least_seconds(|| encode(kernel, 0, (0..=u8::MAX).zip(black_box(&sources)), &mut repairs));

    let mut decoder = Decoder::new(kernel);
    let mut recovered = vec![Symbol::new(); h];
    let mut next = Symbol::new();
    let decoding = least_seconds(|| {
        for (row, repair) in (0..=u8::MAX).zip(black_box(&repairs)) {
            let term = |(column, source)| Term {
                number: column as u64,
                coefficient: coefficient(row, column as u8),
                known: (column >= h).then_some(source),
            };
            decoder.add_repair(sources.iter().enumerate().map(term), repair.as_bytes());
            while let Some(number) = decoder.pop_solved(&mut next) {
                std::mem::swap(&mut recovered[number as usize], &mut next);
            }
        }
    });
    anyhow::ensure!(
        recovered == sources[..h],
        "the {kernel:?} kernel recovered wrong bytes; please report this"
    );
    Ok(Timing { k, h, encode_us: 1e6 * encoding, decode_us: 1e6 * decoding })
}
