//! `bench`: how fast this host codes, and the bit rate that it could protect.

mod codec;

use std::hint::black_box;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use airmend_core::{Config, Sender, Time};
use airmend_gf::Kernel;
use anyhow::Context;
use clap::Args;
use serde_json::json;

use crate::output::{show, table};
use crate::row;
use crate::usage::Usage;

const PACKET_BYTES: usize = 1200;

#[derive(Args, Debug)]
pub struct BenchOptions {
    /// The instruction set to use, such as avx2 or portable [default: the fastest]
    #[arg(long, value_name = "NAME")]
    kernel: Option<String>,
}

/// The time for one call, in the best of many short batches, since other work can only slow a batch down.
fn least_seconds(mut work: impl FnMut()) -> f64 {
    let mut batch = |calls: u32| {
        let start = Instant::now();
        (0..calls).for_each(|_| work());
        start.elapsed()
    };
    let calls =
        (0..24).map(|power| 1 << power).find(|&calls| batch(calls) > Duration::from_millis(1)).unwrap_or(1);
    (0..60).map(|_| batch(calls)).min().unwrap_or_default().as_secs_f64() / f64::from(calls)
}

/// A relay's work for one source: reading it, sending it on, and making and sending the repair for 5% loss.
fn seconds_to_protect() -> anyhow::Result<f64> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.connect(socket.local_addr()?)?;
    socket.set_nonblocking(true)?;
    let mut config = Config::default();
    config.assume_loss = Some(0.05);
    let (mut sender, mut now, mut sequence) = (Sender::new(config, 1)?, Time::ZERO, 0u16);
    let (mut source, mut buffer) = ([0x80; PACKET_BYTES], [0; 2048]);
    let mut pass = |bytes: &[u8]| _ = black_box(socket.send(bytes).and_then(|_| socket.recv(&mut buffer)));
    Ok(least_seconds(|| {
        (now, sequence) = (now + Duration::from_micros(100), sequence.wrapping_add(1));
        source[1..4].copy_from_slice(&[96, (sequence >> 8) as u8, sequence as u8]);
        pass(&source);
        sender.on_source(now, source[..].into());
        sender.poll(now, |packet| pass(packet.bytes));
    }))
}

pub fn run(options: &BenchOptions, json: bool) -> anyhow::Result<()> {
    let names = || Kernel::available().map(Kernel::name).collect::<Vec<_>>().join(", ");
    let kernel =
        Kernel::available().find(|kernel| options.kernel.as_ref().is_none_or(|name| name == kernel.name()));
    let kernel =
        kernel.ok_or_else(|| Usage(format!("--kernel must be one that this processor has: {}", names())))?;
    let timings = codec::SHAPES
        .into_iter()
        .map(|shape| codec::measure(kernel, shape))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let megabits = 8e-6 * PACKET_BYTES as f64 / seconds_to_protect().context("cannot use loopback")?;

    let mut rows = vec![row!["k, h", "encode, µs", "decode, µs", "encode, Gbit/s"]];
    for timing in &timings {
        let gigabits = 8e-3 * (timing.k * PACKET_BYTES) as f64 / timing.encode_us;
        let [encode, decode, gigabits] =
            [timing.encode_us, timing.decode_us, gigabits].map(|figure| format!("{figure:.2}"));
        rows.push(row![format!("{}, {}", timing.k, timing.h), encode, decode, gigabits]);
    }
    show(json, &json!({"kernel": kernel.name(), "codec": timings, "protect_mbps": megabits}), || {
        format!(
            "The {kernel:?} kernel, on blocks of k packets of {PACKET_BYTES} bytes. Decoding rebuilds h of them.\n\n{}\n\
             One core could protect about {megabits:.0} Mbit/s against 5% loss, counting system calls on loopback.\n",
            table(&rows)
        )
    })
}
