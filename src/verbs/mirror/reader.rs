//! Reads the data of a snapshot's file, and skips its holes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use rdfs_common::inode::Attr;
use rdfs_common::limits::MIB;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{Access, Fs, HandleId, Seek};

use crate::files::call;

const READ_BYTES: u64 = MIB as u64;

pub struct Reader {
    fs: Arc<Fs>,
    handle: HandleId,
    /// Where the last piece ended.
    offset: u64,
    /// There is no hole before this.
    data_end: u64,
}

impl Reader {
    pub async fn open(fs: Arc<Fs>, attr: &Attr) -> Result<Self> {
        Ok(Self {
            handle: call(fs.open(attr.ino, Access::Read)).await?.handle,
            fs,
            offset: 0,
            data_end: if attr.stored_bytes == attr.size {
                attr.size
            } else {
                0
            },
        })
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next piece, with its offset.
    pub async fn next(&mut self) -> Result<Option<(u64, Bytes)>> {
        let (fs, handle) = (&self.fs, self.handle);
        if self.offset >= self.data_end {
            self.offset = match call(fs.seek(handle, self.offset, Seek::Data)).await {
                Err(error) if error.downcast_ref() == Some(&Error::PastEnd) => return Ok(None),
                found => found?,
            };
            self.data_end = call(fs.seek(handle, self.offset, Seek::Hole)).await?;
        }
        let (offset, length) = (self.offset, READ_BYTES.min(self.data_end - self.offset));
        let data = call(fs.read(handle, offset, length as u32)).await?;
        anyhow::ensure!(
            data.len() as u64 == length,
            "the file is shorter than its size says"
        );
        self.offset += length;
        Ok(Some((offset, data)))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.fs.release(self.handle);
    }
}

/// Whether a local file of the right size has the right bytes. False if either cannot be read.
pub async fn has_same_data(fs: Arc<Fs>, attr: &Attr, file: &File) -> Result<bool> {
    let (mut reader, mut end) = (Reader::open(fs, attr).await?, 0);
    loop {
        let (offset, data) = match reader.next().await {
            Err(error) if error.downcast_ref() == Some(&Error::Damaged) => return Ok(false),
            next => next?.unwrap_or((attr.size, Bytes::new())),
        };
        let mut local = vec![0; data.len()];
        let is_read = file.read_exact_at(&mut local, offset).is_ok();
        if !is_read || local != data || !is_zeros(file, end, offset) {
            return Ok(false);
        }
        if data.is_empty() {
            return Ok(true);
        }
        end = offset + data.len() as u64;
    }
}

fn is_zeros(file: &File, mut start: u64, end: u64) -> bool {
    while start < end {
        match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(start)) {
            Ok(data) if data < end => start = data,
            found => return matches!(found, Ok(_) | Err(rustix::io::Errno::NXIO)),
        }
        let mut bytes = vec![0; READ_BYTES.min(end - start) as usize];
        if file.read_exact_at(&mut bytes, start).is_err() || bytes.iter().any(|byte| *byte != 0) {
            return false;
        }
        start += bytes.len() as u64;
    }
    true
}
