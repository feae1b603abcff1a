//! Both agents together, on the virtual clock.

mod access_point;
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
mod ns3;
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
