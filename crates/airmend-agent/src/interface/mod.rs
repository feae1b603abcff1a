//! Agents that work on the flows that cross a network interface. They need Linux.
//!
//! The flow tables are in `airmend_core::flows`. Here is what belongs to the host: the user's rules, the tap, the
//! queue and the firewall.

mod backlog;
mod diverter;
mod encoders;
mod host;
mod overload;
mod parked;
mod ports;
mod programs;
mod protect;
mod reassembly;
mod repair;
mod rule_keeper;
mod sender_host;
mod sight;
mod survey;

pub(crate) use protect::ProtectInterface;
pub(crate) use repair::RepairInterface;
