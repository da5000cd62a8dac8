//! What the leader of the cluster map does.

pub mod credentials;
pub mod heat_clock;
pub mod leader;
pub mod members;
pub mod planning;
pub mod running;
pub mod shifting;
pub mod upgrade;
