//! rdfs as its users meet it: real node processes and real mounts on this machine.

#[path = "../harness/mod.rs"]
mod harness;

mod conformance;
