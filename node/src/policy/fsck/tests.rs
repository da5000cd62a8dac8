use fastrand::Rng;
use rdfs_common::ids::ShardId;
use rdfs_common::inode::{Attr, Entry, Kind, Spread, Timestamp};
use rdfs_common::map::ShardInfo;
use rdfs_common::wire::{Audited, Flaw, NewInode};

use super::fixes::LOST_AND_FOUND;
use super::*;
use crate::policy::recovery::tests::map_of;

/// Only the root.
fn empty() -> Scan {
    let mut scan = Scan::of(&map_of(1));
    add_inode(&mut scan, 1, Kind::Directory, 1);
    scan
}

fn add_inode(scan: &mut Scan, ino: u64, kind: Kind, parent: u64) {
    let new = NewInode::roots_directory(0o755);
    let attr = Attr {
        kind,
        nlink: 1,
        ..new.attr(Ino(ino), Ino(parent), true, Timestamp::default())
    };
    let flaws = Vec::new();
    scan.inodes.insert(Ino(ino), Audited { attr, flaws });
}

fn link(scan: &mut Scan, ino: u64, kind: Kind, directory: u64, name: &str) {
    scan.links.entry(Ino(ino)).or_default().push(Link {
        directory: Ino(directory),
        name: name.to_owned().into(),
        kind,
    });
}

fn add(scan: &mut Scan, ino: u64, kind: Kind, parent: u64, name: &str) {
    add_inode(scan, ino, kind, parent);
    link(scan, ino, kind, parent, name);
}

fn inode(scan: &mut Scan, ino: u64) -> &mut Audited {
    scan.inodes.get_mut(&Ino(ino)).unwrap()
}

/// `/d/f`, whose inodes are 2 and 3.
fn small_tree() -> Scan {
    let mut scan = empty();
    add(&mut scan, 2, Kind::Directory, 1, "d");
    add(&mut scan, 3, Kind::File, 2, "f");
    scan
}

/// Scans as often as `fsck` would, with `change` applied before each scan but the first.
fn check(scan: &Scan, change: impl Fn(&mut Scan, usize)) -> Findings {
    let (mut scan, mut findings) = (scan.clone(), Findings::new(scan.clone()));
    while findings.needs_another_scan() {
        change(&mut scan, findings.scans + 1);
        findings.add(scan.clone());
    }
    findings
}

fn check_idle(scan: &Scan) -> Findings {
    check(scan, |_, _| {})
}

fn fixes(scan: &Scan) -> Vec<Mend> {
    check_idle(scan).fixes(&map_of(1)).unwrap()
}

fn found(findings: &Findings) -> Vec<(FaultKind, String)> {
    let path = |fault: &Fault| findings.scan().path(fault.ino).unwrap_or_default();
    (findings.faults().iter().map(|it| (it.kind, path(it)))).collect()
}

fn removal(ino: u64, directory: u64, name: &'static str) -> Mend {
    let (ino, kind) = (Ino(ino), Kind::Directory);
    Mend::RemoveEntry {
        directory: Ino(directory),
        name: name.into(),
        entry: Entry { ino, kind },
    }
}

