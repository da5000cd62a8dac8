//! Backup files. An input is a byte that gives its form, and then the file in that form.

use std::hint::black_box;
use std::io::Write;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use rdfs_common::identity::register::format_time;
use rdfs_common::ids::GroupId;
use rdfs_common::map::NodeInfo;
use rdfs_common::transport::frame::PREFIX_BYTES;
use rdfs_common::wire::admin::archive::{self, Contents, Head, MAGIC, Reader, Writer};
use rdfs_common::wire::admin::{Digest, TableChunk};
use rdfs_node::policy::recovery::{Answer, NodeState, Source, Survivors};
use rdfs_node::policy::restore;

use super::{Target, Verdict, map, memory_to_decode, within_memory};

const AS_IT_IS: u8 = 0;
const FIX_CHECKSUMS: u8 = 1;
/// Only the records' messages, which are given frames, checksums and digests. A mutation may then
/// change a record's length.
const BARE_RECORDS: u8 = 2;

const FIRST_RECORD_AT: usize = MAGIC.len() + size_of::<u32>();
const FIXTURE: &[u8] = include_bytes!("../../fixtures/backup-1.tar.gz");

#[derive(Default)]
pub struct Backup;

impl Target for Backup {
    fn seeds() -> Vec<Vec<u8>> {
        let real = backup_of_release_1();
        let (mut head, mut parts) = read(&real);
        // A small file is mutated faster, and more often in its head.
        head.map.credentials = Default::default();
        for part in &mut parts {
            if let TableChunk::Rows(rows) = part {
                rows.truncate(1);
            }
        }
        let small = write_with_digests(&head, parts.clone());
        head.map.settings = map::with_every_setting().settings;
        let mut seeds = Vec::new();
        for file in [real, small, write_with_digests(&head, parts)] {
            let (head, parts) = read(&file);
            let mut bare = postcard::to_extend(&head, vec![BARE_RECORDS]).unwrap();
            for part in &parts {
                bare = postcard::to_extend(part, bare).unwrap();
            }
            seeds.push(bare);
            seeds.extend([AS_IT_IS, FIX_CHECKSUMS].map(|form| [&[form], &file[..]].concat()));
        }
        seeds
    }

    fn check(&self, input: &[u8]) -> Verdict {
        let file = match input {
            [AS_IT_IS, file @ ..] => Some(file.to_vec()),
            [FIX_CHECKSUMS, file @ ..] => Some(with_checksums(file.to_vec())),
            [BARE_RECORDS, records @ ..] => from_bare_records(records),
            _ => None,
        };
        let Some(file) = file else {
            return Verdict::Refused;
        };
        let verify = || archive::verify(&file[..]);
        let Ok(contents) = within_memory(memory_to_decode(&file), verify) else {
            return Verdict::Refused;
        };
        let (head, parts) = read(&file);
        let again = write_with_digests(&head, parts);
        assert_eq!(archive::verify(&again[..]).unwrap(), contents);
        check_damage_is_noticed(file);

        let times = contents.shards.iter().map(|saved| saved.changed);
        for time in times.chain([head.taken]) {
            black_box((format_time(time), SystemTime::from(time)));
        }
        map::check(&head.map);
        check_restore(&contents, &[]);
        if let Some(node) = head.map.nodes.first() {
            check_restore(&contents, std::slice::from_ref(&node.name));
        }
        Verdict::Accepted
    }
}

fn check_damage_is_noticed(mut file: Vec<u8>) {
    // Any place will do, so long as the same input gives the same one.
    let at = file.iter().map(|&byte| usize::from(byte)).sum::<usize>() % file.len();
    assert!(archive::verify(&file[..at]).is_err());
    assert!(archive::verify(&[&file[..], &[0]].concat()[..]).is_err());
    file[at] ^= 1;
    assert!(archive::verify(&file[..]).is_err());
}

/// Plans a restore onto nodes that have all lost their databases.
fn check_restore(backup: &Contents, lost: &[String]) {
    let answer = |node: &NodeInfo| {
        if lost.contains(&node.name) {
            return Answer::Silence(String::new());
        }
        Answer::State(Box::new(NodeState {
            disk: node.disk,
            map: None,
            hears: Vec::new(),
            replicas: Vec::new(),
        }))
    };
    let map = &backup.head.map;
    let answers = map.present_nodes().map(|node| (node.id, answer(node)));
    let plan = Survivors::new(map, &answers.collect(), lost)
        .and_then(|survivors| restore::plan(&survivors, backup, map::NOW.into()));
    let Ok(plan) = plan else {
        return;
    };
    for saved in &backup.shards {
        // Otherwise inode numbers and block names would be used twice.
        assert!(plan.map.incarnation > saved.incarnation);
        let mut takeovers = plan.takeovers.iter();
        let takeover = takeovers.find(|it| it.group == GroupId::Shard(saved.shard));
        let source = takeover.unwrap().source;
        assert!(matches!(source, Source::Backup(table) if table.shard == saved.shard));
    }
    black_box(plan.orders());
}

/// The records of a sound backup.
fn read(file: &[u8]) -> (Head, Vec<TableChunk>) {
    let (mut reader, head) = Reader::start(file).unwrap();
    (head, std::iter::from_fn(|| reader.part().ok()).collect())
}

fn write_with_digests(head: &Head, parts: impl IntoIterator<Item = TableChunk>) -> Vec<u8> {
    let (mut file, mut digest) = (Vec::new(), Digest::default());
    let mut writer = Writer::start(&mut file, head).unwrap();
    for mut part in parts {
        match &mut part {
            TableChunk::Rows(rows) => rows.iter().for_each(|(key, value)| digest.add(key, value)),
            TableChunk::End(saved) => saved.digest = std::mem::take(&mut digest),
        }
        writer.add(&part).unwrap();
    }
    file
}

fn from_bare_records(records: &[u8]) -> Option<Vec<u8>> {
    let (head, mut rest) = postcard::take_from_bytes(records).ok()?;
    let parts = std::iter::from_fn(|| {
        let (part, after) = postcard::take_from_bytes(rest).ok()?;
        rest = after;
        Some(part)
    });
    Some(write_with_digests(&head, parts))
}

fn with_checksums(mut file: Vec<u8>) -> Vec<u8> {
    let (mut rest, mut checksum) = (file.get_mut(FIRST_RECORD_AT..).unwrap_or_default(), 0);
    while let Some(&prefix) = rest.first_chunk()
        && let frame_bytes = PREFIX_BYTES + u32::from_le_bytes(prefix) as usize
        && let Some((frame, after)) = rest.split_at_mut_checked(frame_bytes)
        && let Some((stored, after)) = after.split_first_chunk_mut()
    {
        checksum = crc32c::crc32c_append(checksum, frame);
        *stored = checksum.to_le_bytes();
        rest = after;
    }
    file
}

fn backup_of_release_1() -> Vec<u8> {
    let mut tar = Command::new("tar")
        .args(["--extract", "--gzip", "--to-stdout", "--file=-", "backup"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    tar.stdin.take().unwrap().write_all(FIXTURE).unwrap();
    let output = tar.wait_with_output().unwrap();
    assert!(output.status.success());
    output.stdout
}
