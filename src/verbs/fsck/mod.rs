//! `rdfs fsck`

mod survey;

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Kind;
use rdfs_common::router::Router;
use rdfs_common::wire::{Audit, FsError, ReadDirectory, Reconcile, Refusal};
use serde::Serialize;

use self::survey::{Fault, Survey};
use super::scrub::check_blocks;
use crate::failure::hinted;
use crate::progress::Progress;
use crate::{Globals, admin, output};

/// The cluster keeps working meanwhile, so a fault counts only if every pass sees it the same.
const PASSES: usize = 3;

const EXAMPLES: &str = "\
It checks names, link counts and extent maps, and that every copy is there. To check the bytes
too, run `rdfs scrub --wait` first. It changes no file, and exits 0 only when all is sound.

Example:
  rdfs fsck --json";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Fsck {
    /// After a recovery, let deletion resume even though there are problems
    #[arg(long)]
    accept_loss: bool,
}

#[derive(Serialize)]
struct Report {
    sound: bool,
    inodes: usize,
    /// Readable, but with fewer copies than they should have.
    degraded_files: usize,
    problems: Vec<Problem>,
}

#[derive(Serialize)]
struct Problem {
    /// `None` for an inode that no path leads to.
    path: Option<String>,
    inode: Ino,
    problem: &'static str,
}

impl Fsck {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        check_blocks(&router, false).await?;
        let mut survey = take_survey(&router).await?;
        let mut faults: BTreeMap<Fault, Option<String>> = survey.faults();
        for _ in 1..PASSES {
            if !faults.is_empty() {
                survey = take_survey(&router).await?;
                let again = survey.faults();
                faults.retain(|fault, _| again.contains_key(fault));
            }
        }
        let problem = |(fault, path): (Fault, _)| Problem {
            path,
            inode: fault.ino,
            problem: fault.sort.describe(),
        };
        let mut problems: Vec<Problem> = faults.into_iter().map(problem).collect();
        problems.sort_by(|a, b| a.path.cmp(&b.path));
        let report = Report {
            sound: problems.is_empty(),
            inodes: survey.inodes.len(),
            degraded_files: survey.degraded_files(),
            problems,
        };
        if globals.json {
            output::json(&report)?
        } else {
            report.print()?
        }
        if report.sound || self.accept_loss {
            for shard in &router.map().shards {
                admin::answer(router.ask_shard(shard.id, Reconcile)).await?;
            }
        }
        match report.problems.len() {
            0 => Ok(()),
            count => Err(hinted(
                format_args!("problems found: {count}"),
                "start any node that is down; restore what is lost from a backup, or delete it",
            )),
        }
    }
}

impl Report {
    fn print(&self) -> Result<()> {
        for Problem {
            path,
            inode,
            problem,
        } in &self.problems
        {
            output::line(format!(
                "{}: {problem}",
                path.clone().unwrap_or_else(|| format!("inode {inode}"))
            ))?;
        }
        if self.degraded_files > 0 {
            output::line(format!(
                "files with too few copies, for repair to restore: {}",
                self.degraded_files
            ))?;
        }
        output::line(format!(
            "checked {} inodes: {}",
            self.inodes,
            if self.sound { "sound" } else { "not sound" }
        ))
    }
}

async fn take_survey(router: &Router) -> Result<Survey> {
    let (mut survey, mut progress) = (Survey::default(), Progress::start());
    for shard in &router.map().shards {
        let mut after = Some(Ino(0));
        while let Some(from) = after {
            let page = admin::answer(router.ask_shard(shard.id, Audit { after: from })).await?;
            after = page.last().map(|last| last.attr.ino);
            survey
                .inodes
                .extend(page.into_iter().map(|audited| (audited.attr.ino, audited)));
            progress.show(format!("{} inodes", survey.inodes.len()));
        }
    }
    for directory in survey
        .inodes
        .values()
        .filter(|audited| audited.attr.kind == Kind::Directory)
        .map(|audited| audited.attr.ino)
    {
        let mut after = Some(0);
        while let Some(after_cookie) = after {
            let listing = async {
                match router
                    .ask_shard(
                        directory.shard(),
                        ReadDirectory {
                            caller: None,
                            directory,
                            after_cookie,
                        },
                    )
                    .await
                {
                    Err(Refusal::Fs(FsError::Gone)) => Ok(None),
                    listing => listing.map(Some),
                }
            };
            let Some(listing) = admin::answer(listing).await? else {
                break;
            };
            after = listing
                .entries
                .last()
                .filter(|_| !listing.complete)
                .map(|last| last.cookie);
            for listed in listing.entries {
                survey.names.entry(listed.entry.ino).or_default().push((
                    directory,
                    listed.name,
                    listed.entry.kind,
                ));
            }
            progress.show(format!(
                "{} of {} inodes found by name",
                survey.names.len(),
                survey.inodes.len()
            ));
        }
    }
    Ok(survey)
}
