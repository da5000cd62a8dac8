//! Clones share blocks, and neither side can harm the other.

use super::run;
use crate::harness::Cluster;

#[test]
fn a_clone_takes_no_space_and_outlives_any_change_to_its_source() {
    let cluster = Cluster::up("--nodes 4 --gears 2,4");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        mkdir $M/a $M/b
        plant $M/a/tree
        cp -a $M/a/tree .
        before=$(block_bytes)
        rdfs gear set 1 --wait --yes
        rdfs snapshot create asleep
        rdfs clone /a/tree $M/b/tree
        same tree $M/b/tree
        cp $M/a/tree/big $M/a/copy
        cp $M/a/.snapshots/asleep/tree/big $M/a/old
        rdfs snapshot delete asleep --yes
        rdfs gear set 2 --wait
        [[ $(block_bytes) == "$before" ]]

        refuses 'exists' rdfs clone /a/copy /a/old
        refuses 'into itself' rdfs clone /a /a/tree/deep/a
        refuses 'no such' rdfs clone /nothing /c
        refuses 'no such' rdfs clone /a /nothing/c
        [[ -z $(find $M -name '.rdfs-*') ]]

        # Between shards, and within one file, the bytes must be right all the same.
        cp $M/a/copy $M/b/far
        cmp tree/big $M/b/far
        python3 - $M/a/copy <<END
import os, sys
file = os.open(sys.argv[1], os.O_RDWR)
data = bytearray(os.pread(file, 1 << 30, 0))
os.pwrite(file, b"unsynced", 4000)
data[4000:4008] = b"unsynced"
assert os.copy_file_range(file, file, 2000001, 3, 4000000) == 2000001
data[4000000:] = data[3:2000004]
assert os.pread(file, 1 << 30, 0) == data
END
        rdfs setrep 4 /a/old --wait
        holds 'all(len(b["nodes"]) == 4 for b in it["blocks"])' locate /b/tree/big
        truncate -s 5 $M/a/tree/big
        rm -r $M/a/{tree,copy} $M/b/far
        cmp tree/big $M/a/old
        rm $M/a/old
        [[ $(block_bytes) == "$before" ]]
        same tree $M/b/tree
        rdfs fsck
        rm -r $M/b
        [[ $(block_bytes) == 0 ]]
    "#,
    );
}
