//! What only a simulated machine can be made to do.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rdfs_common::identity::Authority;
use rdfs_common::identity::Role;
use rdfs_simulation::{Activity, now};
use tokio::time::sleep;

use crate::{run, simulated_machine};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn a_timer_follows_its_machines_clock() {
    let (mut world, machine) = simulated_machine(1);
    world.change_clock(machine, |clock| clock.set_drift(200_000));
    let start = now();
    run(&mut world, machine, async { sleep(MINUTE).await });
    assert_eq!((now() - start).as_secs(), 50);
}

#[test]
fn a_suspend_stops_one_clock_and_a_freeze_none() {
    for (activity, awake_seconds) in [(Activity::Frozen, 61), (Activity::Suspended, 10)] {
        let (mut world, machine) = simulated_machine(1);
        let seen = Rc::new(Cell::new(None));
        let slot = seen.clone();
        world.start(machine, async move {
            let (awake, since_boot) = (Instant::now(), rdfs_common::clock::Instant::now());
            sleep(Duration::from_secs(10)).await;
            slot.set(Some((
                awake.elapsed().as_secs(),
                since_boot.elapsed().as_secs(),
            )));
        });
        assert!(
            world
                .run_until(now() + Duration::from_millis(1500))
                .is_none()
        );
        world.set_activity(machine, activity);
        assert!(world.run_until(now() + MINUTE).is_none());
        world.set_activity(machine, Activity::Running);
        assert!(world.run_until(now() + MINUTE).is_some());
        let since_boot_seconds = if activity == Activity::Frozen { 61 } else { 70 };
        assert_eq!(seen.get(), Some((awake_seconds, since_boot_seconds)));
    }
}

#[test]
fn the_seed_decides_hashes_draws_and_keys() {
    let draw = |seed| {
        let drawing = std::thread::spawn(move || {
            let (mut world, machine) = simulated_machine(seed);
            run(&mut world, machine, async {
                let issued = Authority::generate().issue(Role::Node, "n1");
                let key = issued.holder().credential.to_string();
                [
                    RandomState::new().hash_one(0).to_string(),
                    fastrand::u64(..).to_string(),
                    key,
                ]
            })
        });
        drawing.join().unwrap()
    };
    // A process's first runtime makes some hash tables that later ones share.
    draw(0);
    assert_eq!(draw(1), draw(1));
    assert!(
        draw(1)
            .iter()
            .zip(&draw(2))
            .all(|(one, other)| one != other)
    );
}
