//! `rdfs fsck`

mod mends;
mod survey;
mod trees;

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use rdfs_common::ids::{GroupId, Ino};
use rdfs_common::inode::Kind;
use rdfs_common::router::Router;
use rdfs_common::status::gather;
use rdfs_common::wire::custody::{self, Mend, MendShard};
use rdfs_common::wire::{Audit, GetShardReport, ReadDirectory, Reconcile, Refusal};
use serde::Serialize;

use self::survey::{Fault, Survey};
use super::scrub::check_blocks;
use crate::failure::hinted;
use crate::listing::unless_gone;
use crate::progress::{Progress, sweep};
use crate::{Globals, admin, output};

/// The cluster keeps working meanwhile, so a fault counts only if every pass sees it the same.
const PASSES: usize = 3;
/// The longest chain is to take a Fat-Btree apart in three steps, cut a loop, make /lost+found,
/// name the directory, and set its parent.
const MAX_REPAIR_ROUNDS: usize = 12;

const EXAMPLES: &str = "\
It checks names, link counts and extent maps, and that every copy is there. To check the bytes
too, run `rdfs scrub --wait` first. Without --repair it changes no file. It exits 0 only when all is
sound, and then, after a recovery or a restore, lets deletion resume.

Examples:
  rdfs fsck --json
  rdfs fsck --repair";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Fsck {
    /// After a recovery, let deletion resume even though there are problems
    #[arg(long)]
    accept_loss: bool,
    /// Remove names that lead nowhere, put inodes with no name in /lost+found, and set counts right
    #[arg(long)]
    repair: bool,
}

#[derive(Serialize)]
struct Report {
    sound: bool,
    inodes: usize,
    /// Readable, but with fewer copies than they should have.
    degraded_files: usize,
    problems: Vec<Problem>,
    /// What `--repair` has put right.
    repaired: Vec<Problem>,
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
        // A block whose listed copies are missing may have a sound one that is not listed.
        sweep(&router, &gather(&router).await).await;
        let (mut survey, mut faults) = find_faults(&router).await?;
        let mut repaired = Vec::new();
        if self.repair && !survey.mends(&faults).is_empty() {
            let before = problems(&faults);
            if !globals.json {
                before.iter().try_for_each(Problem::print)?;
            }
            output::insist(
                "Names that lead nowhere are removed, and inodes with no name go to /lost+found.",
                globals.yes,
            )?;
            for _ in 0..MAX_REPAIR_ROUNDS {
                if !mend(&router, &survey, &faults).await? {
                    break;
                }
                (survey, faults) = find_faults(&router).await?;
            }
            let remains = |it: &Problem| {
                faults
                    .keys()
                    .any(|fault| (fault.ino, fault.sort.describe()) == (it.inode, it.problem))
            };
            repaired.extend(before.into_iter().filter(|it| !remains(it)));
        }
        let report = Report {
            sound: faults.is_empty(),
            inodes: survey.inodes.len(),
            degraded_files: survey.degraded_files(),
            problems: problems(&faults),
            repaired,
        };
        if globals.json {
            output::json(&report)?
        } else {
            report.print()?
        }
        if report.sound || self.accept_loss {
            resume_deletion(&router, globals).await?;
        }
        let hint = match survey.mends(&faults).is_empty() || self.repair {
            true => "start any node that is down; restore what is lost from a backup, or delete it",
            false => "`rdfs fsck --repair` mends names and link counts",
        };
        match report.problems.len() {
            0 => Ok(()),
            count => Err(hinted(format_args!("problems found: {count}"), hint)),
        }
    }
}

type Faults = BTreeMap<Fault, Option<String>>;

async fn find_faults(router: &Router) -> Result<(Survey, Faults)> {
    let mut survey = take_survey(router).await?;
    let mut faults = survey.faults();
    for _ in 1..PASSES {
        if !faults.is_empty() {
            survey = take_survey(router).await?;
            let again = survey.faults();
            faults.retain(|fault, _| again.contains_key(fault));
        }
    }
    Ok((survey, faults))
}

fn problems(faults: &Faults) -> Vec<Problem> {
    let problem = |(fault, path): (&Fault, &Option<String>)| Problem {
        path: path.clone(),
        inode: fault.ino,
        problem: fault.sort.describe(),
    };
    let mut problems: Vec<Problem> = faults.iter().map(problem).collect();
    problems.sort_by(|a, b| a.path.cmp(&b.path));
    problems
}

/// Says whether there was anything to try.
async fn mend(router: &Router, survey: &Survey, faults: &Faults) -> Result<bool> {
    let (mends, mut progress) = (survey.mends(faults), Progress::start());
    for (done, mend) in mends.iter().enumerate() {
        progress.show(format!("{done} of {} mended", mends.len()));
        let asking = async {
            let mut mend = mend.clone();
            if let Mend::AddEntry {
                directory, name, ..
            }
            | Mend::MakeDirectory { directory, name } = &mut mend
                && let Ok(found) = router.look_up(*directory, name).await
            {
                *directory = found.directory.attr.ino;
            }
            match custody::ask(router, GroupId::Shard(mend.shard()), MendShard(mend)).await {
                // It has changed meanwhile. The next survey shows what is left to do.
                Ok(_) | Err(Refusal::Fs(_)) => Ok(()),
                Err(refusal) => Err(refusal),
            }
        };
        admin::answer(asking).await?;
    }
    Ok(!mends.is_empty())
}

async fn resume_deletion(router: &Router, globals: &Globals) -> Result<()> {
    for shard in router.map().shards.iter().map(|shard| shard.id) {
        if admin::answer(router.ask_shard(shard, GetShardReport))
            .await?
            .unreconciled
        {
            admin::answer(router.ask_shard(shard, Reconcile)).await?;
            if !globals.json {
                output::line(format!(
                    "shard {shard} deletes again, starting with the blocks of the changes that it lost"
                ))?;
            }
        }
    }
    Ok(())
}

impl Problem {
    fn print(&self) -> Result<()> {
        let place = (self.path.clone()).unwrap_or_else(|| format!("inode {}", self.inode));
        output::line(format!("{place}: {}", self.problem))
    }
}

impl Report {
    fn print(&self) -> Result<()> {
        if !self.repaired.is_empty() {
            output::line(format!("problems repaired: {}", self.repaired.len()))?;
        }
        self.problems.iter().try_for_each(Problem::print)?;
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
    for attr in survey.inodes.values().map(|audited| audited.attr) {
        // What is left in a part that has been discarded names nothing.
        if attr.kind != Kind::Directory || attr.is_part() && attr.nlink == 0 {
            continue;
        }
        let directory = attr.ino;
        if attr.spread.is_some()
            && let Some(pages) = trees::read_pages(router, directory).await?
        {
            survey
                .trees
                .entry(attr.whole())
                .or_default()
                .insert(directory, pages);
        }
        let mut after = Some(0);
        while let Some(after_cookie) = after {
            let call = ReadDirectory {
                caller: None,
                directory,
                after_cookie,
            };
            let Some(listing) = unless_gone(router.ask_shard(directory.shard(), call)).await?
            else {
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
