//! The one hot loop, `outputs += matrix × sources`, for each instruction set.

mod backend;
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")))]
mod lanes;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
#[cfg(all(target_arch = "arm", target_os = "linux"))]
mod neon32;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use core::{fmt, slice};

use self::backend::Backend;
use crate::symbol::{BLOCK, Symbol};

/// All that are built for this architecture, fastest first.
static BACKENDS: &[&[Backend]] = &[
    #[cfg(target_arch = "x86_64")]
    &x86::BACKENDS,
    #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
    slice::from_ref(&neon::BACKEND),
    #[cfg(all(target_arch = "arm", target_os = "linux"))]
    slice::from_ref(&neon32::BACKEND),
    slice::from_ref(&portable::BACKEND),
];

/// An implementation of the arithmetic. Holding one proves that this processor can run it.
#[derive(Clone, Copy)]
pub struct Kernel(&'static Backend);

impl Kernel {
    /// The kernels that this processor can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        BACKENDS.iter().copied().flatten().filter(|backend| (backend.supported)()).map(Self)
    }

    /// The fastest kernel that this processor can run.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(&portable::BACKEND))
    }

    /// Its instruction set, such as `avx2`.
    pub fn name(self) -> &'static str {
        self.0.name
    }

    /// Adds `matrix × sources` to `outputs`, which all grow to the length of the longest symbol.
    ///
    /// # Panics
    /// Unless `matrix` has one row of `sources.len()` coefficients for each output.
    #[inline]
    pub fn mul_add(self, outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol]) {
        self.apply(outputs, matrix, sources, true);
    }

    /// Sets `outputs` to `matrix × sources`.
    pub(crate) fn multiply(self, outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol]) {
        self.apply(outputs, matrix, sources, false);
    }

    #[inline(always)]
    fn apply(self, outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol], adds: bool) {
        assert_eq!(matrix.len(), outputs.len() * sources.len(), "the matrix does not fit");
        let kept = if adds { outputs.iter().map(Symbol::len).max().unwrap_or(0) } else { 0 };
        let longest = sources.iter().map(|source| source.len()).fold(kept, usize::max);
        for output in outputs.iter_mut() {
            output.resize(longest);
        }
        // SAFETY: a `Kernel` is only made from a backend whose processor check passed.
        unsafe {
            match longest {
                _ if matrix.is_empty() => {}
                1..=BLOCK if adds => (self.0.mul_add_short)(outputs, matrix, sources),
                _ => (self.0.mul_add)(outputs, matrix, sources, adds),
            }
        }
    }

    /// Adds `Σ coefficients[i] × sources[i]` to one output.
    pub(crate) fn dot_add(self, output: &mut Symbol, coefficients: &[u8], sources: &[&Symbol]) {
        self.mul_add(slice::from_mut(output), coefficients, sources);
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
