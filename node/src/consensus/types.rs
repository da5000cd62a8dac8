//! The one configuration of `openraft`. It is not generic, so that the library is compiled once.

use std::any::Any;
use std::fmt;

use bytes::Bytes;
use openraft::impls::leader_id_std;
use openraft::type_config::alias;

use super::machine::StateMachine;

/// An encoded `Machine::Command`.
#[derive(Clone)]
pub struct Command(pub Bytes);

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

/// Commands hold file contents, which must stay out of the node's log.
impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A `Machine::Outcome`, or `()` for an entry that is not a command.
pub type Outcome = Box<dyn Any + Send + Sync>;

openraft::declare_raft_types!(
    pub Types:
        D = Command,
        R = Outcome,
        // The number in a `DiskId`.
        NodeId = u64,
        Node = (),
        // The default allows several leaders in a term. With this, a term has at most one.
        LeaderId = leader_id_std::LeaderId<u64, u64>,
);

pub type Raft = openraft::Raft<Types, StateMachine>;
pub type Metrics = openraft::RaftMetrics<Types>;
pub type RaftEntry = alias::EntryOf<Types>;
pub type RaftLogId = alias::LogIdOf<Types>;
pub type RaftVote = alias::VoteOf<Types>;
pub type RaftMembership = openraft::Membership<u64, ()>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;
