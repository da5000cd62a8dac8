//! The operator's `rdfs` commands, and the files that they use.

use std::cell::RefCell;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rdfs_common::address::Address;
use rdfs_simulation::{MachineId, Printed, ProcessId, World};

use super::DATA_ROOT;
use crate::history;
use crate::shape::{Place, Shape, Sleep};

#[derive(Clone)]
pub struct Finished {
    pub result: Result<(), String>,
    pub printed: Printed,
}

#[derive(Clone)]
pub struct Command {
    pub line: String,
    process: ProcessId,
    result: Rc<RefCell<Option<Result<(), String>>>>,
    finished: Rc<RefCell<Option<Finished>>>,
}

impl Command {
    pub fn finished(&self) -> Option<Finished> {
        self.finished.borrow().clone()
    }
}

pub struct Commands {
    directory: PathBuf,
    running: Vec<Command>,
}

const WRITABLE: &str = "the run's own directory can be written";

impl Commands {
    pub(super) fn new(directory: &Path) -> Self {
        Self {
            directory: directory.to_owned(),
            running: Vec::new(),
        }
    }

    /// `line` follows `rdfs`. In it, `~` is the directory of this run's files.
    pub fn start(&mut self, world: &mut World, machine: MachineId, line: &str) -> Command {
        history::event(format_args!("rdfs {line}"));
        let home = self.directory.to_string_lossy();
        let words = ["-c", "~/bundles/admin/admin.toml", "--yes"].into_iter();
        let words = words
            .chain(line.split(' '))
            .map(|word| word.replace('~', &home));
        let (words, result) = (words.collect(), Rc::<RefCell<_>>::default());
        let slot = Rc::clone(&result);
        let work = async move { _ = slot.replace(Some(rdfs::embedded::command(words).await)) };
        let command = Command {
            line: line.into(),
            process: world.start(machine, work),
            result,
            finished: Rc::default(),
        };
        self.running.push(command.clone());
        command
    }

    pub(super) fn note_end(&mut self, process: ProcessId, printed: Printed) {
        let Some(command) = self
            .running
            .extract_if(.., |it| it.process == process)
            .next()
        else {
            return;
        };
        let home = self.directory.to_string_lossy();
        let result = command.result.take().unwrap_or(Err("it was killed".into()));
        let result = result.map_err(|error| error.replace(&*home, "~"));
        let how = result.as_ref().err().map_or("done", String::as_str);
        history::event(format_args!("  rdfs {}: {how}", command.line));
        command.finished.replace(Some(Finished { result, printed }));
    }

    /// As by Ctrl-C.
    pub fn interrupt(&mut self, world: &mut World, command: &Command) {
        self.note_end(command.process, world.kill(command.process));
    }

    pub fn running(&self) -> &[Command] {
        &self.running
    }

    pub fn admin_file(&self) -> PathBuf {
        self.directory.join("bundles/admin/admin.toml")
    }

    pub fn client_file(&self) -> PathBuf {
        self.directory.join("bundles/client/client.toml")
    }

    pub fn node_file(&self, name: &str) -> PathBuf {
        (self.directory.join("bundles/nodes").join(name)).join("node.toml")
    }

    /// Returns the command that makes the bundles from it.
    pub fn write_cluster_file(&self, shape: &Shape, nodes: &[(String, Address)]) -> String {
        let mut text = String::new();
        for (
            (name, address),
            Place {
                rack,
                gear,
                capacity,
            },
        ) in nodes.iter().zip(&shape.nodes)
        {
            text += &format!("[[node]]\nname = \"{name}\"\naddress = \"{address}\"\n");
            text += &format!("rack = \"r{rack}\"\ngear = {gear}\ncapacity = {capacity}\n");
        }
        text += "[settings]\n";
        text.extend((shape.settings.iter()).map(|(key, value)| format!("{key} = \"{value}\"\n")));
        fs::write(self.directory.join("cluster.toml"), text).expect(WRITABLE);
        format!("init ~/cluster.toml ~/bundles --data {DATA_ROOT}")
    }

    /// [`super::Node::heed_program`] knows these programs.
    pub fn configure_power(&self, name: &str, sleep: Sleep) {
        let sleep = match sleep {
            Sleep::Idle => "",
            Sleep::Exit => "sleep = \"exit\"\n",
            Sleep::Suspend => "sleep = [\"suspend\"]\n",
        };
        let text = fs::read_to_string(self.node_file(name)).expect(WRITABLE);
        let text = format!("{text}{sleep}[wake]\n\"*\" = [\"wake\", \"{{name}}\"]\n");
        fs::write(self.node_file(name), text).expect(WRITABLE);
    }

    pub fn tell_admin_of(&self, address: &Address) {
        let text = fs::read_to_string(self.admin_file()).expect(WRITABLE);
        let text = text.replace("nodes = [", &format!("nodes = [\"{address}\", "));
        fs::write(self.admin_file(), text).expect(WRITABLE);
    }
}
