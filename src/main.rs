//! The `rdfs` program. Its code is a library, so that the simulation can run the commands too.

/// RocksDB uses it too. The C library's allocator takes a tenth of a busy node's CPU time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    rdfs::main()
}
