//! The operator's everyday commands. Most run while the next faults come, and any may be refused.

use rdfs_common::ids::DiskId;
use rdfs_common::level::Level;
use rdfs_common::map::{ClusterMap, Standing};
use rdfs_simulation::Image;

use super::machines::{hold_for_a_while, take_down};
use super::spare::{hides_no_damage, steady_survey};
use super::{disks, free_node};
use crate::cluster::{Command, OFFICE, data_directory};
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;
use crate::shape::{MAX_NODES, Place, SETTINGS};

const MAX_COMMANDS_AT_ONCE: usize = 3;
pub const BACKUP_FILE: &str = "~/backup";

/// What the operator has put by. The numbers are those of nodes.
#[derive(Default)]
pub struct Belongings {
    pub old_disks: Vec<(usize, Image)>,
    pub images: Vec<(usize, DiskId, Image)>,
    pub backup: Option<Backup>,
    /// The node whose `node add` has yet to succeed, with that command.
    pub unfinished_add: Option<(usize, String)>,
    pub checks: Vec<Command>,
}

pub struct Backup {
    pub begun: std::time::Duration,
    pub command: Command,
    /// The docs ask for a new backup whenever this changes.
    pub outline: Outline,
}

pub type Outline = (Vec<String>, Level);

pub fn outline(map: &ClusterMap) -> Outline {
    let names = map.present_nodes().map(|node| node.name.clone());
    (names.collect(), map.settings.level())
}

fn start(run: &mut Run, line: &str) -> Option<Command> {
    let commands = &mut run.cluster.commands;
    let has_room = commands.running().len() < MAX_COMMANDS_AT_ONCE;
    has_room.then(|| commands.start(&mut run.cluster.world, OFFICE, line))
}

fn order(run: &mut Run, line: &str) -> Outcome<bool> {
    Ok(start(run, line).is_some())
}

fn members(run: &Run) -> Vec<String> {
    let map = run.checks.truth.map().unwrap_or_default();
    let members = map
        .present_nodes()
        .filter(|node| node.standing == Standing::Member);
    members.map(|node| node.name.clone()).collect()
}

pub fn add(run: &mut Run) -> Outcome<bool> {
    if run.belongings.unfinished_add.is_none() {
        if run.cluster.nodes.len() >= MAX_NODES {
            return Ok(false);
        }
        let number = run.add_machine();
        let Place {
            rack,
            gear,
            capacity,
        } = run.shape.new_place(&mut run.rng);
        let node = &run.cluster.nodes[number];
        let (name, address, data) = (&node.name, node.address(), data_directory(node.machine));
        let line = format!(
            "node add {name} {address} --rack r{rack} --gear {gear} --capacity {capacity} --data {} --no-wait",
            data.display()
        );
        run.belongings.unfinished_add = Some((number, line));
    }
    finish_add(run).map(|_| true)
}

/// Says whether none is left unfinished.
pub fn finish_add(run: &mut Run) -> Outcome<bool> {
    let Some((number, line)) = run.belongings.unfinished_add.clone() else {
        return Ok(true);
    };
    let is_done = run.command(OFFICE, &line)?.result.is_ok();
    if is_done {
        run.belongings.unfinished_add = None;
        run.install(number);
        run.cluster
            .commands
            .tell_admin_of(&run.cluster.nodes[number].address());
    }
    Ok(is_done)
}

pub fn drain(run: &mut Run) -> Outcome<bool> {
    let members = members(run);
    let least = run.rng.pick([2, 4, 4, 4]);
    match run.rng.choice(&members).filter(|_| members.len() >= least) {
        Some(name) => order(run, &format!("node drain {name} --no-wait")),
        None => Ok(false),
    }
}

/// Whether the node can be done without is for the command to find out.
pub fn remove(run: &mut Run) -> Outcome<bool> {
    let is_known = steady_survey(run).is_some_and(|survey| hides_no_damage(&survey));
    let Some(number) = free_node(run).filter(|_| is_known && members(run).len() >= 3) else {
        return Ok(false);
    };
    let name = run.cluster.nodes[number].name.clone();
    if !run.rng.one_in(4) {
        history::event(format_args!("{name} is switched off"));
        take_down(run, number)?;
        let pause = run.rng.milliseconds(0..4_000);
        run.pass(pause)?;
    }
    run.command(OFFICE, &format!("node remove {name} --no-wait"))?;
    match run.cluster.nodes[number].is_held {
        true => hold_for_a_while(run, number, "stays off"),
        false => Ok(true),
    }
}

