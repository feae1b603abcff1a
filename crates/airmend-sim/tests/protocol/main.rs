//! Both agents together, on the virtual clock.

mod auto;
mod blocks;
mod congestion;
mod contents;
mod economy;
mod encryption;
mod harness;
mod interface;
mod keys;
mod lifetime;
mod odd_packets;
mod operator;
mod order;
mod parity;
mod paths;
mod policies;
mod priority;
mod properties;
mod rtcp;
mod shedding;
mod soak;
mod start;
mod wlan;
