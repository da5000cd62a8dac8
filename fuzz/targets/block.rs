#![no_main]

#[path = "../harness.rs"]
mod harness;

harness::fuzz!(checks::Block);
