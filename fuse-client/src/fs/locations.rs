//! The xattr that tells a job scheduler where a file's blocks are. It is not listed, so no tool
//! that copies xattrs takes it along.

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::limits::MAX_XATTR_VALUE_BYTES;
use rdfs_common::locate::runs_from;
use rdfs_common::wire::GetTiering;
use serde_json::json;

use super::Fs;
use crate::error::Result;

const NAME: &[u8] = b"user.rdfs.locations";
/// What is left is for the fields around the blocks.
const MAX_BLOCKS_BYTES: usize = MAX_XATTR_VALUE_BYTES - 256;

/// `NAME` starts at the beginning of the file, and `NAME.OFFSET` further on.
pub fn offset_named(name: &[u8]) -> Option<u64> {
    match name.strip_prefix(NAME)? {
        [] => Some(0),
        [b'.', digits @ ..] => str::from_utf8(digits)
            .ok()?
            .parse()
            .ok()
            .filter(|offset| *offset < u64::MAX),
        _ => None,
    }
}

impl Fs {
    /// As many runs as fit, and the offset to ask for next if that is not all.
    pub(super) async fn locations(&self, ino: Ino, offset: u64) -> Result<Bytes> {
        let router = &self.remote.router;
        let tiering = router.ask_shard(ino.shard(), GetTiering(ino)).await?;
        let (runs, mut next) = runs_from(router, ino, offset, &tiering.voters).await?;
        let (mut blocks, mut bytes) = (Vec::new(), 0);
        for run in runs {
            let block = json!({ "offset": run.offset, "length": run.length, "code": run.code, "nodes": run.nodes });
            bytes += block.to_string().len() + 1;
            if bytes > MAX_BLOCKS_BYTES {
                next = Some(run.offset);
                break;
            }
            blocks.push(block);
        }
        let value =
            json!({ "shard": ino.shard(), "tier": tiering.tier, "blocks": blocks, "next": next });
        Ok(value.to_string().into())
    }
}
