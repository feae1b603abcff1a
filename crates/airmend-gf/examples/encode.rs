//! `encode KERNEL BLOCKS` makes 4 repair symbols for each block of 16 packets, and prints the bytes that it multiplied.
//!
//! `bench/instructions.sh` counts the instructions that this takes.

use std::hint::black_box;
use std::process::ExitCode;

use airmend_gf::{Kernel, Symbol, encode};

const SOURCES: usize = 16;
const REPAIRS: usize = 4;
const PACKET_BYTES: usize = 1280;

fn main() -> ExitCode {
    let mut arguments = std::env::args().skip(1);
    let kernel = arguments.next().and_then(|name| Kernel::available().find(|kernel| kernel.name() == name));
    let blocks = arguments.next().and_then(|count| count.parse::<usize>().ok());
    let (Some(kernel), Some(blocks)) = (kernel, blocks) else {
        let kernels: Vec<_> = Kernel::available().map(Kernel::name).collect();
        eprintln!("usage: encode KERNEL BLOCKS; this processor has: {}", kernels.join(" "));
        return ExitCode::FAILURE;
    };
    let sources: [_; SOURCES] = std::array::from_fn(|index| Symbol::from(&[index as u8; PACKET_BYTES][..]));
    let mut repairs = [const { Symbol::new() }; REPAIRS];
    for _ in 0..blocks {
        encode(kernel, 0, (0..).zip(&sources), black_box(&mut repairs));
    }
    println!("{}", blocks * SOURCES * REPAIRS * PACKET_BYTES);
    ExitCode::SUCCESS
}
