//! The agents on links that queue, stall, dip and drop out: `bench/field.py` on the virtual clock.

mod camera;
mod encoder;
mod estimate;
mod explore;
mod features;
mod harness;
mod link_text;
mod links;
mod multicast;
mod no_harm;
mod paths;
mod population;
mod shedding;
mod troubles;
mod waiting;
