//! The rules of the node's layout, checked against its source.
#![allow(clippy::disallowed_methods, reason = "the source is on the real disk")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each source file's module path, and its text.
fn sources(directory: &Path, module: &[String]) -> Vec<(Vec<String>, String)> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        let mut module = module.to_vec();
        let stem = path.file_stem().unwrap().to_str().unwrap();
        module.extend((stem != "mod" && stem != "lib").then(|| stem.to_owned()));
        match path.is_dir() {
            true => files.extend(sources(&path, &module)),
            false => files.push((module, std::fs::read_to_string(path).unwrap())),
        }
    }
    files
}

fn all_sources() -> Vec<(Vec<String>, String)> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[])
}

/// The paths that a file names through `crate::` and `super::`, its inline tests apart.
fn imports(module: &[String], text: &str) -> Vec<Vec<String>> {
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let words = code.split(|c: char| !(c.is_alphanumeric() || c == '_' || c == ':'));
    let absolute = |word: &str| {
        let mut path = module.to_vec();
        for name in word.split("::").filter(|name| !name.is_empty()) {
            match name {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                name => path.push(name.into()),
            }
        }
        path
    };
    let own = words.filter(|word| word.starts_with("crate::") || word.starts_with("super::"));
    own.map(absolute).collect()
}

/// The files and folders directly in `parent` that come to import themselves through another.
fn in_cycles(parent: &[&str]) -> BTreeSet<String> {
    let child = |path: &[String]| {
        let is_inside = path.len() > parent.len() && path[..parent.len()] == *parent;
        is_inside.then(|| path[parent.len()].clone())
    };
    let mut uses: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (module, text) in all_sources() {
        let Some(from) = child(&module) else { continue };
        let targets = imports(&module, &text).into_iter();
        let targets = Vec::from_iter(
            targets
                .filter_map(|path| child(&path))
                .filter(|to| *to != from),
        );
        uses.entry(from).or_default().extend(targets);
    }
    assert!(
        uses.values().any(|targets| !targets.is_empty()),
        "no imports in {parent:?}"
    );
    let reaches_itself = |start: &&String| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![*start]);
        while let Some(next) = open.pop() {
            open.extend(
                uses.get(next)
                    .into_iter()
                    .flatten()
                    .filter(|it| seen.insert(*it)),
            );
        }
        seen.contains(start)
    };
    uses.keys().filter(reaches_itself).cloned().collect()
}

#[test]
fn no_import_cycle_crosses_folders() {
    for parent in [&[][..], &["local"], &["shard"], &["cluster"], &["admin"]] {
        assert_eq!(in_cycles(parent), BTreeSet::new(), "in {parent:?}");
    }
}

#[test]
fn the_central_types_have_private_fields_and_one_impl_block() {
    let text = String::from_iter(all_sources().into_iter().map(|(_, text)| text));
    for name in [
        "Node",
        "ShardLeader",
        "ShardService",
        "Local",
        "MapLeader",
        "Mover",
    ] {
        assert_eq!(
            text.matches(&format!("\nimpl {name} {{")).count(),
            1,
            "{name}"
        );
        let (_, rest) = text.split_once(&format!("struct {name} {{")).unwrap();
        let (fields, _) = rest.split_once("\n}").unwrap();
        assert!(!fields.contains("\n    pub"), "{name}: {fields}");
    }
}
