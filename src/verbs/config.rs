//! `rdfs config`

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use clap::Subcommand;
use rdfs_common::map::ClusterMap;
use rdfs_common::router::Router;
use rdfs_common::settings::{Setting, Settings};
use rdfs_common::wire::SetSetting;

use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Examples:
  rdfs config get
  rdfs config get copies
  rdfs config set mount.fence_after 2m";

#[derive(Subcommand)]
#[command(after_help = EXAMPLES)]
pub enum Config {
    /// Show one setting's value, or all settings
    #[command(after_help = EXAMPLES)]
    Get {
        /// Such as `copies`; leave it out to list them all, with their meanings
        key: Option<String>,
    },
    /// Change a setting on the running cluster
    #[command(after_help = EXAMPLES)]
    Set {
        /// Such as `copies`; `rdfs config get` lists them all
        key: String,
        /// The new value
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

impl Config {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Get { key } => {
                let only = key.as_deref().map(Setting::named).transpose()?;
                let router = admin::connect(&globals.config).await?;
                print(&router.map().settings, only, globals.json)
            }
            Self::Set { key, value } => {
                Settings::default().set(&key, &value)?;
                let map = set(&admin::connect(&globals.config).await?, &key, &value).await?;
                let (wanted, copies) = (map.wanted_copies(), map.settings.copies());
                if key == "copies" && wanted < copies {
                    output::warn(format!(
                        "the cluster has too few nodes, so data gets only {wanted} of {copies} copies"
                    ));
                }
                if globals.json {
                    return print(&map.settings, Some(Setting::named(&key)?), true);
                }
                output::line(format!("{key} = {}", map.settings.get(&key)?))
            }
        }
    }
}

pub async fn set(router: &Router, key: &str, value: &str) -> Result<ClusterMap> {
    let asking = router.ask_map(SetSetting {
        key: key.into(),
        value: value.into(),
    });
    (admin::answer(asking).await).with_context(|| format!("cannot set `{key}`"))
}

fn print(settings: &Settings, only: Option<&Setting>, json: bool) -> Result<()> {
    let rows = (settings.all()).filter(|(row, _)| only.is_none_or(|only| only.key == row.key));
    if json {
        let values = rows.map(|(setting, value)| (setting.key, value));
        output::json(&values.collect::<BTreeMap<_, _>>())
    } else if let Some(only) = only {
        output::line(settings.get(only.key)?)
    } else {
        let rows =
            rows.map(|(row, value)| [row.key, value, row.default, row.help].map(String::from));
        output::table(["KEY", "VALUE", "DEFAULT", "MEANING"], rows)
    }
}
