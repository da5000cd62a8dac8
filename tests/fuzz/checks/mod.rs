//! What each fuzz target checks. This is also the library of the package in `fuzz/`.

mod backup;
mod block;
mod map;
mod mount;
mod wire;

pub use self::backup::Backup;
pub use self::block::Block;
pub use self::mount::Mount;
pub use self::wire::Wire;

/// An item of one byte on the wire may be a far larger enum in memory, in a list that is growing.
const MEMORY_PER_INPUT_BYTE: usize = 512;
const MEMORY_FOR_ANY_INPUT_BYTES: usize = 16 << 10;

pub trait Target: Default {
    /// Inputs that the product accepts.
    fn seeds() -> Vec<Vec<u8>>;

    /// Panics if the product mishandles the input.
    fn check(&self, input: &[u8]) -> Verdict;
}

/// What the product made of an input. Neither is a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Refused,
}

/// Runs `work`, which must never hold more than `limit_bytes` of the heap.
fn within_memory<T>(limit_bytes: usize, work: impl FnOnce() -> T) -> T {
    let mut result = None;
    let peak_bytes = allocation_counter::measure(|| result = Some(work())).bytes_max;
    assert!(
        peak_bytes <= limit_bytes as u64,
        "it took {peak_bytes} bytes of memory, and may take {limit_bytes}"
    );
    result.unwrap()
}

/// What a decoder may take depends on the bytes that it has, and never on a length that they claim.
fn memory_to_decode(input: &[u8]) -> usize {
    MEMORY_FOR_ANY_INPUT_BYTES + MEMORY_PER_INPUT_BYTE * input.len()
}
