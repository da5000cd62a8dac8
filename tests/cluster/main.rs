//! rdfs as its users meet it: real node processes and real mounts on this machine.

#[path = "../harness/mod.rs"]
mod harness;

mod bad_input;
mod cases;
mod conformance;
mod damage;
mod durability;
mod full;
mod gears;
mod membership;
mod mounting;
mod partitioning;
mod repair;
mod requests;
mod scrub;
mod space;
mod tools;
mod waiting;
