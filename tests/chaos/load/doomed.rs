//! Files that a recovery or a restore is known to give up. They are all that it may lose, and they
//! must never come back.

use super::SHARDS;
use super::client::{Client, named};
use super::workloads::Board;
use crate::harness::KIB;
use crate::history::{Call, Event, Time, Value};
use crate::rig::directory;

/// Within the shard's log, and in a block.
const LENGTHS: [usize; 2] = [KIB, 64 * KIB];

pub struct Doomed {
    clients: Vec<Client>,
    names: Vec<String>,
    written: Time,
}

impl Doomed {
    pub(super) fn write(clients: &[Client], board: &Board) -> Self {
        let (journal, mut names) = (&clients[0].journal, Vec::new());
        for (shard, writer) in (0..SHARDS).zip(clients.iter().cycle()) {
            for length in LENGTHS {
                let number = journal.fresh_number();
                let name = format!("{}/doomed-{number}", directory(shard));
                assert!(writer.create(&name, number, length), "{name}");
                board.add_removed(name.clone());
                names.push(name);
            }
        }
        Self {
            clients: clients.to_vec(),
            names,
            written: journal.now(),
        }
    }

    /// Enters the loss in the history, as a change that has removed them by now.
    pub fn note_loss(&self) {
        let (journal, names) = (&self.clients[0].journal, self.names.iter());
        journal.note(Event {
            mount: 0,
            during: self.written..journal.now(),
            call: Call::Change(names.map(|name| named(name, Value::Absent)).collect()),
            error: None,
        });
    }

    pub fn look(&self) {
        for client in &self.clients {
            self.names.iter().for_each(|name| client.look(name));
        }
    }
}
