//! `rdfs fsck`

mod scan;
mod sharing;

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::ids::{GroupId, Ino, ShardId};
use rdfs_common::router::Router;
use rdfs_common::status::gather;
use rdfs_common::wire;
use rdfs_common::wire::admin::{Mend, MendShard};
use rdfs_common::wire::{GetShardReport, Reconcile, Refusal};
use rdfs_node::policy::fsck::{Fault, Findings, KeepBlocks, MAX_FIX_ROUNDS, StaleScan};
use serde::Serialize;

use self::scan::find_faults;
use self::sharing::find_sharing_problems;
use super::scrub::check_blocks;
use crate::failure::hinted;
use crate::progress::{Progress, sweep};
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
It checks names, link counts, extent maps and every reference to a shared block, and that every copy
of every block exists, in snapshots too. To check the data too, run `rdfs scrub --wait` first.
Without --repair it changes no file. It exits with 0 only if it finds no problem.

After `rdfs recover` or `rdfs backup restore`, the recovered shards delete no blocks until fsck finds
no problem. They then delete the blocks of the changes that were lost.

Examples:
  rdfs fsck --json
  rdfs fsck --repair";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Fsck {
    /// After a recovery, let deletion resume even if there are problems
    #[arg(long)]
    accept_loss: bool,
    /// Remove names that lead nowhere, put files with no name in /lost+found, and fix link counts
    #[arg(long)]
    repair: bool,
}

#[derive(Serialize)]
struct Report {
    sound: bool,
    inodes: usize,
    /// Changed during every scan in a way that hid whether they are sound.
    unchecked_inodes: usize,
    /// Readable, but with fewer copies than they should have.
    degraded_files: usize,
    problems: Vec<Problem>,
    /// What `--repair` has fixed.
    repaired: Vec<Problem>,
}

#[derive(Serialize)]
struct Problem {
    /// `None` for an inode that no path leads to.
    path: Option<String>,
    inode: Ino,
    problem: &'static str,
    /// The snapshots that have the damaged version, if it is not the live one.
    snapshots: Vec<String>,
}

impl Fsck {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let router = admin::connect(&globals.config).await?;
        check_blocks(&router, false).await?;
        // A block whose listed copies are missing may have a sound one that is not listed.
        sweep(&router, &gather(&router).await).await;
        let mut findings = find_faults(&router).await?;
        let mut repaired = Vec::new();
        if self.repair && findings.has_fixes() {
            repaired = problems(&findings);
            if !globals.json {
                repaired.iter().try_for_each(Problem::print)?;
            }
            findings = repair(&router, findings, globals).await?;
            repaired.retain(|it| {
                let is_it =
                    |left: &Fault| (left.ino, left.kind.describe()) == (it.inode, it.problem);
                !findings.faults().iter().any(is_it)
            });
        }
        let mut left = problems(&findings);
        let of_sharing = find_sharing_problems(&router, findings.scan()).await?;
        let is_sharing_sound = of_sharing.is_empty() || self.accept_loss;
        left.extend(of_sharing);
        let report = Report {
            sound: left.is_empty(),
            inodes: findings.scan().inodes.len(),
            unchecked_inodes: findings.unchecked().len(),
            degraded_files: findings.scan().degraded_files(),
            problems: left,
            repaired,
        };
        if globals.json {
            output::json(&report)?
        } else {
            report.print()?
        }
        self.resume_deletion(&router, &findings, is_sharing_sound, globals)
            .await?;
        let hint = match findings.has_fixes() && !self.repair {
            true => "run `rdfs fsck --repair` to fix names and link counts",
            false => {
                "start any node that is down; copy damaged files back from a snapshot or a backup, or delete them; delete damaged snapshots"
            }
        };
        match report.problems.len() {
            0 => Ok(()),
            count => Err(hinted(format_args!("problems found: {count}"), hint)),
        }
    }

    async fn resume_deletion(
        &self,
        router: &Router,
        findings: &Findings,
        is_sharing_sound: bool,
        globals: &Globals,
    ) -> Result<()> {
        let recovered = recovered_shards(router).await?;
        if recovered.is_empty() {
            return Ok(());
        }
        let map = admin::current_map(router).await?;
        let paused = "deletion stays paused after the recovery";
        let verdict = findings.may_resume_deletion(&map, self.accept_loss);
        match verdict.and(is_sharing_sound.then_some(()).ok_or(KeepBlocks::Faults)) {
            Ok(()) => {}
            // The problems themselves make the command fail.
            Err(KeepBlocks::Faults) => {
                output::warn(format!("{paused}: fix the problems, or add --accept-loss"));
                return Ok(());
            }
            Err(KeepBlocks::UncheckedInodes) => {
                return Err(hinted(paused, "run this again while less is changing"));
            }
            Err(KeepBlocks::StaleScan) => {
                return Err(hinted(paused, format!("{StaleScan}, so run this again")));
            }
        }
        for shard in recovered {
            admin::answer(router.ask_shard(shard, Reconcile)).await?;
            if !globals.json {
                output::line(format!(
                    "shard {shard} deletes again, starting with the blocks of the changes that it lost"
                ))?;
            }
        }
        Ok(())
    }
}

