//! Changes to the pages that a part holds.

use rdfs_common::fat_btree::{Child, Page, Span};
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Attr, Name, Spread, Timestamp};
use rdfs_common::wire::{FsError, NewInode, Placing};

use super::{Graft, Reshape, Seed, Surgery, plan, query};
use crate::namespace::state::{State, ensure};
use crate::namespace::{Answer, Failure, Inode, Step, TransactionId, keys};
use crate::table::TableError;

impl State<'_> {
    /// Puts a directory under a tree of one leaf.
    pub fn plant(&mut self, directory: &mut Inode) -> Result<(), TableError> {
        let part = directory.attr.ino;
        directory.attr.spread = Some(Spread {
            is_part: false,
            stamped: directory.attr.ctime,
        });
        let children = vec![Child {
            low: Name::new(),
            holders: [part].into(),
        }];
        self.add_page(
            directory,
            &Page {
                level: 1,
                children,
                ..Page::default()
            },
        )?;
        self.add_page(
            directory,
            &Page {
                entries: directory.entries,
                ..Page::default()
            },
        )
    }

    fn add_page(&mut self, part: &Inode, page: &Page) -> Result<(), TableError> {
        let ino = part.attr.ino;
        if page.level == 0 {
            let is_overfull = query::fan_out(part).is_some_and(|most| page.entries > most.into());
            self.mark_leaf(
                ino,
                &page.span.low,
                is_overfull || page.entries == 0 && !page.span.is_everything(),
            )?;
        }
        self.put(keys::page(ino, page.level, page.span.high.as_deref()), page)
    }

    fn drop_page(&mut self, part: Ino, level: u8, span: &Span) -> Result<(), TableError> {
        self.delete(keys::page(part, level, span.high.as_deref()))?;
        if level == 0 {
            self.mark_leaf(part, &span.low, false)?;
        }
        Ok(())
    }

    fn drop_pages(&mut self, part: Ino) -> Result<(), TableError> {
        query::pages(self.view(), part, None, usize::MAX)?
            .iter()
            .try_for_each(|page| self.drop_page(part, page.level, &page.span))
    }

    fn mark_leaf(&mut self, part: Ino, low: &Name, is_unshapely: bool) -> Result<(), TableError> {
        let key = keys::unshapely().number(part.0).bytes(low);
        if key.get(self.view())?.is_some() == is_unshapely {
            return Ok(());
        }
        self.header.unshapely = self
            .header
            .unshapely
            .saturating_add_signed(if is_unshapely { 1 } else { -1 });
        self.set(key, is_unshapely.then_some(&(part, low.clone())))
    }

    /// Follows an entry that has come or gone.
    pub fn count_in_leaf(
        &mut self,
        part: &Inode,
        name: &Name,
        change: i64,
    ) -> Result<(), TableError> {
        if part.attr.spread.is_some()
            && change != 0
            && let Some(mut leaf) = query::page(self.view(), part.attr.ino, 0, name)?
        {
            leaf.entries = leaf.entries.saturating_add_signed(change);
            self.add_page(part, &leaf)?;
        }
        Ok(())
    }

    /// Makes an ordinary directory of a spread one, and leaves a part with no name to answer for.
    pub fn uproot(&mut self, inode: &mut Inode) -> Result<(), TableError> {
        if inode.attr.spread.is_some() {
            self.drop_pages(inode.attr.ino)?;
        }
        if inode
            .attr
            .spread
            .take_if(|spread| !spread.is_part)
            .is_some()
        {
            inode.placing = Placing::Here;
            self.delete(keys::spread().number(inode.attr.ino.0))?;
        }
        Ok(())
    }

    /// Ready, with no attributes, unless a transaction has begun.
    pub fn reshape(&mut self, order: &Reshape) -> Result<Answer, TableError> {
        Ok(match Failure::split(self.begin_reshaping(order))? {
            Ok(Some(id)) => Answer::Pending(id),
            Ok(None) => Answer::Ready(vec![Ok(Vec::new())]),
            Err(error) => Answer::Ready(vec![Err(error)]),
        })
    }

    fn begin_reshaping(&mut self, order: &Reshape) -> Result<Option<TransactionId>, Failure> {
        let steps = plan(self.view(), order)?;
        if steps.iter().any(|step| step.shard() != self.header.shard) {
            return self.intend(None, steps).map(Some);
        }
        self.check(&steps)?;
        self.perform(&steps, None)?;
        if let Reshape::Leaf { part, name, .. } = order
            && steps.is_empty()
        {
            self.mark_leaf(*part, name, false)?;
        }
        Ok(None)
    }

    pub fn check_surgery(&self, part: Ino, surgery: &Surgery) -> Result<(), Failure> {
        match surgery {
            Surgery::Graft(graft) => self.check_graft(part, graft)?,
            Surgery::Fold => {
                let inode = self.inode(part)?;
                ensure(
                    inode.attr.spread.is_some() && inode.attr.nlink > 0,
                    FsError::Misplaced,
                )?;
                ensure(inode.entries == 0, FsError::NotEmpty)?;
            }
            Surgery::Uproot => drop(self.inode(part)?),
            Surgery::Discard => {
                let attr = self.inode(part)?.attr;
                ensure(
                    attr.is_part()
                        && attr.nlink > 0
                        && query::pages(self.view(), part, None, 1)?.is_empty(),
                    FsError::Invalid,
                )?;
            }
        }
        Ok(())
    }

    /// Only a shard that has lost some of its history can fail this. It must then lose no more.
    fn check_graft(&self, part: Ino, graft: &Graft) -> Result<(), Failure> {
        ensure(!self.header.unreconciled, FsError::Busy)?;
        if graft.seed.is_some() {
            return Ok(ensure(self.is_unused(part)?, FsError::Misplaced)?);
        }
        self.inode(part)?;
        let widened = graft.widened.iter().map(|(before, _)| (0, before));
        for (level, span) in graft
            .dropped
            .iter()
            .map(|(level, span)| (*level, span))
            .chain(widened)
        {
            let held = keys::page(part, level, span.high.as_deref()).get(self.view())?;
            ensure(
                held.is_some_and(|page| page.span == *span),
                FsError::Misplaced,
            )?;
        }
        for (name, ..) in &graft.arriving {
            ensure(
                query::page(self.view(), part, 0, name)?.is_none(),
                FsError::Misplaced,
            )?;
        }
        Ok(())
    }

    /// Makes the part that these steps ask for, if they do.
    pub fn make_part(&mut self, steps: &[Step]) -> Result<Option<Attr>, TableError> {
        let seeded = steps.iter().find_map(|step| match step {
            Step::Reshape { part, surgery } => Some((*part, surgery.seed()?)),
            _ => None,
        });
        let Some((
            part,
            Seed {
                directory,
                placing,
                policy,
            },
        )) = seeded
        else {
            return Ok(None);
        };
        let never = Timestamp::default();
        let mut attr = NewInode::roots_directory(0o700).attr(part, directory, true, never);
        attr.spread = Some(Spread {
            is_part: true,
            stamped: never,
        });
        self.header.inodes += 1;
        self.save(Inode::new(attr, placing, policy)).map(Some)
    }

    pub fn operate(&mut self, inode: &mut Inode, surgery: &Surgery) -> Result<(), TableError> {
        let part = inode.attr.ino;
        match surgery {
            Surgery::Graft(graft) => self.graft(inode, graft),
            Surgery::Uproot => self.uproot(inode),
            Surgery::Fold if !inode.attr.is_part() => {
                // The times of the other parts go with them, and the directory's must not run back.
                (inode.attr.mtime, inode.attr.ctime) = (self.now, self.now);
                self.drop_pages(part)?;
                self.plant(inode)
            }
            Surgery::Fold | Surgery::Discard => {
                self.drop_pages(part)?;
                inode.attr.nlink = 0;
                self.orphan(part)
            }
        }
    }

    fn graft(&mut self, inode: &mut Inode, graft: &Graft) -> Result<(), TableError> {
        let part = inode.attr.ino;
        graft
            .dropped
            .iter()
            .try_for_each(|(level, span)| self.drop_page(part, *level, span))?;
        if let Some((before, span)) = graft.widened.clone() {
            let leaf = keys::page(part, 0, before.high.as_deref()).require(self.view())?;
            self.drop_page(part, 0, &before)?;
            self.add_page(inode, &Page { span, ..leaf })?;
        }
        graft
            .added
            .iter()
            .try_for_each(|page| self.add_page(inode, page))?;
        for name in &graft.leaving {
            self.store_entry(inode, name, None, None)?;
        }
        for (name, entry, birth) in &graft.arriving {
            self.store_entry(inode, name, Some(*entry), Some(*birth))?;
        }
        Ok(())
    }

    /// A spread directory can be removed only once its own inode is all that there is of it.
    pub fn ensure_folded(&self, directory: &Inode) -> Result<(), Failure> {
        ensure(!directory.attr.is_part(), FsError::Invalid)?;
        Ok(ensure(
            query::parts(self.view(), directory)?.len() <= 1,
            FsError::Spread,
        )?)
    }
}
