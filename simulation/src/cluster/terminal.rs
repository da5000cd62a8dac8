//! The `rdfs` commands that programs run. The operator does not wait for these.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rdfs_simulation::{Printed, ProcessId, World};
use tokio::time::sleep;

use super::{Command, Commands, Finished, OFFICE};

const POLL: Duration = Duration::from_millis(20);

type Slot = Mutex<Option<Finished>>;

#[derive(Default)]
pub struct Terminal {
    typed: Mutex<Vec<(String, Weak<Slot>)>>,
}

impl Terminal {
    /// Dropping the future kills the command.
    pub async fn run(&self, line: &str) -> Finished {
        let slot = Arc::<Slot>::default();
        self.typed.lock().push((line.into(), Arc::downgrade(&slot)));
        loop {
            sleep(POLL).await;
            if let Some(finished) = slot.lock().take() {
                return finished;
            }
        }
    }
}

/// Carries out what is typed at its terminal.
pub struct Shell {
    pub terminal: Arc<Terminal>,
    commands: Commands,
    awaited: Vec<(Command, Weak<Slot>)>,
}

impl Shell {
    pub(super) fn new(directory: &Path) -> Self {
        Self {
            terminal: Arc::default(),
            commands: Commands::new(directory),
            awaited: Vec::new(),
        }
    }

    pub(super) fn supervise(&mut self, world: &mut World) {
        for (line, slot) in std::mem::take(&mut *self.terminal.typed.lock()) {
            (self.awaited).push((self.commands.start(world, OFFICE, &line), slot));
        }
        self.awaited.retain(|(command, slot)| {
            match (command.finished(), slot.upgrade()) {
                (None, Some(_)) => return true,
                (None, None) => self.commands.interrupt(world, command),
                (finished, slot) => slot.iter().for_each(|it| it.lock().clone_from(&finished)),
            }
            false
        });
    }

    pub(super) fn note_end(&mut self, process: ProcessId, printed: Printed) {
        self.commands.note_end(process, printed);
    }
}
