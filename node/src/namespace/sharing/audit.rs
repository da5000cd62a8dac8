//! Checks the records of shared blocks and of saved rows against each other, for `fsck`.
//!
//! That each live extent has its hold is checked with its inode.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use bytes::Bytes;
use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::inode::Extent;
use rdfs_common::wire::{AuditedSharing, Flaw, SharingFlaw};

use super::{Hold, Sharing};
use crate::namespace::audit::block_flaw;
use crate::namespace::keys::{self, Sort};
use crate::namespace::snapshots::{self, History};
use crate::namespace::{StoredBlock, query};
use crate::table::{TableError, View};

const ROWS_PER_PAGE: usize = 1024;

/// For each block, the bytes that an inode's live extents point to, and its saved ones.
type Uses = HashMap<BlockId, (u64, u64)>;

struct Auditor<'a> {
    view: &'a dyn View,
    judge: &'a dyn Fn(&StoredBlock) -> Option<Flaw>,
    uses: HashMap<Ino, Uses>,
    flaws: Vec<SharingFlaw>,
}

/// Checks the next few rows. `judge` says what is wrong with a block's copies or fragments.
pub fn page(
    view: &dyn View,
    after: Option<&[u8]>,
    judge: &dyn Fn(&StoredBlock) -> Option<Flaw>,
) -> Result<AuditedSharing, TableError> {
    type Check = fn(&mut Auditor, &[u8], &[u8]) -> Result<(), TableError>;
    let (histories, sharings, saved) = (keys::history(&[]), keys::sharings(), keys::saved_rows());
    // In the order of their keys.
    let sorts: [(&[u8], Vec<u8>, Check); 3] = [
        (histories.as_bytes(), histories.prefix_end(), check_history),
        (sharings.as_bytes(), sharings.prefix_end(), check_sharing),
        (saved.as_bytes(), saved.prefix_end(), check_saved),
    ];
    let mut auditor = Auditor {
        view,
        judge,
        uses: HashMap::new(),
        flaws: Vec::new(),
    };
    let (from, mut next) = ([after.unwrap_or_default(), &[0]].concat(), None);
    for (start, end, check) in sorts {
        let mut rows = 0;
        view.walk(start.max(&from), &end, ROWS_PER_PAGE, &mut |key, value| {
            rows += 1;
            next = (rows == ROWS_PER_PAGE).then(|| Bytes::copy_from_slice(key));
            check(&mut auditor, key, value)
        })?;
        if next.is_some() {
            break;
        }
    }
    let mut flaws = auditor.flaws;
    flaws.sort();
    flaws.dedup();
    Ok(AuditedSharing { flaws, next })
}

impl Auditor<'_> {
    fn wrong_record(&mut self, ino: Ino) {
        // Every flaw of a page must fit in its reply.
        if self.flaws.len() < ROWS_PER_PAGE {
            self.flaws.push(SharingFlaw {
                ino,
                snapshots: Vec::new(),
                flaw: Flaw::Extents,
            });
        }
    }

    fn use_of(&mut self, ino: Ino, id: BlockId) -> Result<(u64, u64), TableError> {
        let uses = match self.uses.entry(ino) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(uses(self.view, ino)?),
        };
        Ok(uses.get(&id).copied().unwrap_or_default())
    }
}

fn uses(view: &dyn View, ino: Ino) -> Result<Uses, TableError> {
    let (extents, mut uses) = (keys::extents(ino), Uses::new());
    extents.walk_from(view, &[], usize::MAX, &mut |key, value| {
        let extent: Extent = keys::decode(key, value)?;
        uses.entry(extent.block).or_default().0 += u64::from(extent.length);
        Ok(())
    })?;
    keys::history(extents.as_bytes()).walk_from(view, &[], usize::MAX, &mut |key, value| {
        let (row, history): (_, History) = (&key[1..], keys::decode(key, value)?);
        for version in history.versions().iter().filter(|it| it.is_present) {
            if let Some(saved) = keys::saved(version.epoch, row).get(view)? {
                let extent: Extent = keys::decode(row, &saved)?;
                uses.entry(extent.block).or_default().1 += u64::from(extent.length);
            }
        }
        Ok(())
    })?;
    Ok(uses)
}

