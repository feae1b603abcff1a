//! The agents' snapshot, shown one way to people and another to scripts.

pub mod control;
mod history;
mod metrics;
mod page;
mod text;
pub mod web;

pub use text::Text;
