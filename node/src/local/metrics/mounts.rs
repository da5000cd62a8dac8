//! The mounts whose heartbeats reach this node.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdfs_common::address::Address;
use rdfs_common::identity::{Peer, Role};
use rdfs_common::ids::MountId;
use rdfs_common::transport::MAX_MOUNTS;
use rdfs_common::wire::SeenMount;

/// Several heartbeats, and longer than a change of leader.
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Mounts(BTreeMap<MountId, (SeenMount, Instant)>);

impl Mounts {
    pub fn hear(&mut self, id: MountId, peer: &Peer, address: &Address, now: Instant) {
        if let Some((mount, heard)) = self.0.get_mut(&id) {
            *heard = now;
            if mount.address == *address && mount.credential == peer.name {
                return;
            }
        }
        self.forget(id);
        self.forget_silent(now);
        if self.0.len() < MAX_MOUNTS {
            let mount = SeenMount {
                id,
                credential: peer.name.clone(),
                address: address.clone(),
                read_only: peer.role == Role::ReadOnlyMount,
            };
            self.0.insert(id, (mount, now));
        }
    }

    pub fn forget(&mut self, id: MountId) {
        self.0.remove(&id);
    }

    pub fn present(&mut self, now: Instant) -> Vec<SeenMount> {
        self.forget_silent(now);
        self.0.values().map(|(mount, _)| mount.clone()).collect()
    }

    fn forget_silent(&mut self, now: Instant) {
        (self.0).retain(|_, (_, heard)| now.saturating_duration_since(*heard) < SILENCE);
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::identity::{Authority, Identity};

    use super::*;

    #[test]
    fn mounts_are_bounded_and_silent_ones_make_room() {
        let identity = Identity::new(&Authority::generate().issue(Role::Mount, "client"));
        let (address, start) = ("host".parse().unwrap(), Instant::now());
        let mut mounts = Mounts::default();
        for id in 0..=MAX_MOUNTS as u64 {
            mounts.hear(MountId(id), identity.peer(), &address, start);
        }
        assert_eq!(mounts.present(start).len(), MAX_MOUNTS);

        mounts.hear(MountId(0), identity.peer(), &address, start + SILENCE / 2);
        mounts.hear(MountId(9999), identity.peer(), &address, start + SILENCE);
        let present = mounts.present(start + SILENCE);
        assert!(present.iter().map(|mount| mount.id.0).eq([0, 9999]));
    }
}