/// Every version has its row, and every saved extent its hold.
fn check_history(auditor: &mut Auditor, key: &[u8], value: &[u8]) -> Result<(), TableError> {
    let (view, row) = (auditor.view, &key[1..]);
    let (sort, ino, _) = keys::visible(row).ok_or_else(|| TableError::Newer(key.into()))?;
    for version in keys::decode::<History>(key, value)?.versions() {
        let is_sound = match keys::saved(version.epoch, row).get(view)? {
            Some(saved) if sort == Sort::Extent && version.is_present => {
                let extent: Extent = keys::decode(row, &saved)?;
                let hold = keys::holds(extent.block).number(ino.0).get(view)?;
                super::is_shared(view, extent.block)?
                    && hold.is_some_and(|hold| hold.saved_bytes >= extent.length.into())
            }
            saved => saved.is_some(),
        };
        if !is_sound {
            auditor.wrong_record(ino);
        }
    }
    Ok(())
}

/// Every saved row is in its history.
fn check_saved(auditor: &mut Auditor, key: &[u8], _: &[u8]) -> Result<(), TableError> {
    let parts =
        keys::of_saved(key).and_then(|(epoch, row)| Some((epoch, row, keys::visible(row)?)));
    let (epoch, row, (_, ino, _)) = parts.ok_or_else(|| TableError::Newer(key.into()))?;
    let history = keys::history(row).get(auditor.view)?.unwrap_or_default();
    if history.at(epoch).is_none_or(|it| it.epoch != epoch) {
        auditor.wrong_record(ino);
    }
    Ok(())
}

/// Every hold has its extents, the sums are those of the holds, and what snapshots hold can be read.
fn check_sharing(auditor: &mut Auditor, key: &[u8], value: &[u8]) -> Result<(), TableError> {
    let (view, sharing): (_, Sharing) = (auditor.view, keys::decode(key, value)?);
    let id = BlockId::from_bytes(&key[1..]).ok_or_else(|| TableError::Newer(key.into()))?;
    let (mut counted, mut holder, mut saver) = (Sharing::default(), Ino(0), None);
    keys::holds(id).walk_from(view, &[], usize::MAX, &mut |key, value| {
        let hold: Hold = keys::decode(key, value)?;
        holder = Ino(key.last_chunk().copied().map_or(0, u64::from_be_bytes));
        counted.count(holder, &hold, true);
        saver = saver.or((hold.saved_bytes > 0).then_some(holder));
        if auditor.use_of(holder, id)? != (hold.live_bytes, hold.saved_bytes) {
            auditor.wrong_record(holder);
        }
        Ok(())
    })?;
    let has_same_wishes = counted.wishes.len() == sharing.wishes.len()
        && (counted.wishes.iter()).all(|it| sharing.wishes.contains(it));
    if (counted.holders, counted.holder_bits) != (sharing.holders, sharing.holder_bits)
        || !has_same_wishes
        || sharing.is_miscounted
    {
        auditor.wrong_record(holder);
    }
    if let Some((ino, span)) = saver.zip(sharing.span)
        && let Some(flaw) = block_flaw(view, query::block_of(view, id)?.as_ref(), auditor.judge)?
        && flaw != Flaw::FewCopies
    {
        let snapshots = Vec::from_iter(snapshots::epochs(view)?.within(span));
        let is_known = |it: &SharingFlaw| (it.ino, it.flaw) == (ino, flaw);
        // With none, the block is about to go.
        if !snapshots.is_empty() && !auditor.flaws.iter().any(is_known) {
            auditor.flaws.push(SharingFlaw {
                ino,
                snapshots,
                flaw,
            });
        }
    }
    Ok(())
}
