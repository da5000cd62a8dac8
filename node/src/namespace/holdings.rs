//! The indexes of blocks by where they are, and the sums of their bytes.

use rdfs_common::inode::Location;
use rdfs_common::tier::Tier;

use super::state::State;
use super::{Class, StoredBlock, StripeClass, keys};
use crate::table::TableError;

fn step(count: u64, by: u64, up: bool) -> u64 {
    if up {
        count.saturating_add(by)
    } else {
        count.saturating_sub(by)
    }
}

impl State<'_> {
    pub fn index_holders(&mut self, stored: &StoredBlock, present: bool) -> Result<(), TableError> {
        let (id, want) = (stored.block.id, stored.want);
        let tier = match (&stored.block.location, stored.layout()) {
            (Location::Inline { .. }, _) => return Ok(()),
            (_, Some(layout)) => {
                let key = keys::stripe_class(&layout);
                let blocks = step(
                    key.get(self.view())?.map_or(0, |class| class.blocks),
                    1,
                    present,
                );
                self.set(keys::laid_out(&layout).block(id), present.then_some(&id))?;
                self.set(key, (blocks > 0).then_some(&StripeClass { layout, blocks }))?;
                Tier::Cold
            }
            (_, None) => {
                if !stored.damaged.is_empty() {
                    self.set(keys::damaged().block(id), present.then_some(&id))?;
                }
                let holders = stored.sound_holders();
                let key = keys::class(want, &holders);
                let blocks = step(
                    key.get(self.view())?.map_or(0, |class| class.blocks),
                    1,
                    present,
                );
                self.set(
                    keys::held_by(want, &holders).block(id),
                    present.then_some(&id),
                )?;
                self.set(
                    key,
                    (blocks > 0).then_some(&Class {
                        want,
                        holders,
                        blocks,
                    }),
                )?;
                if want.extra > 0 {
                    Tier::Hot
                } else {
                    Tier::Warm
                }
            }
        };
        let (block, space) = (&stored.block, self.header.space.of(tier));
        space.file_bytes = step(space.file_bytes, block.length.into(), present);
        space.stored_bytes = step(
            space.stored_bytes,
            u64::from(block.file_length()) * block.files().len() as u64,
            present,
        );
        Ok(())
    }
}
