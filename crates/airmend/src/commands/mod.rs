//! What each command does.

pub mod bench;
pub mod configured;
#[cfg(feature = "sim")]
pub mod demo;
pub mod doctor;
#[cfg(feature = "sim")]
pub mod inspect;
pub mod keygen;
#[cfg(feature = "sim")]
pub mod link;
#[cfg(feature = "sim")]
pub mod manual;
pub mod plan;
pub mod probe;
pub mod serve;
#[cfg(feature = "sim")]
pub mod sim;
pub mod status;
mod supervised;
