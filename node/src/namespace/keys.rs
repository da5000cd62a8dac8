//! The layout of a shard's table: a tag byte, then big-endian fields so that keys sort by them.

use std::marker::PhantomData;

use bytes::Bytes;
use rdfs_common::fat_btree::Page;
use rdfs_common::ids::{BlockId, DiskId, Ino, SessionId, ShardId, SnapshotId};
use rdfs_common::inode::{Entry, Extent, Name};
use rdfs_common::tier::Want;
use rdfs_common::wire::{GearRecord, TrashId, Trashed};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::edits::Edit;
use super::owners::Owner;
use super::records::{
    Claim, CopyId, Extras, Header, Inode, Intent, Lock, Misfit, Participation, StoredBlock,
    StoredEntry, StoredSession, TransactionId,
};
use super::sharing::{Hold, Sharing, Span};
use super::snapshots::catalog::Listed;
use super::snapshots::{Epoch, Epochs, History};
use super::trash::Kept;
use super::{Answer, Class, Layout, StripeClass};
use crate::table::{TableError, View, Visit};

/// The key of a record of type `T`, or a prefix that such keys share.
pub struct Key<T>(Vec<u8>, PhantomData<T>);

impl<T> Key<T> {
    fn tagged(tag: u8) -> Self {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(tag);
        Self(bytes, PhantomData)
    }

    pub fn bytes(mut self, field: &[u8]) -> Self {
        self.0.extend_from_slice(field);
        self
    }

    pub fn number(self, field: u64) -> Self {
        self.bytes(&field.to_be_bytes())
    }

    pub fn block(self, block: BlockId) -> Self {
        self.bytes(&block.to_bytes())
    }

    fn want(self, want: Want) -> Self {
        self.bytes(&[want.copies.unwrap_or(0), want.extra])
    }

    fn disks(self, disks: &[DiskId]) -> Self {
        disks
            .iter()
            .fold(self.bytes(&[disks.len() as u8]), |key, disk| {
                key.number(disk.0)
            })
    }

    fn layout(self, layout: &Layout) -> Self {
        self.bytes(&[
            layout.code.data,
            layout.code.parity,
            layout.copies.unwrap_or(0),
        ])
        .disks(&layout.sound)
        .disks(&layout.damaged)
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The first key past all that start with this one.
    pub fn prefix_end(&self) -> Vec<u8> {
        let mut end = self.0.clone();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        end
    }
}

impl<T: DeserializeOwned> Key<T> {
    /// The first `limit` records from `low` on and below `high`, each with the rest of its key.
    pub fn list_named(
        &self,
        view: &dyn View,
        low: &[u8],
        high: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Name, T)>, TableError> {
        let end = high.map_or_else(|| self.prefix_end(), |high| [&self.0, high].concat());
        let rows = view.scan(&[&self.0, low].concat(), &end, limit)?;
        let name = |key: &[u8]| Name::copy_from_slice(key.get(self.0.len()..).unwrap_or_default());
        rows.iter()
            .map(|(key, value)| Ok((name(key), decode(key, value)?)))
            .collect()
    }

    /// Shows the first `limit` rows whose keys continue this prefix with a number after `low`, and
    /// up to `high`.
    pub fn walk_numbered(
        &self,
        view: &dyn View,
        (low, high): (u64, u64),
        limit: usize,
        visit: Visit,
    ) -> Result<(), TableError> {
        let past = |number: u64| [&self.0[..], &number.to_be_bytes(), &[0]].concat();
        view.walk(&past(low), &past(high), limit, visit)
    }

    pub fn get(&self, view: &dyn View) -> Result<Option<T>, TableError> {
        view.get(&self.0)?
            .map(|value| decode(&self.0, &value))
            .transpose()
    }

    /// A record that another one points to, so that its absence is damage.
    pub fn require(&self, view: &dyn View) -> Result<T, TableError> {
        self.get(view)?
            .ok_or_else(|| TableError::Damaged(self.0.clone()))
    }

