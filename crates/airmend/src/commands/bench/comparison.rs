//! Reed-Solomon beside LDPC-Staircase, by the measures of Nafaa, Taleb and Murphy: speed and inefficiency.

use std::hint::black_box;

use airmend_gf::{Kernel, MAX_WINDOW};
use airmend_ldpc::{Code, Decoder};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg32;
use serde::Serialize;
use serde_json::json;

use super::codec;
use super::timing::{PACKET_BYTES, least_seconds, random_packets};
use crate::output::{percent, show, table};
use crate::row;

/// The media packets in a block. It gets half as many repair packets.
const BLOCKS: [usize; 6] = [8, 32, 128, 512, 2048, 8192];

/// Inefficiency is a mean over random orders of arrival, with about this many media packets in all.
const SAMPLE_PACKETS: usize = 100_000;

/// Speeds count the media's bits. Decoding starts from packets in random order, so a third of the media is missing.
#[derive(Serialize)]
struct Figures {
    encode_gbps: f64,
    decode_gbps: f64,
    /// The packets that decoding needs, over `k`.
    inefficiency: f64,
}

#[derive(Serialize)]
struct Comparison {
    k: usize,
    h: usize,
    reed_solomon: Figures,
    ldpc: Figures,
}

fn gigabits(packets: usize, seconds: f64) -> f64 {
    8e-9 * (packets * PACKET_BYTES) as f64 / seconds
}

fn random_order(packets: usize, seed: u32) -> Vec<usize> {
    let mut order: Vec<_> = (0..packets).collect();
    order.shuffle(&mut Pcg32::seed_from_u64(seed.into()));
    order
}

/// `needed` says how many packets of an order it takes to decode, and gets a seed besides.
fn inefficiency(
    k: usize,
    h: usize,
    needed: impl Fn(&[usize], u32) -> anyhow::Result<usize>,
) -> anyhow::Result<f64> {
    let trials = SAMPLE_PACKETS / k;
    let each = (1..=trials as u32).map(|seed| needed(&random_order(k + h, seed), seed));
    Ok(each.sum::<anyhow::Result<usize>>()? as f64 / (trials * k) as f64)
}

/// A block past the field's size is cut into several. Each needs no spare packet, but all must wait for the unluckiest.
fn reed_solomon(kernel: Kernel, k: usize, h: usize) -> anyhow::Result<Figures> {
    let parts = k.div_ceil(MAX_WINDOW);
    let timing = codec::measure(kernel, (k / parts, h / parts), k.div_ceil(3 * parts))?;
    let needed = |order: &[usize], _| {
        let mut lacking = vec![k / parts; parts];
        let last = order.iter().position(|packet| {
            lacking[packet % parts] = lacking[packet % parts].saturating_sub(1);
            lacking.iter().all(|&packets| packets == 0)
        });
        Ok(last.map_or(order.len(), |last| last + 1))
    };
    Ok(Figures {
        encode_gbps: gigabits(k / parts, 1e-6 * timing.encode_us),
        decode_gbps: gigabits(k / parts, 1e-6 * timing.decode_us),
        inefficiency: inefficiency(k, h, needed)?,
    })
}

/// Gives a decoder symbols in this order until it is done, and returns how many that took.
fn decode<'a>(
    code: &Code,
    order: &[usize],
    symbol: impl Fn(usize) -> &'a [u8],
    mut recover: impl FnMut(usize, &[u8]),
) -> usize {
    let mut decoder = Decoder::new(code);
    let last = order.iter().position(|&id| {
        decoder.add(id, symbol(id), &mut recover);
        decoder.is_complete()
    });
    last.map_or(order.len(), |last| last + 1)
}

fn ldpc(k: usize, h: usize) -> anyhow::Result<Figures> {
    let code = Code::new(k, h, 1)?;
    let mut symbols = random_packets(k)?;
    let encoding = least_seconds(|| _ = black_box(code.encode(black_box(&symbols))));
    symbols.extend(code.encode(&symbols));

    let order = random_order(k + h, 1);
    let decoding =
        least_seconds(|| _ = decode(&code, &order, |id| &symbols[id], |_, bytes| _ = black_box(bytes)));
    let mut is_right = true;
    decode(&code, &order, |id| &symbols[id], |id, bytes| is_right &= bytes == symbols[id]);
    anyhow::ensure!(is_right, "LDPC recovered wrong bytes; please report this");

    // Which packets it needs does not depend on their bytes.
    let needed = |order: &[usize], seed| Ok(decode(&Code::new(k, h, seed)?, order, |_| &[], |_, _| ()));
    Ok(Figures {
        encode_gbps: gigabits(k, encoding),
        decode_gbps: gigabits(k, decoding),
        inefficiency: inefficiency(k, h, needed)?,
    })
}

pub fn run(kernel: Kernel, json: bool) -> anyhow::Result<()> {
    let compare = |k| {
        Ok(Comparison { k, h: k / 2, reed_solomon: reed_solomon(kernel, k, k / 2)?, ldpc: ldpc(k, k / 2)? })
    };
    let blocks = BLOCKS.into_iter().map(compare).collect::<anyhow::Result<Vec<_>>>()?;

    let mut rows = vec![row!["k, h", "encode, Gbit/s", "decode, Gbit/s", "packets needed beyond k"]];
    for block in &blocks {
        let both = |of: fn(&Figures) -> String| format!("{} / {}", of(&block.reed_solomon), of(&block.ldpc));
        rows.push(row![
            format!("{}, {}", block.k, block.h),
            both(|code| format!("{:.1}", code.encode_gbps)),
            both(|code| format!("{:.1}", code.decode_gbps)),
            both(|code| percent(code.inefficiency - 1.0)),
        ]);
    }
    show(json, &json!({"kernel": kernel.name(), "blocks": blocks}), || {
        format!(
            "Reed-Solomon with the {kernel:?} kernel / LDPC-Staircase, on k packets of {PACKET_BYTES} bytes and h of repair.\n\
             Packets arrive in random order. Reed-Solomon cuts a block into parts of {MAX_WINDOW}.\n\n{}",
            table(&rows)
        )
    })
}
