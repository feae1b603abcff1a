//! Tells what became of the picture, and why. It only looks on: nothing here changes what is sent or delivered.
//!
//! Media carries no time of ours, but every agent packet does. So a receiver judges a frame once the next agent packet has
//! come, which takes a second at most. It tells its sender of each incident, and both ends then have the same history.

mod episodes;
mod link;
mod pause;

pub(crate) use episodes::{Episodes, Fate, Judged};
pub(crate) use link::{Departure, LinkWatch};
pub(crate) use pause::PauseFinder;
