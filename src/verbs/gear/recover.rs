//! `rdfs gear recover`

use anyhow::{Result, ensure};
use clap::Args;
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::wire::ReplicaReport;

use crate::failure::hinted;
use crate::verbs::backup::takeover::{Remains, Takeover, age, carry_out};
use crate::{Globals, output};

const EXAMPLES: &str = "\
Start every node that survives first. All that was written after they last heard from the lost
nodes is given up. Nothing is deleted afterwards until `rdfs fsck` has been run.

Examples:
  rdfs gear recover --lost n1,n2,n3
  rdfs gear recover                    when the nodes are back, without their databases";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Recover {
    /// The nodes that will never return
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    lost: Vec<String>,
}

impl Recover {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let remains = Remains::survey(router, &self.lost).await?;
        let plan = make_plan(&remains)?;
        let rows = plan.iter().map(|it| {
            let heir = remains.map.node(it.heir).map(|node| node.name.clone());
            [
                it.group.to_string(),
                heir.unwrap_or_default(),
                age(it.as_of),
            ]
        });
        output::table(["RECOVERS", "FROM", "LAST CHANGE THAT IT KNOWS"], rows)?;
        let mut risk = String::from("Everything newer is lost");
        if !self.lost.is_empty() {
            risk += &format!(", and {} can never return", self.lost.join(", "));
        }
        output::insist(&(risk + "."), globals.yes)?;

        let remains = Remains::survey(router, &self.lost).await?;
        ensure!(
            make_plan(&remains)? == plan,
            "the cluster has changed meanwhile: run this again"
        );
        carry_out(router, remains.next_map()?, &plan).await?;
        output::line(
            "recovered; run `rdfs fsck` to see what is missing, and to let deletion resume",
        )
    }
}

fn make_plan(remains: &Remains) -> Result<Vec<Takeover>> {
    let takeover = |(group, newest): (GroupId, Option<&(_, ReplicaReport)>)| {
        let (heir, report) = newest.ok_or_else(|| {
            hinted(
                format_args!("no survivor has any state of {group}"),
                "run `rdfs backup restore` instead",
            )
        })?;
        Ok(Takeover {
            group,
            heir: *heir,
            saved: None,
            as_of: report.changed,
        })
    };
    let plan: Vec<_> = remains.dead_groups().map(takeover).collect::<Result<_>>()?;
    ensure!(
        !plan.is_empty(),
        "every group keeps a majority, so there is nothing to recover: use `rdfs node remove`"
    );
    Ok(plan)
}
