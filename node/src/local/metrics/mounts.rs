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

/// Each with its wire version, and when it was last heard.
#[derive(Default)]
pub struct Mounts(BTreeMap<MountId, (SeenMount, u32, Instant)>);

impl Mounts {
    pub fn hear(
        &mut self,
        id: MountId,
        peer: &Peer,
        address: &Address,
        version: u32,
        now: Instant,
    ) {
        if let Some((mount, _, heard)) = self.0.get_mut(&id) {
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
            self.0.insert(id, (mount, version, now));
        }
    }

    pub fn forget(&mut self, id: MountId) {
        self.0.remove(&id);
    }

    pub fn present(&mut self, now: Instant) -> Vec<(SeenMount, u32)> {
        self.forget_silent(now);
        self.0
            .values()
            .map(|(mount, version, _)| (mount.clone(), *version))
            .collect()
    }

    fn forget_silent(&mut self, now: Instant) {
        (self.0).retain(|_, (_, _, heard)| now.saturating_duration_since(*heard) < SILENCE);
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
            mounts.hear(MountId(id), identity.peer(), &address, 1, start);
        }
        assert_eq!(mounts.present(start).len(), MAX_MOUNTS);

        mounts.hear(
            MountId(0),
            identity.peer(),
            &address,
            1,
            start + SILENCE / 2,
        );
        mounts.hear(MountId(9999), identity.peer(), &address, 1, start + SILENCE);
        let present = mounts.present(start + SILENCE);
        assert!(present.iter().map(|(mount, _)| mount.id.0).eq([0, 9999]));
    }
}
