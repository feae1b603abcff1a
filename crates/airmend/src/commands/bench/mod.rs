//! `bench`: how fast this host codes, and the bit rate that it could protect.

mod codec;
#[cfg(feature = "sim")]
mod comparison;
mod timing;

use std::hint::black_box;
use std::net::UdpSocket;
use std::time::Duration;

use airmend_core::{SenderConfig, SenderInput, Time};
use airmend_gf::Kernel;
use anyhow::Context;
use clap::Args;
use serde_json::json;

use self::timing::{PACKET_BYTES, least_seconds};
use crate::output::{show, table};
use crate::row;
use crate::usage::Usage;

#[derive(Args, Debug)]
pub struct BenchOptions {
    /// The instruction set to use, such as avx2 or portable [default: the fastest]
    #[arg(long, value_name = "NAME")]
    kernel: Option<String>,

    /// With ldpc, compare that code with ours by block size
    #[cfg(feature = "sim")]
    #[arg(long, value_name = "NAME", default_value = "rs")]
    code: crate::options::Code,
}

/// A relay's work for one media packet: reading it, sending it on, and making and sending the repair for 5% loss.
fn seconds_to_protect() -> anyhow::Result<f64> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.connect(socket.local_addr()?)?;
    socket.set_nonblocking(true)?;
    let mut config = SenderConfig::default();
    config.assume_loss = Some(0.05);
    let mut sender = config.build(1)?;
    let mut now = Time::ZERO;
    let mut sequence = 0u16;
    // RTP version 2, with payload type 96.
    let mut media = [0x80; PACKET_BYTES];
    media[1] = 96;
    let mut buffer = [0; 2048];
    let mut pass = |bytes: &[u8]| _ = black_box(socket.send(bytes).and_then(|_| socket.recv(&mut buffer)));
    Ok(least_seconds(|| {
        now += Duration::from_micros(100);
        sequence = sequence.wrapping_add(1);
        media[2..4].copy_from_slice(&sequence.to_be_bytes());
        pass(&media);
        sender.handle(now, SenderInput::Media(media[..].into()));
        while let Some(transmit) = sender.poll_transmit(now) {
            pass(transmit.datagram.bytes);
        }
    }))
}

pub fn run(options: &BenchOptions, json: bool) -> anyhow::Result<()> {
    let names = || Kernel::available().map(Kernel::name).collect::<Vec<_>>().join(", ");
    let kernel =
        Kernel::available().find(|kernel| options.kernel.as_ref().is_none_or(|name| name == kernel.name()));
    let kernel =
        kernel.ok_or_else(|| Usage(format!("--kernel must be one that this processor has: {}", names())))?;
    #[cfg(feature = "sim")]
    if options.code == crate::options::Code::Ldpc {
        return comparison::run(kernel, json);
    }
    let timings = codec::SHAPES
        .into_iter()
        .map(|(k, h)| codec::measure(kernel, (k, h), h))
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
            "The {kernel:?} kernel, on blocks of k packets of {PACKET_BYTES} bytes. Decoding recovers h of them.\n\n{}\n\
             One core could protect about {megabits:.0} Mbit/s against 5% loss, counting system calls on loopback.\n",
            table(&rows)
        )
    })
}
