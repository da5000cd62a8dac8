//! Each file's policy and heat, and the queue of files whose blocks must follow them.

use rdfs_common::ids::{BlockId, Ino};
use rdfs_common::wire::PolicyChange;

use super::state::State;
use super::{Heat, HeatChange, Inode, Misfit, Rest, keys, query, sharing};
use crate::table::TableError;

impl State<'_> {
    /// Changes an inode's heat and policy, and keeps the indexes in step. The caller stores it.
    pub fn retier(
        &mut self,
        inode: &mut Inode,
        edit: impl FnOnce(&mut Inode),
    ) -> Result<(), TableError> {
        let (ino, old, old_policy) = (inode.attr.ino, inode.heat, inode.policy);
        edit(inode);
        let (new, policy) = (inode.heat, inode.policy);
        if new != old {
            self.index_heat(ino, old, false)?;
            self.index_heat(ino, new, true)?;
        }
        let must_change_form = new.wants_code(policy).is_some_and(|coded| {
            Some(coded) != old.wants_code(old_policy)
                || coded && new.rest == Rest::Cold && old.rest != Rest::Cold
        });
        if old.rest != Rest::Untiered
            && (must_change_form || new.want(policy) != old.want(old_policy))
        {
            self.queue_misfit(ino)?;
        }
        Ok(())
    }

    fn index_heat(&mut self, ino: Ino, heat: Heat, present: bool) -> Result<(), TableError> {
        match heat.rest {
            Rest::Untiered => return Ok(()),
            Rest::Written => self.set(keys::written().number(ino.0), present.then_some(&ino))?,
            Rest::Since(interval) => self.set(
                keys::resting().number(interval).number(ino.0),
                present.then_some(&(interval, ino)),
            )?,
            Rest::Cold => {}
        }
        self.header.tiered_files =
            self.header
                .tiered_files
                .saturating_add_signed(if present { 1 } else { -1 });
        if heat.needs_cooling() {
            self.set(keys::hot().number(ino.0), present.then_some(&ino))?;
        }
        Ok(())
    }

    /// For an inode that is going.
    pub fn untier(&mut self, inode: &Inode) -> Result<(), TableError> {
        if inode.heat.rest != Rest::Untiered {
            self.unqueue_misfit(inode.attr.ino, None)?;
        }
        self.index_heat(inode.attr.ino, inode.heat, false)
    }

    pub fn queue_misfit(&mut self, ino: Ino) -> Result<(), TableError> {
        let key = keys::misfits().number(ino.0);
        self.header.misfits += u64::from(key.get(self.view())?.is_none());
        self.header.last_misfit_ticket += 1;
        self.put(
            key,
            &Misfit {
                ino,
                ticket: self.header.last_misfit_ticket,
            },
        )
    }

    fn unqueue_misfit(&mut self, ino: Ino, ticket: Option<u64>) -> Result<(), TableError> {
        let key = keys::misfits().number(ino.0);
        if key
            .get(self.view())?
            .is_some_and(|queued| ticket.is_none_or(|ticket| ticket == queued.ticket))
        {
            self.header.misfits = self.header.misfits.saturating_sub(1);
            self.delete(key)?;
        }
        Ok(())
    }

    /// No mount caches heat or policy, so the version stays and a reservation does not matter.
    fn edit_tiering(&mut self, ino: Ino, edit: impl FnOnce(&mut Inode)) -> Result<(), TableError> {
        let Some(mut inode) = query::inode_as_is(self.view(), ino)? else {
            return Ok(());
        };
        self.retier(&mut inode, edit)?;
        self.put(keys::inode(ino), &inode)
    }

    pub fn set_policy(&mut self, inodes: &[Ino], change: PolicyChange) -> Result<(), TableError> {
        inodes.iter().try_for_each(|ino| {
            self.edit_tiering(*ino, |inode| match change {
                PolicyChange::Copies(copies) => {
                    inode.policy.copies = copies.filter(|copies| *copies > 0)
                }
                PolicyChange::Pin(pin) => inode.policy.pin = pin,
                PolicyChange::DeadlineMicros(micros) => inode.policy.deadline_micros = micros,
            })
        })
    }

    pub fn temper(
        &mut self,
        interval: u64,
        changes: &[(Ino, HeatChange)],
    ) -> Result<(), TableError> {
        if interval > self.header.interval.0 {
            self.header.interval = (interval, self.now);
        }
        changes.iter().try_for_each(|&(ino, change)| {
            self.edit_tiering(ino, |inode| inode.heat = inode.heat.after(change, interval))
        })
    }

    pub fn refit(&mut self, blocks: &[BlockId], done: &[Misfit]) -> Result<(), TableError> {
        for &id in blocks {
            if let Some(stored) = query::block(self.view(), id)?
                && sharing::shared_id(self.view(), id)?.is_none()
                && let Some(owner) = query::inode_as_is(self.view(), stored.owner)?
            {
                self.edit_block(id, |stored| stored.want = owner.heat.want(owner.policy))?;
            }
        }
        done.iter()
            .try_for_each(|file| self.unqueue_misfit(file.ino, Some(file.ticket)))
    }
}
