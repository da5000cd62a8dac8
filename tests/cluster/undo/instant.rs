//! A snapshot is one instant, whatever mounts are doing. `make bench-snapshots` takes many more.

use super::run;
use crate::harness::Cluster;

#[test]
fn every_snapshot_has_each_file_once_each_sequence_as_a_prefix_and_a_sound_database() {
    let cluster = Cluster::up("");
    let [first, second, third] = [(); 3].map(|()| cluster.mount());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/yardstick/instant.py");
    let (second, third) = (second.display(), third.display());
    run(
        &cluster,
        &first,
        &format!("python3 -B '{script}' 15 $M '{second}' '{third}'; rdfs fsck"),
    );
}
