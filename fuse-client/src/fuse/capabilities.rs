//! What the mount asks of the kernel when it starts.

use std::io;

use fuser::{InitFlags, KernelConfig, Version};

use crate::fs::MAX_WRITE_BYTES;

const MAX_BACKGROUND_REQUESTS: u16 = 64;
/// The library has no name for this yet. The kernel offers it to root alone.
const FUSE_HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);
const FIRST_VERSION_WITH_SYNCFS: Version = Version(7, 47);

pub fn negotiate(config: &mut KernelConfig) -> io::Result<()> {
    // Without these, locks would hold on this machine only.
    config
        .add_capabilities(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS)
        .map_err(|_| io::Error::other("the kernel cannot pass file locks to a FUSE file system"))?;
    // A kernel that lacks one of the rest is only slower.
    for optional in [
        InitFlags::FUSE_PARALLEL_DIROPS,
        InitFlags::FUSE_DO_READDIRPLUS,
        InitFlags::FUSE_HANDLE_KILLPRIV_V2,
        InitFlags::FUSE_CACHE_SYMLINKS,
        InitFlags::FUSE_ASYNC_DIO,
        InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP,
    ] {
        let _ = config.add_capabilities(optional);
    }
    if config.kernel_abi() >= FIRST_VERSION_WITH_SYNCFS {
        let _ = config.add_capabilities(FUSE_HAS_SYNCFS);
    }
    let _ = config.set_max_write(MAX_WRITE_BYTES as u32);
    let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
    Ok(())
}
