//! Agents that work on the flows that cross a network interface. They need Linux.
//!
//! The flow tables are in `airmend_core::flows`. Here is what belongs to the host: the user's rules, the tap, the
//! queue and the injector.

mod diverter;
mod encoders;
mod host;
mod ports;
mod programs;
mod protect;
mod repair;

pub(crate) use protect::ProtectInterface;
pub(crate) use repair::RepairInterface;
