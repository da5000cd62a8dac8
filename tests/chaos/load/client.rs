//! The calls of a history, made on a real mount. Those that return a `bool` say if they succeeded.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use rustix::fs::{Advice, FlockOperation, fadvise, flock};
use rustix::io::Errno;

use super::files::{close, read, read_open, write_new};
use super::{Journal, content, names};
use crate::history::{Call, Event, Fact, Names, Place, Time, Value};
use crate::rig::{Root, directory};

/// Half a page, so that a write often covers only part of one, but a cell never straddles two.
const CELL_BYTES: usize = 2048;
pub const CELLS: usize = 48;
const RECORD_BYTES: usize = 100;
const COUNTER: &str = "s1/counter";
const COUNTER_BYTES: usize = 32;

#[derive(Clone)]
pub struct Client {
    pub journal: Arc<Journal>,
    pub(super) mount: usize,
    pub(super) root: Root,
}

/// A file that is kept open.
pub struct Held {
    file: File,
    opened: Time,
    written: u64,
}

pub fn named(name: &str, value: Value) -> Fact {
    (Place::Name(name.into()), value)
}

impl Client {
    /// `work` completes the call with what it reads.
    fn record<T>(
        &self,
        mut call: Call,
        work: impl FnOnce(&Path, &mut Call) -> io::Result<T>,
    ) -> Option<T> {
        let start = self.journal.now();
        let result = work(&self.root.path(), &mut call);
        let errno = |error| Errno::from_io_error(error).unwrap_or(Errno::PROTO);
        self.journal.note(Event {
            mount: self.mount,
            during: start..self.journal.now(),
            call,
            error: result.as_ref().err().map(errno),
        });
        result.ok()
    }

    /// `work` gets the mount's root. The directories of the names are synced after it.
    pub fn change(&self, facts: Vec<Fact>, work: impl FnOnce(&Path) -> io::Result<()>) -> bool {
        let work = |root: &Path, _: &mut Call| {
            work(root)?;
            facts.iter().try_for_each(|(place, _)| {
                let (Place::Name(name) | Place::Cell(name, _)) = place;
                File::open(root.join(name.split('/').next().unwrap()))?.sync_all()
            })
        };
        self.record(Call::Change(facts.clone()), work).is_some()
    }

    pub fn create(&self, name: &str, number: u64, length: usize) -> bool {
        self.change(vec![named(name, Value::Content(number))], |root| {
            close(write_new(&root.join(name), number, length)?)
        })
    }

    pub fn remove(&self, name: &str) -> bool {
        self.change(vec![named(name, Value::Absent)], |root| {
            fs::remove_file(root.join(name))
        })
    }

    pub fn rename(&self, from: &str, to: &str, number: u64) -> bool {
        let facts = [(from, Value::Absent), (to, Value::Content(number))];
        self.change(facts.map(|(name, it)| named(name, it)).into(), |root| {
            fs::rename(root.join(from), root.join(to))
        })
    }

    pub fn look(&self, name: &str) {
        let call = |value| Call::Look(vec![named(name, value)]);
        self.record(call(Value::Absent), |root, seen| {
            let bytes = read(&root.join(name))?;
            *seen = call(bytes.map_or(Value::Absent, |bytes| content::identify(&bytes)));
            Ok(())
        });
    }

    /// Whichever name shows that the rename has happened, the next look must agree.
    pub fn look_at_rename(&self, from: &str, to: &str) {
        [from, to, from].iter().for_each(|name| self.look(name));
    }

    pub fn overwrite(&self, name: &Arc<str>, cells: Range<usize>) -> bool {
        let numbers: Vec<_> = cells.clone().map(|_| self.journal.fresh_number()).collect();
        let bytes: Vec<_> = (numbers.iter().map(|it| content::make(*it, CELL_BYTES))).collect();
        let offset = (cells.start * CELL_BYTES) as u64;
        let fact = |(cell, number)| (Place::Cell(name.clone(), cell), Value::Content(number));
        self.change(cells.zip(numbers).map(fact).collect(), |root| {
            let mut options = File::options();
            let file = options.write(true).create(true).open(root.join(&**name))?;
            file.write_all_at(&bytes.concat(), offset)?;
            file.sync_data()?;
            close(file)
        })
    }

    pub fn look_at_cells(&self, name: &Arc<str>) {
        self.record(Call::Look(Vec::new()), |root, seen| {
            let bytes = read(&root.join(&**name))?.unwrap_or_default();
            let mut values: Vec<_> = bytes.chunks(CELL_BYTES).map(content::identify).collect();
            values.resize(values.len().max(CELLS), Value::Absent);
            let places = (0..).map(|cell| Place::Cell(name.clone(), cell));
            *seen = Call::Look(places.zip(values).collect());
            Ok(())
        });
    }

