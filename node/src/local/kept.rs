//! Tells `status` of what this node keeps of a history that the cluster has given up.

use std::path::Path;
use std::time::Duration;

use rdfs_common::beat::nap;
use rdfs_common::wire::Severity;

use super::problems::Problems;
use crate::storage::data_dir::Kept;

const POLL: Duration = Duration::from_secs(2);

/// Warns until the operator has removed it. More can appear only as the node starts. Never returns.
pub async fn warn_of_kept(problems: &Problems, data: &Path) {
    let warn = async |kept: Kept, reason: &str| {
        while let Some(path) = kept.find_in(data) {
            let path = path.display();
            let text = format!(
                "{reason}; once `rdfs fsck` passes and nothing is missed, move {path} away"
            );
            problems.set(reason, Severity::Warning, text);
            nap(POLL).await;
        }
        problems.clear(reason);
    };
    tokio::join!(
        warn(
            Kept::Diverged,
            "a replica differed from its group and was replaced"
        ),
        warn(
            Kept::Blocks,
            "block files from before a recovery take up space"
        ),
    );
    std::future::pending().await
}
