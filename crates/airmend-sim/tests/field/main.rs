//! The agents on links that queue, stall, dip and drop out: `bench/field.py` on the virtual clock.

mod camera;
mod explore;
mod harness;
mod link_text;
mod troubles;