/// As a shard would, which ignores a fix whose expectation is not met.
fn apply(scan: &mut Scan, fix: Mend) {
    let is_live = |ino: &Ino| scan.inodes.get(ino).is_some_and(|it| it.attr.nlink > 0);
    let is_free = |directory: &Ino, name| {
        let mut links = scan.links.values().flatten();
        is_live(directory) && !links.any(|it| (it.directory, &it.name) == (*directory, name))
    };
    let edit = |scan: &mut Scan, entry: Entry, version, edit: &dyn Fn(&mut Attr)| {
        let attr = &mut inode(scan, entry.ino.0).attr;
        assert_eq!(attr.version, version);
        attr.version += 1;
        edit(attr);
    };
    match &fix {
        Mend::MakeDirectory { directory, name } if is_free(directory, name) => {
            let ino = 100 + scan.inodes.len() as u64;
            let name = str::from_utf8(name).unwrap();
            add(scan, ino, Kind::Directory, directory.0, name);
        }
        Mend::AddEntry {
            directory,
            name,
            entry,
        } if is_free(directory, name) => {
            let name = str::from_utf8(name).unwrap();
            link(scan, entry.ino.0, entry.kind, directory.0, name);
        }
        Mend::MakeDirectory { .. } | Mend::AddEntry { .. } => {}
        Mend::RemoveEntry {
            directory,
            name,
            entry,
        } => {
            let links = scan.links.get_mut(&entry.ino).unwrap();
            links.retain(|it| (it.directory, &it.name) != (*directory, name));
            scan.links.retain(|_, links| !links.is_empty());
        }
        &Mend::SetParent {
            entry,
            version,
            parent,
        } => edit(scan, entry, version, &|attr| attr.parent = parent),
        &Mend::RaiseLinks { entry, version } => edit(scan, entry, version, &|it| it.nlink += 1),
        &Mend::LowerLinks { entry, version } => {
            edit(scan, entry, version, &|it| it.nlink -= 1);
            let names = scan.links_to(entry.ino).len().max(1);
            assert!(inode(scan, entry.ino.0).attr.nlink as usize >= names);
        }
        Mend::Uproot { part } => {
            let whole = inode(scan, part.0).attr.whole();
            let parts = scan.trees.get_mut(&whole).unwrap();
            parts.insert(*part, Vec::new());
            if *part == whole {
                parts.remove(part);
                inode(scan, part.0).attr.spread = None;
            }
        }
        Mend::Discard { part, .. } => {
            scan.inodes.remove(part);
            (scan.links.values_mut()).for_each(|links| links.retain(|it| it.directory != *part));
            scan.links.retain(|_, links| !links.is_empty());
            (scan.trees.values_mut()).for_each(|parts| _ = parts.remove(part));
        }
    }
    scan.trees.retain(|_, parts| !parts.is_empty());
}

/// Inodes with any link counts and parents, and up to three names each, anywhere. Some are missing,
/// and one directory may be spread, with a tree that its parts disagree on.
fn random_damage(rng: &mut Rng) -> Scan {
    let (mut scan, directories) = (empty(), rng.u64(1..8));
    let kind = |ino| match ino <= directories {
        true => Kind::Directory,
        false => Kind::File,
    };
    let last = directories + rng.u64(..8);
    for ino in 2..=last {
        if rng.u8(..6) > 0 {
            add_inode(&mut scan, ino, kind(ino), rng.u64(1..=directories));
            inode(&mut scan, ino).attr.nlink = rng.u32(..4);
        }
    }
    let live = scan.inodes.values().map(|it| it.attr);
    let live = live.filter(|attr| attr.kind == Kind::Directory && attr.nlink > 0);
    let mut holders = Vec::from_iter(live.map(|attr| attr.ino.0));
    if rng.bool() {
        // The directory itself may be missing or deleted.
        let (whole, stamped) = (rng.u64(1..=directories), Timestamp::default());
        let parts = [whole, 50, 51].into_iter();
        for part in parts.filter(|part| *part != whole || holders.contains(part)) {
            let is_part = part != whole;
            if is_part {
                add_inode(&mut scan, part, Kind::Directory, whole);
            }
            inode(&mut scan, part).attr.spread = Some(Spread { is_part, stamped });
            let tree = scan.trees.entry(Ino(whole)).or_default();
            tree.insert(Ino(part), vec![Default::default()]);
        }
        holders.extend([50, 51]);
    }
    let mut taken = BTreeSet::new();
    for ino in 2..=last {
        for _ in 0..rng.u8(..4) {
            let holder = *rng.choice(&holders).unwrap();
            let name = match rng.u8(..8) {
                0 if kind(ino) == Kind::Directory => LOST_AND_FOUND.into(),
                letter => format!("name{letter}"),
            };
            if taken.insert((holder, name.clone())) {
                link(&mut scan, ino, kind(ino), holder, &name);
            }
        }
    }
    scan
}

