//! Hot files gain copies, and cold ones are coded and stay fully usable.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::{Cluster, KIB, MIB, Run, assert_holds, blob, eventually, write_synced};

const QUICK: &str = "--set tier.cold_after=1";

fn end_interval(cluster: &Cluster) {
    cluster.admin("tier run").succeeds();
    cluster.wait();
}

fn blocks(cluster: &Cluster, path: &str) -> Vec<Value> {
    cluster.locate(path)["blocks"].as_array().unwrap().clone()
}

/// The tier, and for all of its blocks alike the code and the number of nodes. Where a slow
/// machine has left a small last block, no code would make that smaller.
#[track_caller]
fn assert_stored(cluster: &Cluster, path: &str, tier: &str, code: Option<&str>, nodes: usize) {
    let located = cluster.locate(path);
    let is_so = |block: &Value| {
        block["code"].as_str() == code && block["nodes"].as_array().unwrap().len() == nodes
    };
    let blocks = Vec::from_iter(
        located["blocks"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|block| block["length"].as_u64() > Some(64 * KIB as u64)),
    );
    assert!(
        located["tier"] == tier && !blocks.is_empty() && blocks.into_iter().all(is_so),
        "{located}"
    );
}

fn all_files(cluster: &Cluster) -> Vec<PathBuf> {
    let status = cluster.status();
    let nodes = status["nodes"].as_array().unwrap().iter();
    nodes
        .flat_map(|node| cluster.block_files(node["name"].as_str().unwrap()))
        .collect()
}

fn fragment_files(cluster: &Cluster, indices: &[usize]) -> Vec<PathBuf> {
    let is_one = |file: &PathBuf| {
        indices.iter().any(|index| {
            file.file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .contains(&format!("-f{index}-"))
        })
    };
    all_files(cluster).into_iter().filter(is_one).collect()
}

fn read_often(path: &Path) {
    (0..20).for_each(|_| drop(fs::read(path).unwrap()));
}

/// Through a new mount, which has nothing cached.
#[track_caller]
fn assert_reads(cluster: &Cluster, name: &str, bytes: &[u8]) {
    let mount = cluster.mount_with("timeout=100");
    assert_holds(mount.join(name), bytes);
    mount.unmount();
}

fn with_a_cold_file(flags: &str, bytes: &[u8]) -> Cluster {
    let cluster = Cluster::up(&format!("{flags} {QUICK}"));
    let mount = cluster.mount();
    write_synced(mount.join("f"), bytes);
    mount.unmount();
    cluster.admin("tier run").succeeds();
    end_interval(&cluster);
    cluster
}

#[test]
fn of_the_papers_five_files_the_busy_one_gains_a_copy_and_the_rest_outlive_four_fragments() {
    // Table III of John, Gopinath and Sherly, at a fiftieth of the size.
    let sizes =
        [735.7, 1126.4, 633.4, 344.8, 224.6].map(|megabytes: f64| (megabytes * 20_000.0) as usize);
    let cluster = Cluster::up(&format!("--nodes 10 {QUICK}"));
    let mount = cluster.mount();
    for (index, size) in sizes.into_iter().enumerate() {
        fs::create_dir(mount.join(index.to_string())).unwrap();
        write_synced(mount.join(format!("{index}/f")), &blob(size, index as u64));
    }
    end_interval(&cluster);
    assert_stored(&cluster, "/0/f", "warm", None, 3);
    read_often(&mount.join("4/f"));
    end_interval(&cluster);
    mount.unmount();

    assert_stored(&cluster, "/4/f", "hot", None, 4);
    (0..4)
        .for_each(|index| assert_stored(&cluster, &format!("/{index}/f"), "cold", Some("6+4"), 10));
    let busy = blocks(&cluster, "/4/f");
    let is_busy = |file: &PathBuf| {
        busy.iter()
            .any(|block| file.ends_with(block["block"].as_str().unwrap()))
    };
    let cold = all_files(&cluster)
        .into_iter()
        .filter(|file| !is_busy(file));
    let on_disk: u64 = cold
        .map(|file| fs::metadata(file).unwrap().blocks() * 512)
        .sum();
    let cold_bytes = sizes[..4].iter().sum::<usize>();
    assert!(
        on_disk as f64 <= 1.70 * cold_bytes as f64,
        "{on_disk} for {cold_bytes}"
    );
    let reported = cluster.status()["tiers"]["cold"]["file_bytes"]
        .as_u64()
        .unwrap() as usize;
    assert!((cold_bytes - 256 * KIB..=cold_bytes).contains(&reported));

    // Each stripe has its nodes in another order, so these are all sorts of four.
    let fragments = fragment_files(&cluster, &Vec::from_iter(0..10));
    let lost = ["n2", "n5", "n7", "n10"]
        .map(|node| cluster.block_files(node))
        .concat();
    lost.iter()
        .filter(|file| fragments.contains(file))
        .for_each(|file| fs::remove_file(file).unwrap());
    for (index, size) in sizes.into_iter().enumerate() {
        assert_reads(&cluster, &format!("{index}/f"), &blob(size, index as u64));
    }
    cluster.admin("scrub --wait").succeeds();
    cluster.wait();
    assert!(fragments.iter().all(|file| file.exists()));
    cluster.admin("fsck").succeeds();
}

