//! `rdfs snapshot schedule`

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use rdfs_common::router::Router;
use rdfs_common::settings::Settings;
use rdfs_common::wire::Period;

use super::catalog;
use crate::verbs::config;
use crate::{Globals, output};

#[derive(Args)]
pub struct Schedule {
    /// Take one each hour, and keep the last N; with 0, take none and leave those that there are
    #[arg(long, value_name = "N")]
    hourly: Option<usize>,
    /// The same for each day, by UTC
    #[arg(long, value_name = "N")]
    daily: Option<usize>,
    /// The same for each week, from Monday
    #[arg(long, value_name = "N")]
    weekly: Option<usize>,
}

impl Schedule {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let counts = Period::ALL
            .into_iter()
            .zip([self.hourly, self.daily, self.weekly]);
        let given = Vec::from_iter(counts.filter_map(|(period, count)| Some((period, count?))));
        let (snapshots, mut surplus) = (catalog::read(router).await?.snapshots, 0);
        for &(period, count) in &given {
            Settings::default().set(period.setting(), &count.to_string())?;
            let ours = snapshots.iter().filter(|it| it.period == Some(period));
            surplus += if count > 0 {
                ours.skip(count).count()
            } else {
                0
            };
        }
        if surplus > 0 {
            let risk = format!("The oldest {surplus} of the schedule's snapshots will be deleted.");
            output::insist(&risk, globals.yes)?;
        }
        let mut settings = router.map().settings.clone();
        for (period, count) in given {
            settings = (config::set(router, period.setting(), &count.to_string()).await?).settings;
        }
        let kept = Period::ALL.map(|period| (period.word(), settings.snapshots_kept(period)));
        if globals.json {
            return output::json(&BTreeMap::from(kept));
        }
        let row = |(period, count): (&str, usize)| match count {
            0 => [period.into(), "off".into()],
            count => [period.into(), count.to_string()],
        };
        output::table(["PERIOD", "KEEPS"], kept.map(row))
    }
}
