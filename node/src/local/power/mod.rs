//! Real power control.

mod command;
pub mod sleeping;
pub mod waking;
