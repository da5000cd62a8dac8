//! Credentials are issued, renewed and revoked while the cluster runs.

use std::fs;
use std::path::Path;
use std::process::Command;

use rdfs_common::config::ClientConfig;
use rdfs_common::identity::Identity;
use rdfs_common::ids::{GroupId, Ino, ShardId};
use rdfs_common::router::Router;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::admin::{
    self, Enrol, Mend, MendShard, Revoke, SaveShard, SavedShard, StageShard,
};

use crate::harness::{Cluster, Run, assert_holds, eventually, write_synced};

/// Each as `name role state`.
fn listed(cluster: &Cluster) -> Vec<String> {
    let report = cluster.report("credential list");
    let line = |it: &serde_json::Value| {
        ["name", "role", "state"]
            .map(|key| it[key].as_str().unwrap())
            .join(" ")
    };
    report["credentials"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

/// An admin command with another credential.
fn using(cluster: &Cluster, file: &Path, words: &str) -> Command {
    let mut command = cluster.rdfs("-c");
    command.arg(file).args(words.split_whitespace());
    command
}

fn log_of(cluster: &Cluster, node: &str) -> String {
    fs::read_to_string(cluster.file(node).join("log")).unwrap()
}

#[test]
fn a_revoked_mount_is_cut_off_everywhere_and_goes_on_once_it_is_renewed() {
    let cluster = Cluster::up("");
    let founders = [
        "n1 node valid",
        "n2 node valid",
        "n3 node valid",
        "admin admin valid",
        "client mount valid",
        "client-ro read-only-mount valid",
    ];
    assert_eq!(listed(&cluster), founders);
    cluster.admin("credential issue web").succeeds();
    let web = cluster.file("credentials/web/client.toml");
    let (mount, other) = (cluster.mount_from(&web, "timeout=2"), cluster.mount());
    write_synced(other.join("before"), b"before");
    eventually("the mount reads", || fs::read(mount.join("before")).is_ok());

    cluster.kill("n3");
    cluster
        .admin("credential revoke web")
        .fails()
        .saying("--yes");
    cluster.admin("credential revoke web --yes").succeeds();
    let refused = fs::create_dir(mount.join("after")).unwrap_err();
    assert_eq!(refused.raw_os_error(), Some(libc::EIO));
    assert!(!other.join("after").exists());
    eventually("the mount says why", || {
        fs::read_to_string(mount.with_extension("log"))
            .unwrap()
            .contains("has been revoked")
    });
    let mut again = cluster.rdfs("mount");
    again
        .arg(&web)
        .arg(cluster.mountpoint())
        .fails()
        .saying("has been revoked");

    // The node that was down learns of it from the others.
    cluster.start("n3");
    let n3 = cluster.node_status("n3")["address"]
        .as_str()
        .unwrap()
        .to_owned();
    let only_n3 = web.with_file_name("n3.toml");
    let files = "ca = 'ca.pem'\ncertificate = 'client.pem'\nkey = 'client.key'";
    fs::write(&only_n3, format!("nodes = '{n3}'\n{files}")).unwrap();
    eventually("n3 refuses it", || {
        let output = using(&cluster, &only_n3, "config get").finishes();
        String::from_utf8_lossy(&output.stderr).contains("has been revoked")
    });

    cluster.admin("credential renew web").succeeds();
    assert_eq!(
        listed(&cluster)[6..],
        ["web mount revoked", "web mount valid"]
    );
    eventually("the same mount writes again", || {
        fs::write(mount.join("renewed"), "renewed").is_ok()
    });
    mount.unmount();
    assert_holds(other.join("renewed"), b"renewed");
}

#[test]
fn a_revoked_node_is_shut_out_and_a_renewed_one_needs_no_restart() {
    let cluster = Cluster::up("");
    let mount = cluster.mount();
    write_synced(mount.join("file"), b"kept");
    cluster.admin("credential revoke n1 --yes").succeeds();
    eventually("n1 counts as down", || {
        cluster.node_status("n1")["state"] == "down"
    });
    write_synced(mount.join("without"), b"n1");
    assert!(log_of(&cluster, "n1").contains("has been revoked"));
    (cluster.admin("credential revoke n2 --yes").fails()).saying("no majority without n2");

    for node in ["n1", "n2"] {
        cluster
            .admin(&format!("credential renew {node}"))
            .succeeds();
    }
    eventually("n2 has taken up its new credential", || {
        let output = cluster.admin("credential revoke n2 --old").finishes();
        String::from_utf8_lossy(&output.stderr).contains("is using another")
    });
    cluster.admin("credential revoke n2 --old --yes").succeeds();
    eventually("all is well", || cluster.status()["health"] == "ok");
    cluster.kill("n3");
    write_synced(mount.join("with"), b"n1 and n2");
    assert_holds(mount.join("file"), b"kept");
}

#[test]
fn the_operator_is_warned_of_expiry_and_kept_from_locking_the_door() {
    let cluster = Cluster::up("--nodes 1");
    for (words, complaint) in [
        ("revoke admin --yes", "making this request"),
        ("revoke n1 --yes", "no majority without n1"),
        ("revoke cleint --yes", "client"),
        ("renew nobody", "there is no credential nobody"),
        ("issue client", "credential renew client"),
        ("issue ../up", "cannot name a credential"),
        ("issue authority", "already exists"),
        ("issue n9 --role node", "rdfs node add"),
        ("issue a --valid-for 1s", "under a minute"),
        ("issue a --authority /nonexistent", "cannot read"),
    ] {
        cluster
            .admin(&format!("credential {words}"))
            .fails()
            .saying(complaint);
    }
    assert_eq!(listed(&cluster).len(), 4);

    cluster
        .admin("credential issue deputy --role admin --valid-for 2days")
        .succeeds();
    let warnings = || cluster.status()["warnings"].to_string();
    assert!(
        warnings().contains("credential renew deputy"),
        "{}",
        warnings()
    );
    cluster.admin("credential renew deputy").succeeds();
    assert!(warnings().contains("credential revoke"), "{}", warnings());
    cluster
        .admin("credential revoke deputy --old --yes")
        .succeeds();
    assert!(!warnings().contains("credential"), "{}", warnings());

    let deputy = cluster.file("credentials/deputy/admin.toml");
    using(&cluster, &deputy, "credential revoke admin --yes").succeeds();
    cluster
        .admin("credential list")
        .fails()
        .saying("has been revoked");
    // Whoever has the authority can always get back in, even while the cluster is down.
    cluster.kill("n1");
    cluster.admin("credential renew admin").succeeds();
    cluster.start("n1");
    eventually("it is listed", || {
        listed(&cluster).contains(&"admin admin valid".into())
    });
}

#[test]
fn a_mount_may_ask_nothing_about_credentials_or_backups() {
    let cluster = Cluster::up("--nodes 1");
    let config = ClientConfig::load(cluster.file("client.toml")).unwrap();
    let identity = Identity::load(&config.credentials).unwrap();
    let mend = Mend::MakeDirectory {
        directory: Ino::ROOT,
        name: "a".into(),
    };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let router = Router::connect(&identity, &config.nodes).await.unwrap();
        let (map, shard) = (GroupId::Map, GroupId::Shard(ShardId::ROOT));
        let admin = router.map().credentials.records[1].holder.credential;
        for refusal in [
            admin::ask(&router, map, Enrol(Vec::new())).await.err(),
            admin::ask(&router, map, Revoke(vec![admin])).await.err(),
            admin::ask(&router, shard, SaveShard(ShardId::ROOT))
                .await
                .err(),
            admin::ask(&router, shard, StageShard(SavedShard::default()))
                .await
                .err(),
            admin::ask(&router, shard, MendShard(mend)).await.err(),
        ] {
            assert_eq!(refusal, Some(Refusal::Forbidden));
        }
    });
}
