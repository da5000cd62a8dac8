//! The machines, and the order in which things happen on them.
//!
//! Each process has a runtime of its own, so it can be killed or frozen alone, and its timers follow
//! its machine's clock. Time jumps to whichever timer or packet is next.

mod clock;
mod drive;
mod fuse;
mod hooks;
mod host;
mod network;
mod process;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use futures_util::FutureExt;
use parking_lot::{Mutex, MutexGuard};

pub use self::clock::{Clock, now};
pub use self::drive::{Condition, Drive, FileState, Image, RemovedFile, TableDamage};
use self::fuse::Fuse;
use self::hooks::Pause;
use self::host::Host;
pub use self::host::{Printed, running_machine};
pub use self::network::{Network, Trouble, TroubleId};
pub use self::process::Door;
use self::process::Process;

/// So that a process which never rests cannot stop the time.
const MAX_LOOKS_PER_TURN: u32 = 256;
const LONGEST_PREEMPTION: Duration = Duration::from_micros(200);
const TURN: Duration = Duration::from_micros(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MachineId(pub u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ProcessId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Running,
    /// As after SIGSTOP: its clocks run, and packets wait for it.
    Frozen,
    /// It gets no packets, and its timers stand still.
    Suspended,
}

#[derive(Debug)]
pub enum Event {
    /// Its main future has ended, or its machine's fuse has blown.
    Ended(ProcessId, Printed),
    RanProgram(MachineId, Vec<String>),
    RemovedFile(MachineId, RemovedFile),
}

struct Machine {
    clock: Clock,
    activity: Activity,
    /// It changes to this in the middle of its next turn.
    next_activity: Option<Activity>,
    drive: &'static Drive,
    fuse: &'static Fuse,
}

struct Scheduled {
    process: Process,
    /// When it next has something to do.
    due: Option<Duration>,
}

pub struct World {
    rng: Rng,
    network: &'static Mutex<Network>,
    machines: Vec<Machine>,
    processes: BTreeMap<ProcessId, Scheduled>,
    last_process: u64,
    events: VecDeque<Event>,
}

impl World {
    /// To repeat exactly, it must be the first thing that a new thread does, and no other thread of
    /// the process may make a runtime.
    pub fn new(seed: u64, latency: Duration) -> Self {
        let mut rng = Rng::with_seed(seed);
        hooks::seed_thread(rng.u64(..));
        let network = Network::new(rng.fork(), latency);
        Self {
            rng,
            network: Box::leak(Box::new(Mutex::new(network))),
            machines: Vec::new(),
            processes: BTreeMap::new(),
            last_process: 0,
            events: VecDeque::new(),
        }
    }

    pub fn add_machine(&mut self) -> MachineId {
        // The first process to run sets the beat's origin, which must not be in another's future.
        let uptime = match self.machines.len() {
            0 => Duration::from_secs(100),
            _ => Duration::from_secs(200) + now() + Duration::from_micros(self.rng.u64(..1 << 30)),
        };
        let fuse = Box::leak(Box::default());
        self.machines.push(Machine {
            clock: Clock::new(uptime),
            activity: Activity::Running,
            next_activity: None,
            drive: Drive::new(self.rng.fork(), fuse),
            fuse,
        });
        MachineId(u8::try_from(self.machines.len() - 1).expect("there are few machines"))
    }

    pub fn network(&self) -> MutexGuard<'static, Network> {
        self.network.lock()
    }

    pub fn drive(&self, machine: MachineId) -> &'static Drive {
        self.machine(machine).drive
    }

    pub fn change_clock(&mut self, machine: MachineId, change: impl FnOnce(&mut Clock)) {
        change(&mut self.machines[usize::from(machine.0)].clock);
        self.poke_all_on(machine);
    }

    pub fn activity(&self, machine: MachineId) -> Activity {
        self.machine(machine).activity
    }

    pub fn set_activity(&mut self, id: MachineId, activity: Activity) {
        let machine = &mut self.machines[usize::from(id.0)];
        (machine.activity, machine.next_activity) = (activity, None);
        machine.clock.set_suspended(activity == Activity::Suspended);
        self.poke_all_on(id);
    }

    /// Like [`Self::set_activity`], but between two tasks of a busy moment.
    pub fn interrupt(&mut self, machine: MachineId, activity: Activity) {
        self.machines[usize::from(machine.0)].next_activity = Some(activity);
    }

    /// Its process dies once it has sent this many packets or made this many changes to its disk.
    pub fn light_fuse(&mut self, machine: MachineId, effects: u32) {
        self.machine(machine).fuse.light(effects);
    }

    pub fn start(&mut self, id: MachineId, main: impl Future<Output = ()> + 'static) -> ProcessId {
        self.last_process += 1;
        let machine = &self.machines[usize::from(id.0)];
        let host = Box::leak(Box::new(Host {
            process: ProcessId(self.last_process),
            machine: id,
            network: self.network,
            drive: machine.drive,
            fuse: machine.fuse,
            printed: Mutex::default(),
            programs: Mutex::default(),
        }));
        let tasks_at_once = [1, 4, 61][self.rng.usize(..3)];
        let process = Process::new(
            host,
            machine.clock.read(),
            tasks_at_once,
            main.boxed_local(),
        );
        let due = Some(now());
        self.processes
            .insert(host.process, Scheduled { process, due });
        host.process
    }

    pub fn door(&self, process: ProcessId) -> Option<Door> {
        Some(self.processes.get(&process)?.process.door())
    }

    /// For a process that has been woken from outside any process.
    pub fn poke(&mut self, process: ProcessId) {
        if let Some(scheduled) = self.processes.get_mut(&process) {
            scheduled.due = Some(now());
        }
    }

    /// As by `kill -9`. There is no event for it.
    pub fn kill(&mut self, process: ProcessId) -> Printed {
        let Some(Scheduled { process, .. }) = self.processes.remove(&process) else {
            return Printed::default();
        };
        let (host, machine) = (process.host, self.machine(process.host.machine));
        process.destroy(machine.clock.read());
        machine.drive.close_everything();
        std::mem::take(&mut host.printed.lock())
    }

    /// Runs until something happens that the caller must know of, or else until the true time is
    /// `deadline`.
    pub fn run_until(&mut self, deadline: Duration) -> Option<Event> {
        loop {
            while let Some(process) = host::next_poked() {
                self.poke(process);
            }
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            let turn = self.next_turn().filter(|(due, _)| *due <= deadline);
            let arrival = self.network().next_arrival();
            let limit = turn.map_or(deadline, |(due, _)| due.max(now()));
            if let Some(arrival) = arrival.filter(|arrival| *arrival <= limit) {
                clock::advance_to(arrival);
                let listens = |id: MachineId| self.activity(id) != Activity::Suspended;
                let reader = self.network().deliver(listens);
                reader.into_iter().for_each(|process| self.poke(process));
            } else if let Some((due, process)) = turn {
                clock::advance_to(due.max(now()) + TURN);
                self.give_turn(process);
            } else {
                clock::advance_to(deadline);
                return None;
            }
        }
    }

    fn next_turn(&self) -> Option<(Duration, ProcessId)> {
        let may_run = |it: &Scheduled| self.activity(it.process.host.machine) == Activity::Running;
        let runnable = self.processes.iter().filter(|(_, it)| may_run(it));
        runnable.filter_map(|(id, it)| Some((it.due?, *id))).min()
    }

    fn give_turn(&mut self, id: ProcessId) {
        let Some(Scheduled { process, due }) = self.processes.get_mut(&id) else {
            return;
        };
        let host = process.host;
        let machine = &self.machines[usize::from(host.machine.0)];
        let looks = match machine.next_activity.is_some() || self.rng.u8(..8) == 0 {
            true => self.rng.u32(1..6),
            false => MAX_LOOKS_PER_TURN,
        };
        let pause = process.take_turn(machine.clock.read(), looks);
        *due = match pause {
            Some(Pause::Idle(limit)) => limit.map(|time| now() + machine.clock.true_length(time)),
            _ => Some(now() + LONGEST_PREEMPTION.mul_f64(self.rng.f64())),
        };
        let programs = std::mem::take(&mut *host.programs.lock()).into_iter();
        (self.events).extend(programs.map(|words| Event::RanProgram(host.machine, words)));
        let removed = machine.drive.take_removed().into_iter();
        (self.events).extend(removed.map(|file| Event::RemovedFile(host.machine, file)));
        if pause.is_none() || machine.fuse.is_blown() {
            let printed = self.kill(id);
            self.events.push_back(Event::Ended(id, printed));
        } else if let Some(activity) = machine.next_activity.filter(|_| self.rng.u8(..4) == 0) {
            self.set_activity(host.machine, activity);
        }
    }

    fn machine(&self, id: MachineId) -> &Machine {
        &self.machines[usize::from(id.0)]
    }

    fn poke_all_on(&mut self, machine: MachineId) {
        let all = self.processes.values_mut();
        for scheduled in all.filter(|it| it.process.host.machine == machine) {
            scheduled.due = Some(now());
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for process in Vec::from_iter(self.processes.keys().copied()) {
            self.kill(process);
        }
    }
}
