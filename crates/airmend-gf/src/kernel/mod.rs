//! The one hot loop, `outputs += matrix × sources`, for each instruction set.

mod lanes;
mod portable;
#[cfg(target_arch = "x86_64")]
mod x86;

use core::fmt;

use crate::Symbol;

/// Needs its instruction set. All outputs have one length, which no source exceeds.
type MulAdd = unsafe fn(&mut [Symbol], &[u8], &[&Symbol]);

struct Backend {
    name: &'static str,
    supported: fn() -> bool,
    mul_add: MulAdd,
}

/// An implementation of the arithmetic. Holding one proves that this processor can run it.
#[derive(Clone, Copy)]
pub struct Kernel(&'static Backend);

impl Kernel {
    /// The kernels that this processor can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = &x86::BACKENDS[..];
        #[cfg(not(target_arch = "x86_64"))]
        let vector: &[Backend] = &[];
        vector.iter().chain([&portable::BACKEND]).filter(|backend| (backend.supported)()).map(Self)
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
    pub fn mul_add(self, outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol]) {
        assert_eq!(matrix.len(), outputs.len() * sources.len(), "the matrix does not fit");
        let lengths = outputs.iter().map(Symbol::len).chain(sources.iter().map(|source| source.len()));
        let longest = lengths.max().unwrap_or(0);
        outputs.iter_mut().for_each(|output| output.resize(longest));
        if !matrix.is_empty() {
            // SAFETY: a `Kernel` is only made from a backend whose processor check passed.
            unsafe { (self.0.mul_add)(outputs, matrix, sources) }
        }
    }

    /// Adds `Σ coefficients[i] × sources[i]` to one output.
    pub(crate) fn dot_add(self, output: &mut Symbol, coefficients: &[u8], sources: &[&Symbol]) {
        self.mul_add(core::slice::from_mut(output), coefficients, sources);
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}
