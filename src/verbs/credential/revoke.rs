//! `rdfs credential revoke`

use anyhow::{Result, ensure};
use clap::Args;
use futures_util::future::join_all;
use rdfs_common::identity::{Peer, Role};
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::wire;
use rdfs_common::wire::GetReplicas;

use super::list::{Listed, named};
use crate::failure::hinted;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Examples:
  rdfs credential revoke web1                every credential of that name
  rdfs credential revoke 3f9c0a17d2e4b865    one, by its id
  rdfs credential revoke n2 --old            those that a renewal has replaced";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Revoke {
    /// As shown by `rdfs credential list`
    #[arg(value_name = "NAME_OR_ID")]
    credential: String,
    /// Revoke only those that a renewal has replaced
    #[arg(long)]
    old: bool,
}

impl Revoke {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        let map = admin::current_map(&router).await?;
        let word = &self.credential;
        let unrevoked = named(&map, word)?.into_iter().filter(|it| !it.revoked);
        let holders: Vec<&Peer> = unrevoked
            .map(|record| &record.holder)
            .filter(|holder| !self.old || map.credentials.is_superseded(holder))
            .collect();
        if let Some(first) = holders.first() {
            ensure!(
                holders.iter().all(|holder| holder.role == first.role),
                "{word} has credentials of several roles: name each by its id"
            );
            let risk = match first.role {
                Role::Node => check_node(&router, &holders).await?,
                _ => "Whoever still uses it is cut off at once",
            };
            let Peer { role, name, .. } = first;
            output::insist(
                &format!("The {role} credential of {name} can never be used again. {risk}."),
                globals.yes,
            )?;
            let call =
                wire::admin::Revoke(holders.iter().map(|holder| holder.credential).collect());
            admin::answer(wire::admin::ask(&router, GroupId::Map, call)).await?;
        }
        if globals.json {
            let listed = holders.iter().map(|holder| Listed::new(holder, "revoked"));
            return output::json(&listed.collect::<Vec<_>>());
        }
        if holders.is_empty() {
            return output::line(format!("{word} has nothing left to revoke"));
        }
        holders.iter().try_for_each(
            |Peer {
                 role,
                 name,
                 credential,
                 ..
             }| {
                output::line(format!("revoked {role} credential {credential} of {name}"))
            },
        )
    }
}

/// Refuses to cut off a node without which some group has no majority, since that could not be
/// undone. Otherwise returns what will happen to the node.
async fn check_node(router: &Router, holders: &[&Peer]) -> Result<&'static str> {
    let map = router.map();
    let Some(node) = holders
        .first()
        .and_then(|holder| map.node_named(&holder.name))
    else {
        return Ok("That node has left the cluster");
    };
    let name = &node.name;
    let Ok(in_use) = router.transport().credential_at(&node.address).await else {
        return Ok("That node does not answer, and will need a renewed credential to return");
    };
    if holders.iter().all(|holder| holder.credential != in_use) {
        return Ok("That node is using another credential");
    }
    let answers = join_all(
        map.present_nodes()
            .map(|node| router.ask_node(node, GetReplicas)),
    )
    .await;
    let answered = map
        .present_nodes()
        .zip(&answers)
        .filter(|(_, answer)| answer.is_ok());
    let others: Vec<_> = answered
        .map(|(node, _)| node.disk)
        .filter(|disk| *disk != node.disk)
        .collect();
    let reports = || answers.iter().flatten().flatten();
    for group in reports().map(|report| report.group) {
        let newest = reports()
            .filter(|it| it.group == group)
            .max_by_key(|it| it.end);
        if newest.is_some_and(|report| {
            report.electorates.concat().contains(&node.disk)
                && !report.can_elect(|disk| others.contains(disk))
        }) {
            return Err(hinted(
                format_args!(
                    "{name} is using that credential, and {group} has no majority without {name}"
                ),
                format_args!(
                    "run `rdfs credential renew {name}`, put the new files in place, and add --old"
                ),
            ));
        }
    }
    Ok("That node is using it, and will be down until it has a renewed one")
}
