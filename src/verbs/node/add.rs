//! `rdfs node add`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use rdfs_common::address::Address;
use rdfs_common::config::check_node_name;
use rdfs_common::identity::{MAX_LABEL_BYTES, Role};
use rdfs_common::map::ClusterMap;
use rdfs_common::status::{NodeState, Status};
use rdfs_common::wire::AddNode;

use super::leave::finish;
use crate::bundle::{self, NODE_FILE};
use crate::failure::hinted;
use crate::verbs::credential::{Signer, enrol};
use crate::verbs::local;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
It writes the new node's bundle (its config and credential), and waits until you have started the
node and it has received its blocks. If you interrupt it, the work goes on; run it again to watch.

Examples:
  rdfs node add n4 n4.example.com --rack r2 --authority bundles/authority
  rdfs -c demo/admin.toml node add n4    in a local cluster, this also starts the node";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Add {
    /// The new node's name
    name: String,
    /// Its address; a local cluster picks a free port
    #[arg(value_name = "HOST[:PORT]")]
    address: Option<Address>,
    /// Its rack [default: a rack of its own]
    #[arg(long)]
    rack: Option<String>,
    /// The lowest gear in which it is awake
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    gear: u8,
    /// Its compute power relative to other nodes; stronger nodes keep more copies [default: its cores]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    capacity: Option<u32>,
    /// The directory with ca.key [default: `authority`, beside the admin bundle]
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
    /// Where to write its bundle [default: nodes/NAME, beside the authority directory]
    #[arg(long, value_name = "DIR")]
    bundle: Option<PathBuf>,
    /// Its data directory [default: /var/lib/rdfs/NAME]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Return without waiting for the node or for the rebalancing
    #[arg(long)]
    no_wait: bool,
}

impl Add {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let name = &self.name;
        check_node_name(name).map_err(anyhow::Error::msg)?;
        ensure!(
            self.rack
                .as_ref()
                .is_none_or(|rack| (1..=MAX_LABEL_BYTES).contains(&rack.len())),
            "--rack needs a name of up to {MAX_LABEL_BYTES} bytes"
        );
        let router = admin::connect(&globals.config).await?;
        let beside = globals
            .config
            .canonicalize()?
            .parent()
            .map(Path::to_owned)
            .unwrap_or_default();
        let is_local = local::exists(&beside) && self.bundle.is_none();
        // Found first, so that no node is added whose credential cannot be issued.
        let signer = Signer::find(self.authority.as_deref(), globals)?;

        let known = router
            .map()
            .node_named(name)
            .map(|node| node.address.clone());
        let (address, _claim) = match (self.address.clone().or(known.clone()), is_local) {
            (Some(address), _) => (address, None),
            (None, true) => local::free_address().map(|(address, claim)| (address, Some(claim)))?,
            (None, false) => {
                return Err(hinted(
                    format_args!("{name} needs an address"),
                    "give it after the name",
                ));
            }
        };
        let (directory, data) = if is_local {
            (beside.join(name), PathBuf::from("data"))
        } else {
            (
                signer.directory.with_file_name("nodes").join(name),
                Path::new("/var/lib/rdfs").join(name),
            )
        };
        let (directory, data) = (
            self.bundle.clone().unwrap_or(directory),
            self.data.clone().unwrap_or(data),
        );
        let has_bundle = directory.join(NODE_FILE).exists();
        if has_bundle && known.is_none() {
            return Err(hinted(
                format_args!("{} holds another node's bundle", directory.display()),
                "choose another name, or move that away",
            ));
        }
        std::fs::create_dir_all(&directory)
            .with_context(|| format!("cannot write to {}", directory.display()))?;

        let rack = self.rack.clone().unwrap_or_else(|| name.clone());
        let call = AddNode {
            name: name.clone(),
            address,
            rack,
            gear: self.gear,
            capacity: self.capacity,
        };
        let map: ClusterMap = admin::answer(router.ask_map(call)).await?;
        if !has_bundle {
            let node = map
                .node_named(name)
                .with_context(|| format!("{name} was removed meanwhile"))?;
            let issued = signer.authority.issue(Role::Node, name);
            enrol(&router, &issued).await?;
            bundle::create(&directory, |stage| {
                bundle::added_node(stage, &issued, &map, node, &data)?;
                if is_local {
                    bundle::add_local_power(stage)
                } else {
                    Ok(())
                }
            })?;
        }
        if is_local {
            local::start_node(&beside, name).await?;
        } else if !globals.json {
            output::line(format!(
                "Copy the files in {} to /etc/rdfs on its machine, and there run",
                directory.display()
            ))?;
            output::line("  rdfs node run /etc/rdfs/node.toml")?;
            output::line(
                "Add its address to `nodes` in client and admin files, so that they still work if the first nodes are removed.",
            )?;
        }
        if self.no_wait {
            return Ok(());
        }
        let awaited = |status: &Status| {
            let is_awaited = status
                .nodes
                .iter()
                .any(|node| node.name == *name && node.state == NodeState::Down);
            is_awaited.then(|| format!("waiting for {name} to start"))
        };
        finish(
            &router,
            awaited,
            &format!("{name} is up, and has received its blocks"),
            globals,
        )
        .await
    }
}