#[test]
fn a_coded_file_can_be_overwritten_appended_to_cut_heated_and_deleted() {
    let mut bytes = blob(9 * MIB + 1, 1);
    let cluster = with_a_cold_file("--nodes 4 --set tier.max_copies=4", &bytes);
    assert_stored(&cluster, "/f", "cold", Some("2+2"), 4);
    let (mount, patch) = (cluster.mount(), blob(100 * KIB, 2));
    let mut file = File::options().append(true).open(mount.join("f")).unwrap();
    bytes.truncate(8 * MIB + 5);
    file.set_len(bytes.len() as u64).unwrap();
    file.write_all(&patch).unwrap();
    drop(file);
    bytes.extend(&patch);
    let offset = 2 * MIB - 7;
    File::options()
        .write(true)
        .open(mount.join("f"))
        .unwrap()
        .write_all_at(&patch, offset as u64)
        .unwrap();
    bytes[offset..][..patch.len()].copy_from_slice(&patch);
    assert_reads(&cluster, "f", &bytes);
    end_interval(&cluster);
    assert_eq!(cluster.locate("/f")["tier"], "warm");
    end_interval(&cluster);
    assert_stored(&cluster, "/f", "cold", Some("2+2"), 4);

    for _ in 0..2 {
        read_often(&mount.join("f"));
        end_interval(&cluster);
        assert_stored(&cluster, "/f", "hot", None, 4);
    }
    cluster.admin("config set tier.cold_after 5").succeeds();
    end_interval(&cluster);
    assert_stored(&cluster, "/f", "warm", None, 3);
    assert_reads(&cluster, "f", &bytes);

    cluster.admin("tier pin cold /f --wait").succeeds();
    assert_stored(&cluster, "/f", "cold", Some("2+2"), 4);
    fs::remove_file(mount.join("f")).unwrap();
    cluster.wait();
    assert_eq!(all_files(&cluster), Vec::<PathBuf>::new());
}

#[test]
fn intervals_end_by_themselves_and_a_pinned_directory_keeps_its_tier() {
    let cluster = Cluster::up("--nodes 4 --set tier.interval=1s --set tier.cold_after=2");
    let (mount, bytes) = (cluster.mount(), blob(MIB, 1));
    for name in ["hot", "warm", "auto"] {
        fs::create_dir(mount.join(name)).unwrap();
        cluster
            .admin(&format!("tier pin {name} /{name}"))
            .succeeds();
        write_synced(mount.join(name).join("f"), &bytes);
    }
    eventually("the file that is not pinned is coded", || {
        blocks(&cluster, "/auto/f")[0]["code"] == "2+2"
    });
    cluster.wait();
    assert_stored(&cluster, "/hot/f", "hot", None, 4);
    assert_stored(&cluster, "/warm/f", "warm", None, 3);
}

