//! The published schemes, each as its paper gives it. `docs/papers.md` compares their claims with our results.

pub(super) mod acfec;
pub(super) mod afec;
pub(super) mod blocks;
pub(super) mod cer;
pub(super) mod cl;
pub(super) mod ered;
pub(super) mod feng;
pub(super) mod harun;
pub(super) mod nafaa;
pub(super) mod red;
pub(super) mod sfec;
pub(super) mod shih;
