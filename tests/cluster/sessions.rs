//! A session belongs to the credential that opened it.

use futures_util::{StreamExt, stream};
use rdfs_common::ids::{Ino, MountId, ShardId};
use rdfs_common::inode::{LockMode, LockRange};
use rdfs_common::wire::*;

use crate::harness::{Cluster, Run, eventually};
use crate::requests::Client;

const WHOLE: LockRange = LockRange {
    owner: 1,
    pid: 1,
    start: 0,
    end: u64::MAX,
};

fn set_lock(caller: Caller, number: u64, mode: Option<LockMode>) -> Batch {
    let operation = Operation::SetLock {
        ino: Ino::ROOT,
        range: WHOLE,
        mode,
    };
    Batch {
        caller,
        number,
        operations: vec![operation.into()],
    }
}

fn attach(caller: Caller, attempt: u64) -> Attach {
    Attach {
        caller,
        attempt,
        open: Vec::new(),
    }
}

fn close(caller: Caller) -> CloseSession {
    CloseSession {
        caller,
        accesses: Vec::new(),
    }
}

#[track_caller]
fn assert_kept_out(stranger: &Client, caller: Caller) {
    let (mount, ino) = (caller.mount, Ino::ROOT);
    let refusals = [
        stranger.ask(attach(caller, u64::MAX)).err(),
        stranger.ask(set_lock(caller, 1000, None)).err(),
        (stranger.ask(GetAttr {
            caller: Some(caller),
            ino,
        }))
        .err(),
        stranger.ask(close(caller)).err(),
    ];
    assert_eq!(refusals, [const { Some(Refusal::Fenced) }; 4]);
    assert_eq!(stranger.ask(OpenSession { mount }), Err(Refusal::Forbidden));
}

#[test]
fn no_other_credential_acts_in_a_session_even_after_a_failover() {
    let cluster = Cluster::up("--set mount.fence_after=10m");
    cluster.admin("credential issue web").succeeds();
    let owner_file = "credentials/web/client.toml";
    let owner = Client::new(&cluster, owner_file);
    let strangers = ["client-ro.toml", "client.toml"].map(|file| Client::new(&cluster, file));
    let caller = owner.caller();
    let locked = owner.ask(set_lock(caller, 1, Some(LockMode::Exclusive)));
    assert!(locked.unwrap()[0].is_ok());
    let touch = Operation::SetAttr {
        ino: Ino::ROOT,
        change: AttrChange::default(),
    };
    let touched = owner.ask(Batch {
        caller,
        number: 2,
        operations: vec![touch.into()],
    });
    assert!(touched.unwrap()[0].is_ok());
    strangers.iter().for_each(|it| assert_kept_out(it, caller));

    let report = Client::new(&cluster, "admin.toml").ask(GetShardReport);
    cluster.kill(&format!("n{}", report.unwrap().leader));
    // They are refused even if they reach the new leader first.
    strangers.iter().for_each(|it| assert_kept_out(it, caller));
    owner.ask(attach(caller, 1)).unwrap();
    strangers.iter().for_each(|it| assert_kept_out(it, caller));

    cluster.admin("credential renew web").succeeds();
    let renewed = Client::new(&cluster, owner_file);
    renewed.ask(attach(caller, 2)).unwrap();
    let rival = strangers[0].caller_as(MountId(8));
    let lock = |number| strangers[0].ask(set_lock(rival, number, Some(LockMode::Shared)));
    assert_eq!(lock(1), Ok(vec![Err(FsError::Locked)]));
    renewed.ask(close(caller)).unwrap();
    assert_eq!(lock(2), Ok(vec![Ok(Vec::new())]));
}

#[test]
fn a_read_only_credential_cannot_take_the_sessions_that_writers_need() {
    let cluster = Cluster::up("--nodes 1 --set mount.fence_after=10m");
    let reader = Client::new(&cluster, "client-ro.toml");
    let open = |id| {
        let mount = MountId(id);
        (reader.router).ask_shard(ShardId::ROOT, OpenSession { mount })
    };
    let opening = stream::iter(1000..1000 + 4096).map(open).buffered(32);
    let opened: Vec<_> = reader.runtime.block_on(opening.collect());
    assert_eq!(opened.iter().flatten().count(), 3072);
    Client::new(&cluster, "client.toml").caller();

    let (mount, session) = (MountId(1000), opened[0].clone().unwrap().id);
    reader.ask(close(Caller { mount, session })).unwrap();
    eventually("a closed session makes room", || {
        reader.ask(OpenSession { mount: MountId(9) }).is_ok()
    });
}
