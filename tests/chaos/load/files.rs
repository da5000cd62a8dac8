//! Writing and reading whole files.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::fd::IntoRawFd;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};

use super::content;
use crate::harness::KIB;

/// The name of the file in each directory that moves.
pub const IN_MOVING_DIRECTORY: &str = "inside";
const MAX_CACHED_BYTES: usize = 128 * KIB;

pub fn write_new(path: &Path, number: u64, length: usize) -> io::Result<File> {
    let mut file = File::create_new(path)?;
    file.write_all(&content::make(number, length))?;
    file.sync_all()?;
    Ok(file)
}

/// Dropping a file would hide what `close` says.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor has no other owner.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

pub fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let file = match open_to_read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let bytes = read_open(&file)?;
    // Small files stay cached, which tests the leases. Others must come from the nodes next time.
    if bytes.len() > MAX_CACHED_BYTES {
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(Some(bytes))
}

/// Linux answers `ESTALE` when it finds a directory under a new parent while the old one is locked
/// by another call (`__d_unalias`). That is forgiven here, and only inside directories that move.
fn open_to_read(path: &Path) -> io::Result<File> {
    loop {
        match File::open(path) {
            Err(error)
                if error.kind() == ErrorKind::StaleNetworkFileHandle
                    && path.ends_with(IN_MOVING_DIRECTORY) =>
            {
                sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}

pub fn read_open(mut file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}
