//! Tests that this build sends and stores what release 1 did. `level-1.txt` was written by
//! [`a_build_agrees_with_the_golden_file_that_it_writes`], compiled into release 1 (commit 24c86d7).

mod catalog;
mod formats;
mod schema;
mod trace;
mod versions;

use std::collections::BTreeSet;

use self::formats::{Formats, to_hex};
use self::schema::{Comparison, words};

const LEVEL_1: &str = include_str!("level-1.txt");
const LEVEL_1_CHECKSUM: u32 = 0x14ce_0f6e;

/// How this build departs from a golden file.
fn differences(golden: &str) -> Vec<String> {
    let (golden, (today, round_trips)) = (Formats::parse(golden), catalog::today());
    let mut comparison = Comparison::new(&golden.schema, &today.schema);
    let mut differences = Vec::new();
    for (name, root) in &golden.roots {
        comparison.shapes(name, &root.shape, &today.roots[name].shape);
        for sample in &root.samples {
            if round_trips[name](sample).as_ref() != Some(sample) {
                differences.push(format!("{name} {} does not read back", to_hex(sample)));
            }
        }
    }
    for (name, bytes) in &golden.bytes {
        let [old, new] = [bytes, &today.bytes[name]].map(|bytes| to_hex(bytes));
        if old != new {
            differences.push(format!("{name} was {old}, and is {new}"));
        }
    }
    [comparison.differences, differences].concat()
}

#[test]
fn every_message_command_and_record_of_level_1_keeps_its_bytes() {
    let differences = differences(LEVEL_1).join("\n");
    assert!(
        differences.is_empty(),
        "level 1 is frozen; CONTRIBUTING.md says how to add to it:\n{differences}"
    );
}

#[test]
fn the_golden_file_is_unedited_and_has_a_sample_of_every_variant() {
    assert_eq!(crc32c::crc32c(LEVEL_1.as_bytes()), LEVEL_1_CHECKSUM);
    let (golden, mut seen) = (Formats::parse(LEVEL_1), BTreeSet::new());
    for (name, root) in &golden.roots {
        for sample in &root.samples {
            let mut rest = &sample[..];
            (golden.schema).read(&mut words(&root.shape), &mut rest, &mut seen);
            assert!(rest.is_empty(), "a sample of {name} is not of its shape");
        }
    }
    for (name, variants) in &golden.schema.0 {
        let is_family = [
            "NodeRequest",
            "MapRequest",
            "ShardRequest",
            "CustodyRequest",
        ]
        .iter()
        .chain(&["ToNode", "ToMap", "ToShard"])
        .any(|family| name.rsplit("::").next() == Some(family));
        for (index, variant) in variants.iter().enumerate() {
            let variant = &variant.name;
            let has_sample = seen.contains(&(name.clone(), index));
            assert!(has_sample, "{name}::{variant} has no sample");
            let has_reply = golden.roots.contains_key(&format!("reply/{variant}"));
            assert!(has_reply || !is_family, "{variant} has no reply");
        }
    }
}

#[test]
fn moving_adding_or_retyping_is_noticed_and_renaming_is_not() {
    let after = |old: &str, new: &str| {
        assert!(LEVEL_1.contains(old), "{old}");
        differences(&LEVEL_1.replace(old, new)).join("\n")
    };
    let (ready, forbidden) = ("Refusal NotReady\n", "Refusal Forbidden\n");
    let swapped = after(
        &format!("{ready}type wire::error::{forbidden}"),
        &format!("{forbidden}type wire::error::{ready}"),
    );
    assert!(swapped.contains("NotReady has moved"), "{swapped}");
    let log_id = |fields| after("LogId - term=u64 index=u64", &format!("LogId - {fields}"));
    assert!(log_id("index=u64 term=u64").contains("term has moved"));
    assert!(log_id("term=u64").contains("had 1 fields, and has 2"));
    assert!(log_id("term=u32 index=u64").contains("term was u32"));
    assert_eq!(log_id("epoch=u64 index=u64"), "");
    assert!(after("bytes key/vote x76", "bytes key/vote x77").contains("key/vote was"));
}

#[test]
#[ignore = "writes the file that GOLDEN_FILE names, for the release of a new level"]
fn a_build_agrees_with_the_golden_file_that_it_writes() {
    let text = catalog::today().0.to_text();
    assert_eq!(differences(&text), [""; 0]);
    std::fs::write(std::env::var("GOLDEN_FILE").unwrap(), text).unwrap();
}
