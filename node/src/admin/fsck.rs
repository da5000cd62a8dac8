//! Fixes what `fsck` finds wrong between shards. A fix runs as a transaction with one participant,
//! so it takes the same steps, checks and recalls as any operation on names.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rdfs_common::ids::{Ino, MountId};
use rdfs_common::inode::Kind;
use rdfs_common::wire::admin::Mend;
use rdfs_common::wire::{FsError, NewInode, Operation, Placing, Refusal};

use crate::namespace::fat_btree::Surgery;
use crate::namespace::{Birthplace, Planned, Step, TransactionId, query, steps_of};
use crate::peer_wire::{Finish, Prepare};
use crate::shard::jobs::resuming::FSCK_COORDINATOR;
use crate::shard::requests::transactions::Transactions;

/// How long the record of a finished fix is kept. More than two leaders' clocks differ by.
const MEMORY: Duration = Duration::from_secs(24 * 60 * 60);

/// The steps of an operation that change the directory or make an inode, and no others.
fn directory_steps(operation: Operation) -> Vec<Step> {
    let birthplace = Birthplace {
        shard: operation.shard(),
        placing: Placing::Here,
    };
    let mut steps = steps_of(&Planned {
        done: None,
        operation,
        birthplace,
        refusal: None,
        offloads: Vec::new(),
    });
    steps.retain(|step| matches!(step, Step::SetEntry { .. } | Step::Make { .. }));
    steps
}

/// With the inode whose version must still be the one that `fsck` saw.
fn plan(mend: Mend) -> (Vec<Step>, Option<(Ino, u64)>) {
    match mend {
        Mend::MakeDirectory { directory, name } => {
            let inode = NewInode::roots_directory(0o700);
            (
                directory_steps(Operation::Create {
                    directory,
                    name: Some(name),
                    inode,
                }),
                None,
            )
        }
        Mend::AddEntry {
            directory,
            name,
            entry: target,
        } => (
            directory_steps(Operation::Link {
                directory,
                name,
                target,
            }),
            None,
        ),
        Mend::RemoveEntry {
            directory,
            name,
            entry: target,
        } => (
            directory_steps(Operation::Remove {
                directory,
                name,
                target,
            }),
            None,
        ),
        Mend::SetParent {
            entry,
            version,
            parent,
        } => {
            let step = Step::MoveName {
                target: entry,
                directory: parent,
            };
            (vec![step], Some((entry.ino, version)))
        }
        Mend::Uproot { part } => (
            vec![Step::Reshape {
                part,
                surgery: Surgery::Uproot,
            }],
            None,
        ),
        Mend::Discard { part, version } => (
            vec![Step::Reshape {
                part,
                surgery: Surgery::Discard,
            }],
            Some((part, version)),
        ),
        Mend::RaiseLinks { entry, version } => {
            (vec![Step::AddName(entry)], Some((entry.ino, version)))
        }
        Mend::LowerLinks { entry, version } => {
            (vec![Step::DropName(entry)], Some((entry.ino, version)))
        }
    }
}

pub async fn fix(transactions: &Transactions, mend: Mend) -> Result<(), Refusal> {
    let leader = transactions.leader();
    let lowers = matches!(mend, Mend::LowerLinks { .. });
    let (steps, expected) = plan(mend);
    let now = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let id = TransactionId {
        coordinator: FSCK_COORDINATOR,
        number: now.as_nanos() as u64,
    };
    let floor = now.saturating_sub(MEMORY).as_nanos() as u64;
    let made = transactions
        .prepare(Prepare {
            id,
            floor,
            mount: MountId(0),
            steps,
        })
        .await??;
    // The inode is reserved by now, so what is seen here stays true until the commit.
    let commit = match expected {
        Some((ino, version)) => leader
            .read(|view| query::inode_as_is(view, ino))?
            .is_some_and(|inode| {
                let attr = inode.attr;
                // No fix ever takes an inode's last link, and with it the data.
                attr.version == version
                    && !(lowers && (attr.nlink < 2 || attr.kind == Kind::Directory))
            }),
        None => true,
    };
    let made = made.map(|attr| attr.ino);
    transactions.finish(Finish { id, commit, made }).await?;
    commit.then_some(()).ok_or(FsError::Changed.into())
}
