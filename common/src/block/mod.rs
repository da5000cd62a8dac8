//! How blocks travel between mounts and nodes, and the checksums that go with them.

mod checksum;
pub mod coding;
mod error;
mod get;
pub mod protocol;
mod put;
pub mod stripe;
pub mod warmth;

pub use self::checksum::{Sealed, checksums, chunk_count, covering, inline_range, verify};
pub use self::error::{GetError, Miss, PutError};
pub use self::get::{BlockRange, get, get_many};
pub use self::put::{Outcome, PutStream, put, put_labelled};
