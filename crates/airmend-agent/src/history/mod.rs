//! An agent's memory of its flows: their last thousand events, and an hour of figures.

mod failover;
mod happening;
mod journal;
#[cfg(test)]
mod tests;
mod trend;

pub(crate) use failover::FailoverWatch;
pub(crate) use happening::Happening;
pub(crate) use journal::Journal;
pub(crate) use trend::Trend;
