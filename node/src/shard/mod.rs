//! What a shard's leader does.

pub mod blocks;
pub mod census;
pub mod jobs;
pub mod leader;
pub mod leases;
pub mod pause;
pub mod report;
pub mod requests;
pub mod running;
pub mod service;
pub mod small_files;
pub mod snapshots;
pub mod suspend;