#[test]
fn fragments_are_scrubbed_rebuilt_and_drained_and_recoded_when_the_cluster_shrinks() {
    let bytes = blob(9 * MIB, 1);
    let cluster = with_a_cold_file("--nodes 6 --set tier.code=2+2", &bytes);
    let parity = fragment_files(&cluster, &[3]);
    let sound = Vec::from_iter(parity.iter().map(|file| fs::read(file).unwrap()));
    parity.iter().for_each(|file| {
        File::options()
            .write(true)
            .open(file)
            .unwrap()
            .write_all_at(b"rot", 5000)
            .unwrap()
    });
    cluster.admin("scrub --wait").succeeds();
    cluster.wait();
    assert!(
        parity
            .iter()
            .zip(sound)
            .all(|(file, sound)| fs::read(file).unwrap()[4096..] == sound[4096..])
    );

    let holder = |not: &str| {
        cluster.holders("/f")[0]
            .iter()
            .find(|node| *node != not)
            .unwrap()
            .clone()
    };
    let lost = holder("n1");
    cluster.kill(&lost);
    assert_reads(&cluster, "f", &bytes);
    cluster
        .admin(&format!("node remove {lost} --yes"))
        .succeeds();
    cluster.wait();
    assert_stored(&cluster, "/f", "cold", Some("2+2"), 4);

    for (tier, code, nodes) in [("cold", Some("2+2"), 4), ("warm", None, 3)] {
        let leaving = holder("n1");
        cluster
            .admin(&format!("node drain {leaving} --yes"))
            .succeeds();
        eventually("the node has left", || {
            cluster.status()["nodes"].as_array().unwrap().len() == nodes
        });
        cluster.wait();
        assert_stored(&cluster, "/f", tier, code, nodes);
        assert_reads(&cluster, "f", &bytes);
    }
    cluster.admin("fsck").succeeds();
}

#[test]
fn a_coded_file_is_read_in_the_lowest_gear_and_wakes_the_sleepers_when_it_needs_them() {
    let bytes = blob(5 * MIB, 1);
    let cluster = with_a_cold_file("--nodes 6 --gears 3,6", &bytes);
    assert_stored(&cluster, "/f", "cold", Some("3+2"), 5);
    cluster.admin("gear set 1 --wait").succeeds();
    assert_reads(&cluster, "f", &bytes);
    assert_eq!(cluster.status()["health"], "ok");

    cluster
        .block_files("n2")
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
    assert_reads(&cluster, "f", &bytes);
    assert_eq!(cluster.status()["gear"], 2);
}

#[test]
fn nodes_that_lose_their_databases_one_after_another_bring_their_fragments_back() {
    let bytes = blob(5 * MIB, 1);
    let cluster = with_a_cold_file("--nodes 4", &bytes);
    let files = all_files(&cluster).len();
    for node in ["n2", "n4"] {
        cluster.kill(node);
        fs::remove_dir_all(cluster.file(node).join("data/database")).unwrap();
        cluster.start(node);
        eventually("the stripes are whole again", || {
            cluster.wait();
            let status = cluster.status();
            status["health"] == "ok" && all_files(&cluster).len() == files
        });
    }
    assert_stored(&cluster, "/f", "cold", Some("2+2"), 4);
    assert_reads(&cluster, "f", &bytes);
}

#[test]
fn where_no_code_fits_files_keep_their_copies_and_the_status_says_why() {
    let cluster = with_a_cold_file("--racks 1", &blob(MIB, 1));
    assert_stored(&cluster, "/f", "warm", None, 3);
    let status = cluster.admin("status").succeeds();
    assert!(
        status.contains("needs 4 nodes, and there are 3") && status.contains("too few racks"),
        "{status}"
    );
    cluster
        .admin("config set tier.code 6+4")
        .fails()
        .saying("10 fragments")
        .saying("3 nodes");
    cluster
        .admin("config set tier.code 2+0")
        .fails()
        .saying("6+4");

    cluster.admin("config set tier.code 2+1").succeeds();
    end_interval(&cluster);
    assert_stored(&cluster, "/f", "cold", Some("2+1"), 3);
    fragment_files(&cluster, &[0, 2])
        .iter()
        .for_each(|file| fs::remove_file(file).unwrap());
    let error = fs::read(cluster.mount().join("f")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EIO));
    assert_eq!(cluster.report("fsck")["problems"][0]["path"], "/f");
}