/// The shards that have not deleted blocks since their recovery.
async fn recovered_shards(router: &Router) -> Result<Vec<ShardId>> {
    let mut recovered = Vec::new();
    for shard in router.map().shards.iter().map(|shard| shard.id) {
        let report = admin::answer(router.ask_shard(shard, GetShardReport)).await?;
        recovered.extend(report.unreconciled.then_some(shard));
    }
    Ok(recovered)
}

/// Returns what is found afterwards.
async fn repair(router: &Router, mut findings: Findings, globals: &Globals) -> Result<Findings> {
    let mut risk = String::from(
        "Names that lead nowhere will be removed, and files with no name put in /lost+found.",
    );
    if !recovered_shards(router).await?.is_empty() {
        risk += " If that fixes everything, the blocks of the changes lost in the recovery are deleted.";
    }
    output::insist(&risk, globals.yes)?;
    for _ in 0..MAX_FIX_ROUNDS {
        let map = (admin::current_map(router).await).context("cannot read the cluster map")?;
        match findings.fixes(&map) {
            Ok(fixes) if fixes.is_empty() => break,
            Ok(fixes) => apply(router, fixes).await?,
            Err(StaleScan) => {}
        }
        findings = find_faults(router).await?;
    }
    Ok(findings)
}

async fn apply(router: &Router, fixes: Vec<Mend>) -> Result<()> {
    let (count, mut progress) = (fixes.len(), Progress::start());
    for (done, mut fix) in fixes.into_iter().enumerate() {
        progress.show(format!("made {done} of {count} fixes"));
        let asking = async {
            // In a spread directory, a new name must go to the part that covers it.
            if let Mend::AddEntry {
                directory, name, ..
            }
            | Mend::MakeDirectory { directory, name } = &mut fix
                && let Ok(found) = router.look_up(*directory, name).await
            {
                *directory = found.directory.attr.ino;
            }
            match wire::admin::ask(router, GroupId::Shard(fix.shard()), MendShard(fix)).await {
                // If the inode has changed meanwhile, the next scan shows what is left to do.
                Ok(_) | Err(Refusal::Fs(_)) => Ok(()),
                Err(refusal) => Err(refusal),
            }
        };
        admin::answer(asking).await?;
    }
    Ok(())
}

fn problems(findings: &Findings) -> Vec<Problem> {
    let problem = |fault: &Fault| Problem {
        path: findings.scan().path(fault.ino),
        inode: fault.ino,
        problem: fault.kind.describe(),
        snapshots: Vec::new(),
    };
    let mut problems: Vec<Problem> = findings.faults().iter().map(problem).collect();
    problems.sort_by(|a, b| a.path.cmp(&b.path));
    problems
}

impl Problem {
    fn print(&self) -> Result<()> {
        let place = (self.path.clone()).unwrap_or_else(|| format!("inode {}", self.inode));
        match &self.snapshots[..] {
            [] => output::line(format!("{place}: {}", self.problem)),
            names => output::line(format!(
                "{place} in snapshot {}: {}",
                names.join(", "),
                self.problem
            )),
        }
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
                "files with too few copies, which the cluster repairs when it can: {}",
                self.degraded_files
            ))?;
        }
        if self.unchecked_inodes > 0 {
            output::warn(format!(
                "inodes that kept changing, and could not be checked: {}",
                self.unchecked_inodes
            ));
        }
        output::line(format!(
            "checked {} inodes: {}",
            self.inodes,
            if self.sound { "sound" } else { "not sound" }
        ))
    }
}
