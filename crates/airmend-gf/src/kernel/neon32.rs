//! The kernel for 32-bit ARM with NEON: two nibble look-ups for each product.
//!
//! It is assembly because stable Rust has no NEON intrinsics for this architecture. Some of its processors lack NEON, so
//! the rest of the program must not use it.

use core::arch::asm;

use super::backend::Backend;
use crate::field::NIBBLE_PRODUCTS;
use crate::symbol::{Block, Symbol};

/// From Linux's `arch/arm/include/uapi/asm/hwcap.h`.
const HWCAP_NEON: libc::c_ulong = 1 << 12;

pub(super) static BACKEND: Backend = Backend { name: "neon", supported, mul_add, mul_add_short };

fn supported() -> bool {
    // SAFETY: it only reads what the kernel gave the process at its start.
    unsafe { libc::getauxval(libc::AT_HWCAP) & HWCAP_NEON != 0 }
}

unsafe fn mul_add(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol], adds: bool) {
    for (output, row) in outputs.iter_mut().zip(matrix.chunks(sources.len())) {
        if !adds {
            output.as_bytes_mut().fill(0);
        }
        for (source, &coefficient) in sources.iter().zip(row) {
            // SAFETY: the caller vouches for the instructions.
            unsafe { add_product(output.blocks_mut(), coefficient, source.blocks()) };
        }
    }
}

unsafe fn mul_add_short(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol]) {
    // SAFETY: the caller vouches for the instructions.
    unsafe { mul_add(outputs, matrix, sources, true) }
}

/// Adds `coefficient × source` to `output`, as far as both reach.
///
/// # Safety
/// The processor must have NEON.
unsafe fn add_product(output: &mut [Block], coefficient: u8, source: &[Block]) {
    let bytes = size_of_val(output).min(size_of_val(source));
    if bytes == 0 {
        return;
    }
    // SAFETY: each turn of the loop takes 32 bytes, and `bytes` is a multiple of that within both slices. Blocks have the
    // alignment that the loads state. The C ABI lets a call overwrite all the NEON registers that are used.
    unsafe {
        asm!(
            ".fpu neon",
            // q0 holds the products of the low nibbles, q1 those of the high ones, and q2 a nibble's mask.
            "vld1.8 {{d0-d3}}, [r3]",
            "vmov.i8 q2, #0x0f",
            "2:",
            "vld1.8 {{d16-d19}}, [r1:256]!",
            "vld1.8 {{d24-d27}}, [r0:256]",
            "vshr.u8 q10, q8, #4",
            "vshr.u8 q11, q9, #4",
            "vand q8, q8, q2",
            "vand q9, q9, q2",
            "vtbl.8 d20, {{d2, d3}}, d20",
            "vtbl.8 d21, {{d2, d3}}, d21",
            "vtbl.8 d22, {{d2, d3}}, d22",
            "vtbl.8 d23, {{d2, d3}}, d23",
            "vtbl.8 d16, {{d0, d1}}, d16",
            "vtbl.8 d17, {{d0, d1}}, d17",
            "vtbl.8 d18, {{d0, d1}}, d18",
            "vtbl.8 d19, {{d0, d1}}, d19",
            "veor q12, q12, q10",
            "veor q13, q13, q11",
            "veor q12, q12, q8",
            "veor q13, q13, q9",
            "subs r2, r2, #32",
            "vst1.8 {{d24-d27}}, [r0:256]!",
            "bne 2b",
            inout("r0") output.as_mut_ptr() => _,
            inout("r1") source.as_ptr() => _,
            inout("r2") bytes => _,
            in("r3") NIBBLE_PRODUCTS[usize::from(coefficient)].as_ptr(),
            clobber_abi("C"),
            options(nostack),
        );
    }
}
