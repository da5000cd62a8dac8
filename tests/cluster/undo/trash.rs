//! What is removed can be put back, until its time is over or space is short.

use super::run;
use crate::harness::Cluster;

#[test]
fn a_removed_tree_comes_back_whole_and_the_trash_lets_go_in_time() {
    let cluster = Cluster::up("");
    run(
        &cluster,
        &cluster.mount(),
        r#"
        echo gone >$M/early && rm $M/early
        refuses 'trash is off' rdfs trash restore /early
        rdfs config set trash.keep 1h

        mkdir $M/a $M/b
        plant $M/a/tree
        touch $M/a/tree/of-the-first
        rm -r $M/a/tree
        plant $M/a/tree
        echo far >$M/b/far && mv $M/b/far $M/a/tree/far
        cp -a $M/a/tree .
        rm -r $M/a/tree
        mv $M/a $M/moved
        before=$(block_bytes)
        ((before > 0))
        holds 'sum(e["path"] == "/moved/tree/big" and e["bytes"] == 5000000 for e in it["entries"]) == 2' trash list /moved
        holds 'it["entries"] == []' trash list /b
        holds 'it["trash"]["bytes"] > 10**7' status
        rdfs fsck
        rdfs trash restore $M/moved/tree
        same tree $M/moved/tree --omit-dir-times
        holds 'sum(e["path"] == "/moved/tree/big" for e in it["entries"]) == 1' trash list
        rdfs trash restore /moved/tree/of-the-first
        refuses 'not in the trash' rdfs trash restore /moved/tree/of-the-first

        echo first >$M/b/text
        echo second >$M/b/text~ && mv $M/b/text~ $M/b/text
        refuses --yes rdfs trash restore /b/text
        [[ $(cat $M/b/text) == second ]]
        rdfs trash restore /b/text --yes
        [[ $(cat $M/b/text) == first ]]
        rdfs trash restore /b/text --yes
        [[ $(cat $M/b/text) == second && $(ls -A $M/b) == text ]]
        rdfs fsck

        refuses --yes rdfs trash empty
        rdfs trash empty --yes
        [[ $(block_bytes) == $((before / 2)) ]]
        same tree $M/moved/tree --omit-dir-times --exclude of-the-first
        rm -r $M/*
        rdfs config set trash.keep 1s
        until [[ $(block_bytes) == 0 ]]; do ((SECONDS < 240)); done
        holds 'it["trash"]["entries"] == it["trash"]["bytes"] == 0' status
        rdfs fsck
    "#,
    );
}
