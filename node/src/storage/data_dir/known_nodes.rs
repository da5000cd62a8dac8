//! The addresses of the cluster's nodes, in a file outside the database.
//!
//! A node whose database is damaged needs to find the others, and all those in its config file
//! may have been retired since.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use rdfs_common::address::Address;

pub(super) const FILE: &str = "known-nodes";
pub(super) const DRAFT_FILE: &str = "known-nodes.new";
const MAX_FILE_BYTES: u64 = 2 << 20;

/// None if the file is missing or unreadable.
pub fn read(data: &Path) -> Vec<Address> {
    let mut text = String::new();
    let file = File::open(data.join(FILE));
    let _ = file.and_then(|file| file.take(MAX_FILE_BYTES).read_to_string(&mut text));
    text.lines().filter_map(|line| line.parse().ok()).collect()
}

/// It blocks.
pub fn write(data: &Path, addresses: &[Address]) -> io::Result<()> {
    let mut draft = File::create(data.join(DRAFT_FILE))?;
    for address in addresses {
        writeln!(draft, "{address}")?;
    }
    draft.sync_all()?;
    fs::rename(data.join(DRAFT_FILE), data.join(FILE))
}
