//! Exclusive leases. Nobody else reads or changes a claimed inode, so its mount can change it
//! first and send the operation afterwards.

use std::ops::Range;

use rdfs_common::ids::{Ino, SessionId};
use rdfs_common::inode::Attr;
use rdfs_common::limits::MAX_INODES_PER_CLAIM;
use rdfs_common::wire::{Done, FsError, Placing};

use super::state::{State, ensure};
use super::{Claim, Failure, Inode, keys, query};

use crate::table::TableError;

const NUMBERS_PER_RESERVATION: u64 = 4096;

impl State<'_> {
    pub fn ensure_unclaimed(
        &self,
        inodes: impl IntoIterator<Item = Ino>,
        except: Option<SessionId>,
    ) -> Result<(), Failure> {
        Ok(ensure(
            query::claimed(self.view(), inodes, except)?.is_none(),
            FsError::Busy,
        )?)
    }

    /// A directory whose new inodes may go to another shard is never claimed.
    fn claimable(&self, ino: Ino, session: SessionId) -> Result<Inode, Failure> {
        let inode = self.inode(ino)?;
        let is_free = query::claimant(self.view(), &inode)?.is_none_or(|other| other == session);
        ensure(inode.placing == Placing::Here, FsError::Locked)?;
        ensure(is_free, FsError::Busy)?;
        Ok(inode)
    }

    pub fn claim(&mut self, session: SessionId, asked: &[Ino]) -> Result<Vec<Attr>, Failure> {
        let (&first, others) = asked.split_first().ok_or(FsError::Invalid)?;
        ensure(others.len() < MAX_INODES_PER_CLAIM, FsError::Invalid)?;
        let mut inodes = vec![self.claimable(first, session)?];
        for &ino in others {
            inodes.extend(Failure::split(self.claimable(ino, session))?);
        }
        let claim = query::claim(self.view(), session)?.unwrap_or_else(|| {
            self.header.last_claim += 1;
            Claim {
                session,
                number: self.header.last_claim,
            }
        });
        self.put(keys::claims().number(session.0), &claim)?;
        for inode in inodes.iter_mut().filter(|inode| inode.claim != Some(claim)) {
            inode.claim = Some(claim);
            self.put(keys::inode(inode.attr.ino), inode)?;
        }
        Ok(inodes.into_iter().map(|inode| inode.attr).collect())
    }

    pub fn release(&mut self, session: SessionId) -> Result<(), TableError> {
        self.delete(keys::claims().number(session.0))
    }

    pub fn reserve_numbers(&mut self) -> Range<u64> {
        let number = |sequence| Ino::new(self.header.shard, self.header.incarnation, sequence);
        let (start, end) = (
            self.header.last_inode + 1,
            self.header.last_inode + 1 + NUMBERS_PER_RESERVATION,
        );
        let Some((first, after)) = number(start).zip(number(end)) else {
            return 0..0;
        };
        self.header.last_inode += NUMBERS_PER_RESERVATION;
        first.0..after.0
    }

    /// Whether the number has been reserved, and no inode has it.
    pub fn is_unused(&self, ino: Ino) -> Result<bool, TableError> {
        let [first, last] = [1, self.header.last_inode]
            .map(|sequence| Ino::new(self.header.shard, self.header.incarnation, sequence));
        Ok((first..=last).contains(&Some(ino)) && query::inode_as_is(self.view(), ino)?.is_none())
    }

    /// The number and the claim for the inode that an operation makes, if its mount has chosen.
    pub fn chosen(
        &self,
        session: SessionId,
        done: Option<Done>,
    ) -> Result<Option<(Ino, Claim)>, Failure> {
        let Some(ino) = done.and_then(|done| done.made) else {
            return Ok(None);
        };
        let is_new = self.is_unused(ino)?;
        let claim = query::claim(self.view(), session)?.filter(|_| is_new);
        Ok(Some((ino, claim.ok_or(FsError::Invalid)?)))
    }
}
