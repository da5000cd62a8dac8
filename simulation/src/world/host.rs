//! What one process has around it.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::AsyncUdpSocket;
use rdfs_common::environment::{self, Channel, Environment};
use rdfs_node::storage::disk::{self, System};

use super::clock::Readings;
use super::drive::Drive;
use super::fuse::Fuse;
use super::network::{Network, Socket};
use super::{MachineId, ProcessId, hooks};

thread_local! {
    static RUNNING: Cell<Option<&'static Host>> = const { Cell::new(None) };
    /// The processes that another has given something to do.
    static POKED: RefCell<Vec<ProcessId>> = const { RefCell::new(Vec::new()) };
}

/// The machine of the process that is running.
pub fn running_machine() -> Option<MachineId> {
    RUNNING.get().map(|host| host.machine)
}

pub(super) fn running_process() -> Option<ProcessId> {
    RUNNING.get().map(|host| host.process)
}

pub(super) fn poke(process: ProcessId) {
    POKED.with_borrow_mut(|poked| poked.push(process));
}

pub(super) fn next_poked() -> Option<ProcessId> {
    POKED.with_borrow_mut(Vec::pop)
}

#[derive(Clone, Debug, Default)]
pub struct Printed {
    pub output: String,
    pub errors: String,
}

/// It is never freed, so that sockets can refer to it. That costs a few bytes for each process.
pub(super) struct Host {
    pub process: ProcessId,
    pub machine: MachineId,
    pub network: &'static Mutex<Network>,
    pub drive: &'static Drive,
    pub fuse: &'static Fuse,
    pub printed: Mutex<Printed>,
    /// The programs that it has asked to run.
    pub programs: Mutex<Vec<Vec<String>>>,
}

impl Host {
    /// Runs `work` as this process.
    pub fn enter<T>(&'static self, clocks: Readings, work: impl FnOnce() -> T) -> T {
        RUNNING.set(Some(self));
        environment::simulate(Some(self));
        disk::substitute(self.drive);
        hooks::set_clocks(Some(clocks));
        let result = work();
        hooks::set_clocks(None);
        disk::substitute(&System);
        environment::simulate(None);
        RUNNING.set(None);
        result
    }
}

impl Environment for Host {
    fn bind(&self, address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        let host = RUNNING.get().ok_or(io::ErrorKind::NotConnected)?;
        Ok(Socket::bind(host, address)?)
    }

    fn thread_delay(&self) -> Duration {
        self.drive.queueing_time()
    }

    fn disk_time(&self, work: &mut dyn FnMut()) -> Duration {
        self.drive.take_time_spent();
        work();
        self.drive.take_time_spent()
    }

    fn run_program(&self, words: &[String]) -> io::Result<()> {
        if self.fuse.allows_effect() {
            self.programs.lock().push(words.to_vec());
        }
        Ok(())
    }

    fn print(&self, channel: Channel, text: &str) {
        let mut printed = self.printed.lock();
        match channel {
            Channel::Output => printed.output += text,
            Channel::Errors => printed.errors += text,
        }
    }
}