    pub fn append(&self, log: u64) {
        let record = self.journal.fresh_number();
        self.record(Call::Append { log, record }, |root, _| {
            let path = root.join(log_name(log));
            let mut file = File::options().append(true).create(true).open(path)?;
            file.write_all(&content::make(record, RECORD_BYTES))?;
            file.sync_all()?;
            close(file)
        });
    }

    pub fn scan(&self, log: u64) {
        let call = |records| Call::Scan { log, records };
        self.record(call(Vec::new()), |root, seen| {
            let bytes = read(&root.join(log_name(log)))?.unwrap_or_default();
            *seen = call(bytes.chunks(RECORD_BYTES).map(content::identify).collect());
            Ok(())
        });
    }

    pub fn redraft(&self, lengths: &[usize]) {
        self.record(
            Call::Draft {
                seen: Value::Absent,
            },
            |root, _| {
                let desk = root.join(desk(self.mount));
                fs::create_dir_all(&desk)?;
                lengths.iter().try_for_each(|length| {
                    fs::write(
                        desk.join("next"),
                        content::make(self.journal.fresh_number(), *length),
                    )?;
                    fs::rename(desk.join("next"), desk.join("current"))
                })
            },
        );
    }

    pub fn look_at_draft(&self, owner: usize) {
        self.record(
            Call::Draft {
                seen: Value::Absent,
            },
            |root, call| {
                let bytes = read(&root.join(desk(owner)).join("current"))?;
                *call = Call::Draft {
                    seen: bytes.map_or(Value::Absent, |bytes| content::identify(&bytes)),
                };
                Ok(())
            },
        );
    }

    pub fn create_names_directory(&self) {
        let path = self.root.path().join(names::path(self.mount));
        fs::create_dir(&path).unwrap();
        File::open(path).unwrap().sync_all().unwrap();
    }

    pub fn rearrange(&self, count: usize, random: &mut Rng) -> bool {
        let call = |seen, changes| Call::Rearrange { seen, changes };
        let work = |root: &Path, noted: &mut Call| {
            let directory = root.join(names::path(self.mount));
            let seen = names::list(&directory)?;
            let (mut present, mut changes) = (seen.clone(), Vec::new());
            let made = (0..count).try_for_each(|_| {
                let change = names::choose(&present, self.journal.fresh_number(), random);
                present = change.applied_to(&present).unwrap();
                changes.push(change.clone());
                names::make(&change, &directory)
            });
            *noted = call(Some(seen), changes);
            made
        };
        self.record(call(None, Vec::new()), work).is_some()
    }

    pub fn list(&self, owner: usize) {
        let call = |seen| Call::List { owner, seen };
        self.record(call(Names::new()), |root, seen| {
            *seen = call(names::list(&root.join(names::path(owner)))?);
            Ok(())
        });
    }

    pub fn create_counter(&self) {
        assert!(self.create(COUNTER, 0, COUNTER_BYTES));
    }

    /// `meanwhile` runs between the read and the write. Only the unlock publishes the write.
    pub fn increment(&self, meanwhile: impl FnOnce()) -> bool {
        let call = |seen| Call::Increment { seen };
        let work = |root: &Path, noted: &mut Call| {
            let mut options = File::options();
            let file = options.read(true).write(true).open(root.join(COUNTER))?;
            flock(&file, FlockOperation::LockExclusive)?;
            let seen = content::identify(&read_open(&file)?);
            *noted = call(seen);
            meanwhile();
            if let Value::Content(count) = seen {
                file.write_all_at(&content::make(count + 1, COUNTER_BYTES), 0)?;
            }
            flock(&file, FlockOperation::Unlock)?;
            close(file)
        };
        self.record(call(Value::Absent), work).is_some()
    }

    pub fn create_and_hold(&self, name: &str, length: usize) -> Option<Held> {
        let (opened, written) = (self.journal.now(), self.journal.fresh_number());
        let call = Call::Change(vec![named(name, Value::Content(written))]);
        let file = self.record(call, |root, _| write_new(&root.join(name), written, length))?;
        Some(Held {
            file,
            opened,
            written,
        })
    }

    pub fn reread(&self, held: &Held) -> bool {
        let call = |seen| Call::Reread {
            opened: held.opened,
            written: held.written,
            seen,
        };
        let work = |_: &Path, seen: &mut Call| {
            fadvise(&held.file, 0, None, Advice::DontNeed)?;
            *seen = call(content::identify(&read_open(&held.file)?));
            Ok(())
        };
        self.record(call(Value::Absent), work).is_some()
    }
}

fn log_name(log: u64) -> String {
    format!("{}/log-{log}", directory(log as usize % super::SHARDS))
}

/// A directory in which only this mount writes.
fn desk(mount: usize) -> String {
    format!("{}/desk-{mount}", directory(mount % super::SHARDS))
}
