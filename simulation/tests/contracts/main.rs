//! The simulated disk, store and network behave as the real ones do. Each contract runs on both.

mod disk;
mod machines;
mod store;
mod transport;

use std::cell::RefCell;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use rdfs_simulation::{Event, MachineId, World, now};

const LATENCY: Duration = Duration::from_micros(100);
const PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone)]
struct Site {
    /// It does not exist yet.
    directory: PathBuf,
    address: IpAddr,
}

fn simulated_machine(seed: u64) -> (World, MachineId) {
    let mut world = World::new(seed, LATENCY);
    let machine = world.add_machine();
    (world, machine)
}

/// Runs `work` as a process, to its end.
fn run<T: 'static>(
    world: &mut World,
    machine: MachineId,
    work: impl Future<Output = T> + 'static,
) -> T {
    let result = Rc::new(RefCell::new(None));
    let slot = result.clone();
    let process = world.start(machine, async move { _ = slot.replace(Some(work.await)) });
    let deadline = now() + PATIENCE;
    while !matches!(world.run_until(deadline).expect("it never ended"), Event::Ended(it, _) if it == process)
    {
    }
    result.take().expect("it was killed")
}

/// What the contract returns on this machine, and in a simulation.
fn on_both<T: 'static, F: Future<Output = T> + 'static>(contract: impl Fn(Site) -> F) -> (T, T) {
    let directory = tempfile::tempdir().unwrap();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let real = runtime
        .enable_all()
        .build()
        .unwrap()
        .block_on(contract(Site {
            directory: directory.path().join("data"),
            address: Ipv4Addr::LOCALHOST.into(),
        }));
    let (mut world, machine) = simulated_machine(1);
    let site = Site {
        directory: "/proc/simulated/data".into(),
        address: machine.address().into(),
    };
    (real, run(&mut world, machine, contract(site)))
}

/// For a contract that returns a line for each of its steps.
fn assert_alike((real, simulated): (Vec<String>, Vec<String>)) {
    for (number, lines) in real.iter().zip(&simulated).enumerate() {
        assert_eq!(
            lines.0, lines.1,
            "at step {number}, the real one is on the left"
        );
    }
    assert_eq!(real.len(), simulated.len());
}
