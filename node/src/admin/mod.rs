//! What a node does for an operator: reports, backups, recovery and `fsck`'s repairs.

pub mod backup;
pub mod facts;
pub mod fsck;
pub mod recovery;
pub mod report;
