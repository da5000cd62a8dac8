//! Operations that a leader does by itself. They cannot go in a mount's session, whose batches
//! are the mount's to number, so each gets a short session of its own.

use rdfs_common::ids::MountId;
use rdfs_common::wire::{Caller, FsError, Operation, Refusal, Session};
use tokio::sync::{Mutex, RwLock};

use super::leases::Author;
use super::tenure::{DEPOSED, Tenure};
use crate::namespace::{Answer, Applied, Command, Planned, query, touched_by};

/// No mount may use this id.
pub const OWN_MOUNT: MountId = MountId(0);

#[derive(Default)]
pub struct OwnSession {
    in_use: Mutex<()>,
    /// Shared while a mount's change of a size is logged, and held alone for a step of a truncation.
    pub resizing: RwLock<()>,
}

impl OwnSession {
    /// Fails with `NoSpace` if the shard has no session to spare, and as busy on a claimed inode.
    pub async fn run(
        &self,
        tenure: &Tenure,
        operation: impl FnOnce(Session) -> Operation,
    ) -> Result<Result<(), FsError>, Refusal> {
        let _in_use = self.in_use.lock().await;
        let open = Command::OpenSession { mount: OWN_MOUNT };
        let Applied::Session(Some(session)) = tenure.commit(open).await? else {
            return Ok(Err(FsError::NoSpace));
        };
        let planned = Planned::plain(tenure.shard, operation(session));
        let (touched, session) = (touched_by(&planned, tenure.shard), session.id);
        let batch = Command::Batch {
            caller: Caller {
                mount: OWN_MOUNT,
                session,
            },
            // Higher than any before it, even if an earlier session has failed to end.
            number: tenure.read(|view| query::last_batch(view, session))? + 1,
            operations: vec![planned],
        };
        let applied = tenure.change(Author::Cluster, &touched, batch).await?;
        tenure.commit(Command::EndSession { session }).await?;
        match applied {
            Applied::Answer(Answer::Ready(outcomes)) => Ok(outcomes
                .into_iter()
                .try_for_each(|outcome| outcome.map(drop))),
            _ => Err(DEPOSED),
        }
    }
}
