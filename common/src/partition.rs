//! Paths as the partition table has them.

use thiserror::Error;

use crate::limits::MAX_NAME_BYTES;

const MAX_PATH_BYTES: usize = 4095;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum PathError {
    #[error("the path must start with `/`, the root of the file system")]
    Relative,
    #[error("the path must not contain `..`")]
    Parent,
    #[error("the path must not contain a NUL")]
    Nul,
    #[error(
        "the path is too long: a name may have {MAX_NAME_BYTES} bytes, a path {MAX_PATH_BYTES}"
    )]
    TooLong,
}

/// The form of [`Partition::path`](crate::map::Partition::path). `..` is refused, since what it
/// means depends on symbolic links.
pub fn normalize_path(path: &str) -> Result<String, PathError> {
    let names: Vec<&str> = path
        .strip_prefix('/')
        .ok_or(PathError::Relative)?
        .split('/')
        .filter(|name| !matches!(*name, "" | "."))
        .collect();
    if names.contains(&"..") {
        Err(PathError::Parent)
    } else if path.contains('\0') {
        Err(PathError::Nul)
    } else if path.len() > MAX_PATH_BYTES || names.iter().any(|name| name.len() > MAX_NAME_BYTES) {
        Err(PathError::TooLong)
    } else {
        Ok(format!("/{}", names.join("/")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_has_one_spelling() {
        assert_eq!(normalize_path("//a/./b c//"), Ok("/a/b c".into()));
        assert_eq!(normalize_path("/."), Ok("/".into()));
        assert_eq!(normalize_path("a"), Err(PathError::Relative));
        assert_eq!(normalize_path("/a/../b"), Err(PathError::Parent));
    }
}