pub fn gear(run: &mut Run) -> Outcome<bool> {
    let (members, top) = (
        members(run),
        run.checks.truth.map().map_or(1, |it| it.top_gear()),
    );
    let line = match (run.rng.u8(..8), run.rng.choice(members)) {
        (0, Some(name)) => format!("gear assign {name} {}", run.rng.u8(1..=3)),
        _ if top == 1 => return Ok(false),
        (1, _) => "gear auto".into(),
        (2, _) => format!("gear set {} --wait", run.rng.u8(1..=top)),
        _ => format!("gear set {}", run.rng.u8(1..=top)),
    };
    order(run, &line)
}

fn some_directory(run: &mut Run) -> String {
    run.era
        .as_ref()
        .map_or("/".into(), |era| era.some_directory(&mut run.rng))
}

pub fn copies(run: &mut Run) -> Outcome<bool> {
    let count = run.rng.pick(["1", "2", "2", "2", "3", "3", "3", "4", "5"]);
    if run.rng.bool() {
        return order(run, &format!("config set copies {count}"));
    }
    run.checks.rule.note_change();
    let (count, path) = (run.rng.pick([count, count, "default"]), some_directory(run));
    order(run, &format!("setrep {count} {path}"))
}

/// Lowers the copies and raises them again, while a node is slow to carry out its deletions.
pub fn second_thoughts(run: &mut Run) -> Outcome<bool> {
    let Some(copies) = run.checks.truth.map().map(|map| map.wanted_copies()) else {
        return Ok(false);
    };
    if copies < 2
        || !disks::stalling(run)?
        || !order(run, &format!("config set copies {}", copies - 1))?
    {
        return Ok(false);
    }
    let pause = run.rng.milliseconds(200..3_000);
    run.pass(pause)?;
    order(run, &format!("config set copies {copies}")).map(|_| true)
}

pub fn setting(run: &mut Run) -> Outcome<bool> {
    let (key, values) = SETTINGS[run.rng.usize(..SETTINGS.len())];
    let value = values[run.rng.usize(..values.len())];
    order(run, &format!("config set {key} {value}"))
}

pub fn tier(run: &mut Run) -> Outcome<bool> {
    let (tier, path) = (
        run.rng.pick(["cold", "cold", "warm", "hot", "auto"]),
        some_directory(run),
    );
    match run.rng.one_in(4) {
        true => order(run, "tier run"),
        false => order(run, &format!("tier pin {tier} {path}")),
    }
}

pub fn spread(run: &mut Run) -> Outcome<bool> {
    match run
        .era
        .as_ref()
        .map(|era| era.spreadable_directory(&mut run.rng))
    {
        Some(path) => order(run, &format!("shard spread {path} --fan-out 3")),
        None => Ok(false),
    }
}

pub fn scrub(run: &mut Run) -> Outcome<bool> {
    order(run, "scrub")
}

/// The calm looks at what it has reported.
pub fn fsck(run: &mut Run) -> Outcome<bool> {
    let command = start(run, "fsck --json");
    run.belongings.checks.extend(command.clone());
    Ok(command.is_some())
}

pub fn backup(run: &mut Run) -> Outcome<bool> {
    let is_saving = |backup: &Backup| backup.command.finished().is_none();
    if run.belongings.backup.as_ref().is_some_and(is_saving) {
        return Ok(false);
    }
    let outline = outline(&run.checks.truth.map().unwrap_or_default());
    let Some(command) = start(run, &format!("backup save {BACKUP_FILE}")) else {
        return Ok(false);
    };
    let begun = rdfs_simulation::now();
    run.belongings.backup = Some(Backup {
        begun,
        command,
        outline,
    });
    Ok(true)
}

pub fn upgrade(run: &mut Run) -> Outcome<bool> {
    match run
        .checks
        .truth
        .map()
        .is_some_and(|map| map.settings.level() < Level::TOP)
    {
        true => order(run, "upgrade finish"),
        false => Ok(false),
    }
}
