//! `rdfs status`

pub mod advice;
mod report;

use std::process::ExitCode;

use anyhow::Result;
use rdfs_common::identity::Role;
use rdfs_common::router::{RouteError, Router};
use rdfs_common::status::{Health, gather};
use serde_json::json;

pub use self::report::print_shards;
use super::local;
use crate::failure::{Failure, hinted};
use crate::{Globals, admin, output};

/// What monitoring plugins call unknown.
const COULD_NOT_ASK: u8 = 3;

pub const EXAMPLES: &str = "\
Exit codes:
  0 ok    1 degraded    2 unavailable, or no node answers    3 wrong command, config or credential

Examples:
  rdfs status
  rdfs -c demo/admin.toml status --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Show {
    /// Also show the measured network and disk times that placement uses
    #[arg(long)]
    times: bool,
}

impl Show {
    pub fn run(self, globals: &Globals) -> ExitCode {
        match admin::block_on(self.show(globals)) {
            Ok(health) => health.code().into(),
            Err(error) => {
                Failure::of(&error).print();
                COULD_NOT_ASK.into()
            }
        }
    }

    async fn show(self, globals: &Globals) -> Result<Health> {
        let (config, identity) = admin::load(&globals.config)?;
        // The shards would refuse it, and so seem to have no leaders.
        if matches!(identity.peer().role, Role::Mount | Role::ReadOnlyMount) {
            return Err(hinted(
                format_args!("{} holds a mount's credential", globals.config.display()),
                "use an admin.toml",
            ));
        }
        let status = match Router::connect(&identity, &config.nodes).await {
            Ok(router) => gather(&router).await,
            Err(error) if is_outage(&error) => return report_outage(&error, globals),
            Err(error) => return Err(error.into()),
        };
        if globals.json {
            output::json(&status)?;
            return Ok(status.health);
        }
        report::print(&status)?;
        if self.times {
            super::policies::print_times(&status.policies)?;
        }
        let local = local::around(&globals.config);
        report::print_steps(&advice::next_steps(&status, local.as_deref()))?;
        Ok(status.health)
    }
}

/// Whether the cluster is at fault, and not the caller's config or credential.
pub fn is_outage(error: &RouteError) -> bool {
    matches!(error, RouteError::Silent(_) | RouteError::Unfounded(_))
        || matches!(error, RouteError::Transport(error) if !error.is_permanent())
}

fn report_outage(cause: &RouteError, globals: &Globals) -> Result<Health> {
    let (health, warning) = (
        Health::Unavailable,
        format!("no node is available: {cause}"),
    );
    if globals.json {
        // With no lists, since a script would find every node of an empty one to be up.
        output::json(&json!({ "health": health, "warnings": [warning] }))?;
    } else {
        output::line(format!("health: {} (no node is available)", health.name()))?;
    }
    let hint = match local::around(&globals.config) {
        Some(directory) => format!("run `rdfs local up {}`", output::shell_word(&directory)),
        None => format!(
            "start the nodes, and check the addresses in {}",
            globals.config.display()
        ),
    };
    Failure::of(&hinted(cause, hint)).print();
    Ok(health)
}