#[test]
fn any_damage_is_fixed_within_the_limit_and_every_live_inode_ends_up_with_a_path() {
    for seed in 0..3000 {
        let mut scan = random_damage(&mut Rng::with_seed(seed));
        let attrs = scan.inodes.values().map(|it| it.attr);
        let live = Vec::from_iter(attrs.filter(|attr| attr.nlink > 0 && !attr.is_part()));
        for _ in 0..MAX_FIX_ROUNDS {
            (fixes(&scan).into_iter()).for_each(|fix| apply(&mut scan, fix));
        }
        assert_eq!(found(&check_idle(&scan)), [], "seed {seed}");
        for Attr { ino, .. } in live {
            assert!(scan.inodes[&ino].attr.nlink > 0, "seed {seed}");
            assert!(scan.path(ino).is_some(), "seed {seed}");
        }
    }
}

#[test]
fn shards_that_disagree_are_caught_and_named_by_path() {
    let mut scan = small_tree();
    assert!(!Findings::new(scan.clone()).needs_another_scan());
    inode(&mut scan, 3).attr.nlink = 2;
    let fault = |kind, path: &str| (kind, path.to_owned());
    let found = |scan: &Scan| found(&check_idle(scan));
    assert_eq!(found(&scan), [fault(FaultKind::LinkCount, "/d/f")]);
    scan.inodes.remove(&Ino(3));
    assert_eq!(found(&scan), [fault(FaultKind::NoInode, "/d/f")]);
    scan.links.remove(&Ino(3));

    add(&mut scan, 4, Kind::Directory, 5, "a");
    add(&mut scan, 5, Kind::Directory, 4, "b");
    assert_eq!(found(&scan), vec![fault(FaultKind::Unreachable, ""); 2]);
}

#[test]
fn a_loop_is_cut_once_and_goes_to_lost_and_found() {
    let mut scan = empty();
    add(&mut scan, 2, Kind::Directory, 1, LOST_AND_FOUND);
    add(&mut scan, 3, Kind::Directory, 5, "below");
    add(&mut scan, 4, Kind::Directory, 5, "a");
    add(&mut scan, 5, Kind::Directory, 4, "b");
    assert_eq!(fixes(&scan), [removal(4, 5, "a")]);
    for _ in 0..2 {
        (fixes(&scan).into_iter()).for_each(|fix| apply(&mut scan, fix));
    }
    assert_eq!(scan.path(Ino(3)).unwrap(), "/lost+found/4/b/below");
}

#[test]
fn a_directory_with_two_names_keeps_the_one_in_its_recorded_parent() {
    let mut scan = small_tree();
    add(&mut scan, 4, Kind::Directory, 1, "old");
    add(&mut scan, 4, Kind::Directory, 2, "new");
    assert_eq!(fixes(&scan), [removal(4, 1, "old")]);
}

#[test]
fn nothing_is_fixed_or_deleted_on_the_word_of_a_scan_that_missed_a_shard_or_a_recovery() {
    // The file's other name is in a shard that the scan did not know of.
    let mut scan = small_tree();
    inode(&mut scan, 3).attr.nlink = 2;
    let (mut grown, mut recovered) = (map_of(1), map_of(1));
    grown.shards.push(ShardInfo {
        id: ShardId(1),
        ..grown.shards[0].clone()
    });
    recovered.incarnation += 1;
    for map in [grown, recovered] {
        assert_eq!(check_idle(&scan).fixes(&map), Err(StaleScan));
        let verdict = check_idle(&small_tree()).may_resume_deletion(&map, true);
        assert_eq!(verdict, Err(KeepBlocks::StaleScan));
    }
}

