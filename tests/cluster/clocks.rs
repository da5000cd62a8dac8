//! Machines whose clocks are wrong, or that have been suspended.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rdfs_common::map::ClusterMap;
use rdfs_common::wire::{Attach, Heartbeat, Refusal, Request, SetSetting};

use crate::harness::{Cluster, Run, eventually, write_synced};
use crate::requests::Client;

const DAY: i64 = 24 * 60 * 60;

const SHIFTING_LIBRARY: &str = "
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t id, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, id, time);
    if (id == CLOCK && access(SWITCH, F_OK) == 0) time->tv_sec += SECONDS;
    return result;
}";

/// Moves one clock of the programs that preload `library`, while `switch` exists.
struct Shift {
    library: PathBuf,
    switch: PathBuf,
}

impl Shift {
    fn new(cluster: &Cluster, name: &str, clock: &str, seconds: i64) -> Self {
        let [source, library, switch] =
            ["c", "so", "on"].map(|ending| cluster.path(format!("{name}.{ending}")));
        fs::write(&source, SHIFTING_LIBRARY).unwrap();
        (cluster.command("cc").args(["-shared", "-fPIC", "-o"]))
            .args([&library, &source])
            .args([format!("-DCLOCK={clock}"), format!("-DSECONDS={seconds}")])
            .arg(format!("-DSWITCH=\"{}\"", switch.display()))
            .succeeds();
        Self { library, switch }
    }

    fn switch_on(&self) {
        File::create(&self.switch).unwrap();
    }
}

fn write_to(path: &Path, append: bool) {
    let mut options = OpenOptions::new();
    let mut file = options.write(true).append(append).open(path).unwrap();
    file.write_all(b"later").unwrap();
    file.sync_all().unwrap();
}

/// How many days from now its `mtime` and `ctime` are.
fn days_ahead(path: &Path) -> [i64; 2] {
    let (now, times) = (UNIX_EPOCH.elapsed().unwrap(), path.metadata().unwrap());
    [times.mtime(), times.ctime()]
        .map(|time| (time - now.as_secs() as i64 + DAY / 2).div_euclid(DAY))
}

#[test]
fn a_change_shows_in_ctime_whatever_a_wrong_clock_did_before() {
    let cluster = Cluster::up("");
    let mount_shifted = |name, days| {
        let shift = Shift::new(&cluster, name, "CLOCK_REALTIME", days * DAY);
        shift.switch_on();
        let mut mounter = cluster.rdfs("mount");
        mounter.env("LD_PRELOAD", &shift.library);
        (
            cluster.mount_by(mounter, cluster.file("client.toml"), ""),
            shift,
        )
    };
    let ((fast, shift), (slow, _)) = (mount_shifted("fast", 30), mount_shifted("slow", -30));
    let sound = cluster.mount();

    // Changes in the root wait for their commit, and those below it are written behind.
    fs::create_dir(fast.join("d")).unwrap();
    let files = [
        "waited",
        "d/overwritten",
        "d/appended",
        "d/chmodded",
        "d/stamped",
    ];
    files
        .iter()
        .for_each(|name| write_synced(fast.join(name), b"first"));
    for name in files {
        assert_eq!(days_ahead(&sound.join(name)), [30, 30], "{name}");
    }
    write_to(&sound.join("waited"), false);
    write_to(&sound.join("d/overwritten"), false);
    write_to(&sound.join("d/appended"), true);
    write_synced(sound.join("d/stamped"), b"");
    write_synced(sound.join("d/new"), b"");
    for name in ["waited", "d/overwritten", "d/appended", "d/stamped", "d"] {
        assert_eq!(days_ahead(&sound.join(name)), [0, 0], "{name}");
        assert_eq!(days_ahead(&fast.join(name)), [0, 0], "{name}");
    }
    fs::set_permissions(sound.join("d/chmodded"), Permissions::from_mode(0o600)).unwrap();
    assert_eq!(days_ahead(&sound.join("d/chmodded")), [30, 0]);

    let ctime = || {
        sound
            .join("d/new")
            .metadata()
            .map(|it| (it.ctime(), it.ctime_nsec()))
    };
    let before = ctime().unwrap();
    write_to(&slow.join("d/new"), false);
    assert_ne!(ctime().unwrap(), before);

    fs::create_dir(fast.join("e")).unwrap();
    fs::create_dir(fast.join("e/spread")).unwrap();
    assert_eq!(days_ahead(&sound.join("e/spread")), [30, 30]);
    cluster.admin("shard spread /e/spread").succeeds();
    assert_eq!(days_ahead(&sound.join("e/spread"))[1], 0);

    // The clock is set right while its mount could still write behind.
    fs::create_dir(fast.join("f")).unwrap();
    write_synced(fast.join("f/claimed"), b"first");
    fs::remove_file(&shift.switch).unwrap();
    write_to(&fast.join("f/claimed"), true);
    assert_eq!(days_ahead(&sound.join("f/claimed")), [0, 0]);
}

#[test]
fn a_leader_that_was_suspended_renews_no_lease_from_before() {
    let cluster = Cluster::up("--nodes 1");
    let suspend = Shift::new(&cluster, "suspend", "CLOCK_BOOTTIME", 60);
    cluster.kill("n1");
    (cluster.local("start").arg("n1"))
        .env("LD_PRELOAD", &suspend.library)
        .succeeds();
    let client = Client::new(&cluster, "client.toml");
    let caller = client.caller();
    let attach = |attempt| {
        let open = Vec::new();
        client.ask(Attach {
            caller,
            attempt,
            open,
        })
    };
    let renew = |attachment| {
        let heartbeat = Heartbeat {
            caller,
            attachment,
            seen: 0,
            hold: false,
            blocks_settled_below: 0,
            accesses: Vec::new(),
        };
        client.ask(heartbeat).map(|pulse| pulse.renewed)
    };
    let attachment = attach(1).unwrap();
    assert_eq!(renew(attachment), Ok(true));
    suspend.switch_on();
    assert_eq!(renew(attachment), Err(Refusal::Detached));
    assert_eq!(renew(attach(2).unwrap()), Ok(true));
}

#[test]
fn a_leader_of_the_map_that_was_suspended_answers_nothing_alone() {
    const NODES: [&str; 3] = ["n1", "n2", "n3"];
    let cluster = Cluster::up("");
    let suspend = Shift::new(&cluster, "suspend", "CLOCK_BOOTTIME", 60);
    cluster.local("down").succeeds();
    (cluster.local("up").env("LD_PRELOAD", &suspend.library)).succeeds();
    let client = Client::new(&cluster, "admin.toml");
    // After the first time it changes nothing, so its answer rests on the leader's lease.
    let (key, value) = ("copies".into(), "2".into());
    let request = Request::Map(SetSetting { key, value }.into());
    let answers = |node: &str| {
        let map = client.router.map();
        let node = map.present_nodes().find(|it| it.name == node).unwrap();
        let call = (client.router.transport()).call::<ClusterMap>(&node.address, &request);
        matches!(client.runtime.block_on(call), Ok(Ok(_)))
    };
    let mut leader = None;
    eventually("a node leads the map", || {
        leader = NODES.into_iter().find(|node| answers(node));
        leader.is_some()
    });
    let leader = leader.unwrap();
    (NODES.iter().filter(|node| **node != leader)).for_each(|node| cluster.pause(node));
    suspend.switch_on();
    assert!(!answers(leader));
}
