//! The fault suite: real nodes and mounts in network namespaces, seeded faults, and a checker that
//! compares what programs saw with what they were promised.

#[path = "../harness/mod.rs"]
mod harness;

mod checker;
mod faults;
mod history;
mod load;
mod nemesis;
mod rig;
mod upheavals;

mod crashes;
mod failover;
mod runs;
mod sabotage;
mod splitting;
mod tiering;
mod upgrade;
