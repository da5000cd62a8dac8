//! How much of the disk blocks may take.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::StoreError;
use crate::storage::disk::disk;

const MIN_RESERVE_BYTES: u64 = 48 << 20;
const MAX_RESERVE_BYTES: u64 = 16 << 30;

/// What is kept from blocks so that metadata, and with it deletion, still works on a full disk.
fn reserve_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 50)
        .clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES)
        .min(total_bytes / 4)
}

fn sizes(path: &Path) -> io::Result<(u64, u64)> {
    let space = disk().space(path)?;
    Ok((space.total_bytes, space.available_bytes))
}

pub fn reserve(path: &Path) -> io::Result<u64> {
    Ok(reserve_bytes(sizes(path)?.0))
}

/// The file system's size, and what is free there beyond the reserve.
pub fn measure(path: &Path) -> io::Result<(u64, u64)> {
    let (total, available) = sizes(path)?;
    Ok((total, available.saturating_sub(reserve_bytes(total))))
}

/// Space promised to the writes under way, so that they cannot together eat into the reserve.
#[derive(Default)]
pub struct Claims(AtomicU64);

pub struct Claim<'a> {
    claims: &'a Claims,
    bytes: u64,
}

impl Claims {
    pub fn claim(&self, bytes: u64, free_bytes: u64) -> Result<Claim<'_>, StoreError> {
        let add = |claimed: u64| claimed.checked_add(bytes).filter(|&sum| sum <= free_bytes);
        match self.0.fetch_update(Relaxed, Relaxed, add) {
            Ok(_) => Ok(Claim {
                claims: self,
                bytes,
            }),
            Err(_) => Err(StoreError::NoSpace),
        }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.claims.0.fetch_sub(self.bytes, Relaxed);
    }
}

/// Whether half of the reserve has gone too.
pub fn is_cramped(path: &Path) -> io::Result<bool> {
    let (total, available) = sizes(path)?;
    Ok(available < reserve_bytes(total) / 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reserve_suits_tiny_and_huge_disks() {
        assert_eq!(reserve_bytes(64 << 20), 16 << 20);
        assert_eq!(reserve_bytes(200 << 20), MIN_RESERVE_BYTES);
        assert_eq!(reserve_bytes(100 << 30), 2 << 30);
        assert_eq!(reserve_bytes(10 << 40), MAX_RESERVE_BYTES);
    }

    #[test]
    fn writes_under_way_cannot_together_pass_the_free_space() {
        let claims = Claims::default();
        let first = claims.claim(60, 100).unwrap();
        assert!(matches!(claims.claim(60, 100), Err(StoreError::NoSpace)));
        drop(first);
        assert!(claims.claim(60, 100).is_ok());
    }
}
