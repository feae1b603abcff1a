//! The erasure codes that `bench` and `sim` can choose.

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Code {
    /// Reed-Solomon, which the agents use
    Rs,
    /// LDPC-Staircase (RFC 5170)
    Ldpc,
}
