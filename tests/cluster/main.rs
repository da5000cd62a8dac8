//! rdfs as its users meet it: real node processes and real mounts on this machine.

#[path = "../harness/mod.rs"]
mod harness;

mod backup;
mod bad_input;
mod cases;
mod clocks;
mod conformance;
mod copies;
mod credentials;
mod damage;
mod deployment;
mod durability;
mod formats;
mod full;
mod gears;
mod history;
mod membership;
mod monitoring;
mod mounting;
mod partitioning;
mod pieces;
mod repair;
mod replacing;
mod requests;
mod restarts;
mod scrub;
mod sessions;
mod slow_disks;
mod space;
mod spread;
mod strays;
mod tiers;
mod tools;
mod undo;
mod unmounting;
mod upgrading;
mod waiting;
mod write_behind;
