//! The real binary on real sockets, with programs that we did not write at both ends.
#![cfg(feature = "sim")]

mod classifier;
mod commands;
mod encoder;
mod encryption;
mod faults;
mod foreign;
mod harness;
mod history;
mod hosts;
mod interception;
mod live_video;
mod needs;
mod one_agent;
mod operations;
mod packages;
mod paths;
mod probe;
mod recipes;
mod relays;
mod release;
mod scarcity;
mod shedding;
mod sim;
mod site;
mod srt;
mod standard;
mod standard_feedback;
mod stored_files;
mod troubles;