    /// The first `limit` records under this prefix.
    pub fn list(&self, view: &dyn View, limit: usize) -> Result<Vec<T>, TableError> {
        self.list_from(view, &[], limit)
    }

    /// The same, from the key that continues this prefix with `suffix`.
    pub fn list_from(
        &self,
        view: &dyn View,
        suffix: &[u8],
        limit: usize,
    ) -> Result<Vec<T>, TableError> {
        let mut records = Vec::new();
        self.walk_from(view, suffix, limit, &mut |key, value| {
            records.push(decode(key, value)?);
            Ok(())
        })?;
        Ok(records)
    }

    /// The rows of [`Self::list_from`], not decoded.
    pub fn walk_from(
        &self,
        view: &dyn View,
        suffix: &[u8],
        limit: usize,
        visit: Visit,
    ) -> Result<(), TableError> {
        view.walk(
            &[&self.0, suffix].concat(),
            &self.prefix_end(),
            limit,
            visit,
        )
    }

    /// The same, from just after the key that continues this prefix with `suffix`.
    pub fn list_after(
        &self,
        view: &dyn View,
        suffix: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<T>, TableError> {
        let start = suffix.map(|suffix| [suffix, &[0]].concat());
        self.list_from(view, &start.unwrap_or_default(), limit)
    }
}

pub use crate::table::decode;

/// Decodes only the first fields of a record.
pub fn decode_start<'a, T: Deserialize<'a>>(key: &[u8], value: &'a [u8]) -> Result<T, TableError> {
    postcard::from_bytes(value).map_err(|_| TableError::Newer(key.to_vec()))
}

/// The sorts of row that programs can see, and that snapshots therefore save.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    Inode,
    Entry,
    Listing,
    Extent,
    Xattr,
    XattrName,
    Page,
}

/// For such a row: its sort, its inode, and the rest of its key.
pub fn visible(key: &[u8]) -> Option<(Sort, Ino, &[u8])> {
    let (tag, rest) = key.split_first()?;
    let sort = match tag {
        b'I' => Sort::Inode,
        b'N' => Sort::Entry,
        b'C' => Sort::Listing,
        b'E' => Sort::Extent,
        b'X' => Sort::Xattr,
        b'x' => Sort::XattrName,
        b'Z' => Sort::Page,
        _ => return None,
    };
    let (ino, rest) = rest.split_first_chunk()?;
    Some((sort, Ino(u64::from_be_bytes(*ino)), rest))
}

pub fn header() -> Key<Header> {
    Key::tagged(b'H')
}

pub fn inodes() -> Key<Inode> {
    Key::tagged(b'I')
}

pub fn inode(ino: Ino) -> Key<Inode> {
    inodes().number(ino.0)
}

/// Inodes with no name, by number. The key outlasts the inode until all it owned is deleted.
pub fn orphans() -> Key<Ino> {
    Key::tagged(b'O')
}

pub fn entry(directory: Ino, name: &[u8]) -> Key<StoredEntry> {
    Key::tagged(b'N').number(directory.0).bytes(name)
}

pub fn listings() -> Key<(u64, Name, Entry)> {
    Key::tagged(b'C')
}

/// A directory's entries again, by cookie.
pub fn listing(directory: Ino) -> Key<(u64, Name, Entry)> {
    listings().number(directory.0)
}

/// A file's extents by their *end*, so that a forward scan from an offset meets the one over it.
pub fn extents(ino: Ino) -> Key<Extent> {
    Key::tagged(b'E').number(ino.0)
}

/// By block id.
pub fn blocks() -> Key<StoredBlock> {
    Key::tagged(b'B')
}

/// How many blocks with plain copies there are of each sort.
pub fn classes() -> Key<Class> {
    Key::tagged(b'Q')
}

pub fn class(want: Want, holders: &[DiskId]) -> Key<Class> {
    classes().want(want).disks(holders)
}

/// The blocks whose sound copies are on exactly these disks, by id.
pub fn held_by(want: Want, holders: &[DiskId]) -> Key<BlockId> {
    Key::tagged(b'R').want(want).disks(holders)
}

/// How many coded blocks there are of each layout.
pub fn stripe_classes() -> Key<StripeClass> {
    Key::tagged(b'q')
}

pub fn stripe_class(layout: &Layout) -> Key<StripeClass> {
    stripe_classes().layout(layout)
}

/// By id.
pub fn laid_out(layout: &Layout) -> Key<BlockId> {
    Key::tagged(b'r').layout(layout)
}

/// Files written in this heat interval, by number.
pub fn written() -> Key<Ino> {
    Key::tagged(b'w')
}

/// Files that are not yet cold, by the interval since which they have rested, then number.
pub fn resting() -> Key<(u64, Ino)> {
    Key::tagged(b'c')
}

/// Files that were hot in the last interval or still have a copy for it, by number.
pub fn hot() -> Key<Ino> {
    Key::tagged(b'h')
}

/// By number.
pub fn misfits() -> Key<Misfit> {
    Key::tagged(b'm')
}

/// Files that await compaction, by number.
pub fn untidy() -> Key<Ino> {
    Key::tagged(b'W')
}

/// Blocks that have a damaged copy, by id.
pub fn damaged() -> Key<BlockId> {
    Key::tagged(b'D')
}

/// Copies that the mover is making.
pub fn attempts() -> Key<CopyId> {
    Key::tagged(b'M')
}

pub fn attempt(block: BlockId, disk: DiskId) -> Key<CopyId> {
    attempts().block(block).number(disk.0)
}

pub fn garbage_on(block: BlockId, disk: DiskId) -> Key<CopyId> {
    garbage().number(disk.0).block(block)
}

/// Copies that nothing refers to, until their disk confirms dropping them. By disk, then block.
pub fn garbage() -> Key<CopyId> {
    Key::tagged(b'G')
}

/// By name. Apart from the values, so that listing them reads little.
pub fn xattr_names(ino: Ino) -> Key<Name> {
    Key::tagged(b'x').number(ino.0)
}

pub fn xattr(ino: Ino, name: &[u8]) -> Key<Bytes> {
    Key::tagged(b'X').number(ino.0).bytes(name)
}

pub fn locks(ino: Ino) -> Key<Vec<Lock>> {
    Key::tagged(b'L').number(ino.0)
}

/// The files on which a session has locks, by number.
pub fn locked_by(session: SessionId) -> Key<Ino> {
    Key::tagged(b'l').number(session.0)
}

/// By id.
pub fn sessions() -> Key<StoredSession> {
    Key::tagged(b'S')
}

/// By session.
pub fn claims() -> Key<Claim> {
    Key::tagged(b'K')
}

/// The number of a session's last batch, and how it stands.
pub fn answer(session: SessionId) -> Key<(u64, Answer)> {
    Key::tagged(b'A').number(session.0)
}

/// By number.
pub fn intents() -> Key<Intent> {
    Key::tagged(b'T')
}

/// Our participations in one coordinator's transactions, by number.
pub fn participations(coordinator: ShardId) -> Key<(u64, Participation)> {
    Key::tagged(b'P').number(coordinator.0.into())
}

pub fn participation(id: TransactionId) -> Key<(u64, Participation)> {
    participations(id.coordinator).number(id.number)
}

/// The coordinator has forgotten all its transactions below this number.
pub fn floor(coordinator: ShardId) -> Key<u64> {
    Key::tagged(b'F').number(coordinator.0.into())
}

/// By the disk that is owed the copy, then block.
pub fn gear_log() -> Key<GearRecord> {
    Key::tagged(b'Y')
}

pub fn gear_record(intended: DiskId, block: BlockId) -> Key<GearRecord> {
    gear_log().number(intended.0).block(block)
}

/// An upper bound as a key: no bound sorts after every name.
pub fn bound(high: Option<&[u8]>) -> Vec<u8> {
    high.map_or(vec![1], |name| [&[0], name].concat())
}

/// A part's pages by level and then by upper bound, so that a scan from a name meets its page.
pub fn pages(part: Ino) -> Key<Page> {
    Key::tagged(b'Z').number(part.0)
}

pub fn page(part: Ino, level: u8, high: Option<&[u8]>) -> Key<Page> {
    pages(part).bytes(&[level]).bytes(&bound(high))
}

/// Leaves that are overfull or empty, each by its part and its lowest name.
pub fn unshapely() -> Key<(Ino, Name)> {
    Key::tagged(b'U')
}

/// Directories that an operator has spread, by number.
pub fn spread() -> Key<Ino> {
    Key::tagged(b'z')
}

// The rows from here on exist only from level 2.

pub fn extras() -> Key<Extras> {
    Key::tagged(b'e')
}

pub fn owner(session: SessionId) -> Key<Owner> {
    Key::tagged(b'o').number(session.0)
}

/// Sessions that have ended and still have locks, by id.
pub fn ended_sessions() -> Key<SessionId> {
    Key::tagged(b's')
}

/// By number.
pub fn edits() -> Key<Edit> {
    Key::tagged(b't')
}

/// The snapshots that the shard has.
pub fn epochs() -> Key<Epochs> {
    Key::tagged(b'u')
}

/// The snapshots' names, by id. Only the root's shard has any.
pub fn catalog() -> Key<Listed> {
    Key::tagged(b'a')
}

pub fn listed(snapshot: SnapshotId) -> Key<Listed> {
    catalog().number(snapshot.0)
}

/// The saved versions of the row at `key`.
pub fn history(key: &[u8]) -> Key<History> {
    Key::tagged(b'V').bytes(key)
}

/// By epoch, then by the row's own key. Empty for a row that did not exist.
pub fn saved_rows() -> Key<Bytes> {
    Key::tagged(b'v')
}

pub fn saved(epoch: Epoch, key: &[u8]) -> Key<Bytes> {
    saved_rows().number(epoch.0).bytes(key)
}

/// The epoch and the row's own key, in a key that [`saved`] made.
pub fn of_saved(key: &[u8]) -> Option<(Epoch, &[u8])> {
    let (epoch, row) = key.get(1..)?.split_first_chunk()?;
    Some((Epoch(u64::from_be_bytes(*epoch)), row))
}

/// By the id that extents know the block by, as are the next two.
pub fn sharings() -> Key<Sharing> {
    Key::tagged(b'b')
}

/// By inode.
pub fn holds(block: BlockId) -> Key<Hold> {
    Key::tagged(b'f').block(block)
}

/// The id under which a block has been stored anew.
pub fn successor(block: BlockId) -> Key<BlockId> {
    Key::tagged(b'j').block(block)
}

/// The way back.
pub fn origin(successor: BlockId) -> Key<BlockId> {
    Key::tagged(b'J').block(successor)
}

/// The bytes of the blocks that only snapshots hold, by which snapshots those are.
pub fn spans() -> Key<(Span, u64)> {
    Key::tagged(b'k')
}

pub fn span(span: Span) -> Key<(Span, u64)> {
    spans().number(span.after.0).number(span.through.0)
}

/// Shared blocks that no holder wants plain, by the heat interval since which that is so.
pub fn resting_blocks() -> Key<(u64, BlockId)> {
    Key::tagged(b'n')
}

pub fn trash() -> Key<Trashed> {
    Key::tagged(b'd')
}

/// The rest of a key in [`trash`].
pub fn trash_order(TrashId { deleted, number }: TrashId) -> Vec<u8> {
    let seconds = (deleted.seconds as u64) ^ (1 << 63);
    let fields = [seconds, deleted.nanos.into(), number];
    fields.into_iter().flat_map(u64::to_be_bytes).collect()
}

/// For an inode that has names in the trash.
pub fn kept(ino: Ino) -> Key<Kept> {
    Key::tagged(b'i').number(ino.0)
}