#[test]
fn a_rename_during_the_last_scan_does_not_cost_a_directory_its_new_name() {
    let mut scan = small_tree();
    inode(&mut scan, 2).attr.parent = Ino(9);
    let findings = check(&scan, |scan, number| {
        if number == SCANS_TO_CONFIRM {
            link(scan, 2, Kind::Directory, 1, "renamed");
        }
    });
    assert_eq!(findings.fixes(&map_of(1)), Ok(Vec::new()));
    assert_eq!(findings.unchecked(), [Ino(2)].into());
}

#[test]
fn no_link_count_is_lowered_while_a_directory_may_hide_names() {
    let mut scan = small_tree();
    inode(&mut scan, 3).attr.nlink = 2;
    assert!(matches!(fixes(&scan)[..], [Mend::LowerLinks { .. }]));
    inode(&mut scan, 2).flaws.push(Flaw::Entries);
    assert_eq!(fixes(&scan), []);
}

#[test]
fn no_file_gets_a_new_name_while_a_directory_may_hide_its_old_one() {
    let mut scan = small_tree();
    scan.links.remove(&Ino(3));
    assert!(matches!(fixes(&scan)[..], [Mend::MakeDirectory { .. }]));
    inode(&mut scan, 2).flaws.push(Flaw::Entries);
    assert_eq!(fixes(&scan), []);
}

#[test]
fn a_fault_that_a_recovery_brings_between_two_scans_keeps_deletion_paused() {
    let mut before = small_tree();
    inode(&mut before, 2).attr.parent = Ino(9);
    let mut map = map_of(1);
    map.incarnation += 1;
    let mut after = Scan::of(&map);
    let sound = small_tree();
    (after.inodes, after.links) = (sound.inodes, sound.links);
    inode(&mut after, 3).flaws = vec![Flaw::LostData];
    let findings = check(&before, |scan, _| *scan = after.clone());
    let verdict = findings.may_resume_deletion(&map, false);
    assert_eq!(verdict, Err(KeepBlocks::Faults));
}

#[test]
fn a_link_count_that_is_too_low_is_found_while_the_file_is_being_written() {
    let mut scan = small_tree();
    link(&mut scan, 3, Kind::File, 1, "other");
    let findings = check(&scan, |scan, _| {
        let attr = &mut inode(scan, 3).attr;
        (attr.version, attr.data_version) = (attr.version + 5, attr.data_version + 5);
    });
    assert_eq!(found(&findings), [(FaultKind::LinkCount, "/d/f".into())]);
}

#[test]
fn data_that_goes_from_unreachable_to_lost_between_scans_is_not_called_sound() {
    let mut scan = small_tree();
    inode(&mut scan, 3).flaws = vec![Flaw::UnreachableData];
    let findings = check(&scan, |scan, _| inode(scan, 3).flaws = vec![Flaw::LostData]);
    let lost = FaultKind::Own(Flaw::LostData);
    assert_eq!(found(&findings), [(lost, "/d/f".into())]);
}

#[test]
fn deletion_resumes_only_when_every_inode_was_found_sound_or_the_loss_is_accepted() {
    let verdicts = |findings: Findings| {
        [false, true].map(|accept_loss| findings.may_resume_deletion(&map_of(1), accept_loss))
    };
    let mut scan = small_tree();
    assert_eq!(verdicts(check_idle(&scan)), [Ok(()), Ok(())]);
    inode(&mut scan, 3).attr.nlink = 2;
    let refused = Err(KeepBlocks::Faults);
    assert_eq!(verdicts(check_idle(&scan)), [refused, Ok(())]);
    let changing = check(&scan, |scan, _| inode(scan, 3).attr.version += 1);
    let refused = Err(KeepBlocks::UncheckedInodes);
    assert_eq!(verdicts(changing), [refused, Ok(())]);
    // The first scan caught a link halfway.
    let passing = check(&scan, |scan, _| *scan = small_tree());
    assert_eq!(verdicts(passing), [Ok(()), Ok(())]);
}
