//! Which credential each mount's session answers to, and how many sessions one may have.

use std::collections::HashMap;

use rdfs_common::identity::{Peer, Role};
use rdfs_common::ids::{MountId, SessionId};
use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::sessions::MAX_SESSIONS;
use super::{Answer, keys, query};
use crate::table::{TableError, View};

pub const MAX_SESSIONS_PER_OWNER: usize = MAX_SESSIONS - 256;
pub const MAX_READ_ONLY_SESSIONS: usize = MAX_SESSIONS - 1024;

/// What a credential keeps when it is renewed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    role: Role,
    name: String,
}

impl Owner {
    pub fn of(Peer { role, name, .. }: &Peer) -> Self {
        Self {
            role: *role,
            name: name.clone(),
        }
    }

    pub fn is(&self, peer: &Peer) -> bool {
        self.role == peer.role && self.name == peer.name
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    fn is_read_only(&self) -> bool {
        self.role == Role::ReadOnlyMount
    }
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Crowded {
    #[error("this credential has {MAX_SESSIONS_PER_OWNER} mounts: issue another for the rest")]
    Owner,
    #[error("it has {MAX_READ_ONLY_SESSIONS} read-only mounts, and keeps the rest for writers")]
    ReadOnly,
}

/// Whether `owner` may have one more mount, beside these and `unknown` ones that could be its own.
pub fn check_room(
    owners: &HashMap<MountId, Owner>,
    unknown: usize,
    owner: &Owner,
) -> Result<(), Crowded> {
    if unknown + owners.values().filter(|other| *other == owner).count() >= MAX_SESSIONS_PER_OWNER {
        return Err(Crowded::Owner);
    }
    let read_only = owners.values().filter(|other| other.is_read_only());
    if owner.is_read_only() && unknown + read_only.count() >= MAX_READ_ONLY_SESSIONS {
        return Err(Crowded::ReadOnly);
    }
    Ok(())
}

/// `None` for a session that was opened at level 1, until a leader has heard from its mount.
pub fn stored(view: &dyn View, session: SessionId) -> Result<Option<Owner>, TableError> {
    keys::owner(session).get(view)
}

/// Whether the shard's records show that the session has done more than take locks.
pub fn shows_writing(view: &dyn View, session: SessionId) -> Result<bool, TableError> {
    let has_changed_inodes = match keys::answer(session).get(view)? {
        Some((_, Answer::Ready(outcomes))) => outcomes.iter().flatten().flatten().next().is_some(),
        Some((_, Answer::Pending(_))) => true,
        _ => false,
    };
    Ok(has_changed_inodes || query::claim(view, session)?.is_some())
}

#[cfg(test)]
mod tests {
    use rdfs_common::identity::CredentialId;
    use rdfs_common::inode::Timestamp;

    use super::*;

    fn owner(role: Role, name: &str, key: u64) -> Owner {
        Owner::of(&Peer {
            role,
            name: name.into(),
            credential: CredentialId(key),
            expires: Timestamp::default(),
        })
    }

    #[test]
    fn a_renewed_credential_is_the_same_owner_and_another_name_or_role_is_not() {
        let web = owner(Role::Mount, "web", 1);
        assert_eq!(web, owner(Role::Mount, "web", 2));
        assert_ne!(web, owner(Role::Mount, "mail", 1));
        assert_ne!(web, owner(Role::ReadOnlyMount, "web", 1));
    }

    #[test]
    fn neither_one_credential_nor_all_readers_together_take_every_session() {
        let [writer, other] = ["a", "b"].map(|name| owner(Role::Mount, name, 0));
        let reader = |number: usize| owner(Role::ReadOnlyMount, &number.to_string(), 0);
        let owners = |count, of: &dyn Fn(usize) -> Owner| {
            HashMap::from_iter((0..count).map(|number| (MountId(number as u64), of(number))))
        };
        let one_writer = owners(MAX_SESSIONS_PER_OWNER, &|_| writer.clone());
        assert_eq!(check_room(&one_writer, 0, &writer), Err(Crowded::Owner));
        assert_eq!(check_room(&one_writer, 0, &other), Ok(()));
        assert_eq!(check_room(&one_writer, 0, &reader(0)), Ok(()));

        let readers = owners(MAX_READ_ONLY_SESSIONS, &reader);
        assert_eq!(
            check_room(&readers, 0, &reader(9999)),
            Err(Crowded::ReadOnly)
        );
        assert_eq!(check_room(&readers, 0, &writer), Ok(()));

        let after_failover = check_room(&HashMap::new(), MAX_READ_ONLY_SESSIONS, &reader(0));
        assert_eq!(after_failover, Err(Crowded::ReadOnly));
    }
}
