//! The `-N` flag of mount and umount helpers.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::process;

/// Must come before the first thread starts, or the kernel refuses.
pub fn enter(namespace: &OsStr) -> Result<()> {
    let path = match namespace.to_str().and_then(process::parse_pid) {
        Some(pid) => format!("/proc/{}/ns/mnt", pid.as_raw_pid()).into(),
        None => PathBuf::from(namespace),
    };
    File::open(&path)
        .and_then(|file| {
            Ok(move_into_link_name_space(
                file.as_fd(),
                Some(LinkNameSpaceType::Mount),
            )?)
        })
        .with_context(|| format!("cannot enter the mount namespace {}", path.display()))
}
