//! `rdfs setrep`

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use rdfs_common::limits::MAX_COPIES;
use rdfs_common::map::Standing;
use rdfs_common::wire::PolicyChange;

use super::tree;
use crate::failure::hinted;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
New files inherit the number from their directory. It does not apply to files of up to 32 KiB, which
are stored with the metadata, on their shard's voters.

Examples:
  rdfs setrep 5 /datasets/images --wait
  rdfs setrep default /datasets/images";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Setrep {
    /// How many copies, or `default` for the cluster's setting
    #[arg(value_name = "N", allow_negative_numbers = true)]
    copies: String,
    /// A path under a local mount, or else from the file system's root
    path: PathBuf,
    /// Wait until every file has the new number of copies
    #[arg(long)]
    wait: bool,
}

impl Setrep {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let nodes = router
            .map()
            .nodes
            .iter()
            .filter(|node| node.standing == Standing::Member)
            .count();
        let most = nodes.min(MAX_COPIES);
        let copies = match self.copies.parse::<i64>() {
            Ok(copies) if (1..=most as i64).contains(&copies) => Some(copies as u8),
            Ok(copies) => {
                return Err(hinted(
                    format_args!("{copies} copies cannot be kept on a cluster of {nodes} nodes"),
                    format_args!("give a number from 1 to {most}"),
                ));
            }
            Err(_) if self.copies == "default" => None,
            Err(_) => bail!(
                "{:?} is neither a number of copies nor `default`",
                self.copies
            ),
        };
        if copies == Some(1) && router.map().wanted_copies() > 1 {
            output::insist(
                "With one copy, a single failed disk loses the data.",
                globals.yes,
            )?;
        }
        let effect = format!(
            "{} copies",
            copies.map_or("the default number of".into(), |copies| copies.to_string())
        );
        tree::apply(
            &router,
            globals,
            &self.path,
            PolicyChange::Copies(copies),
            &effect,
            self.wait,
        )
        .await
    }
}
