//! Reading and writing PEM files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::IdentityError;

pub(super) const PUBLIC_MODE: u32 = 0o644;
pub(super) const PRIVATE_MODE: u32 = 0o600;
/// Keeps a wrong path, such as a disk image's, from filling memory.
const MAX_PEM_BYTES: u64 = 64 << 10;
const MAX_LIST_BYTES: u64 = 4 << 20;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

pub(super) fn read_certificate(path: &Path) -> Result<CertificateDer<'static>, IdentityError> {
    read(path)?.ok_or_else(|| IdentityError::NotCertificate(path.to_owned()))
}

pub(super) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, IdentityError> {
    read(path)?.ok_or_else(|| IdentityError::NotKey(path.to_owned()))
}

fn read<T: PemObject>(path: &Path) -> Result<Option<T>, IdentityError> {
    let mut text = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut text))
        .map_err(|cause| IdentityError::Read {
            path: path.to_owned(),
            cause,
        })?;
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&text);
    Ok(T::from_pem_slice(text).ok())
}

/// The certificates in a file, or none if it is missing.
pub(super) fn read_list(path: &Path) -> Vec<CertificateDer<'static>> {
    let Ok(file) = File::open(path) else {
        return Vec::new();
    };
    (CertificateDer::pem_reader_iter(file.take(MAX_LIST_BYTES)).map_while(Result::ok)).collect()
}

pub(super) fn create_list(
    path: &Path,
    certificates: impl Iterator<Item = CertificateDer<'static>>,
) -> Result<(), IdentityError> {
    let text: String = certificates
        .map(|der| to_pem("CERTIFICATE", &der))
        .collect();
    File::create_new(path)
        .and_then(|mut file| {
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
        })
        .map_err(cannot_write(path))
}

fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}

fn cannot_write(path: &Path) -> impl FnOnce(io::Error) -> IdentityError {
    let path = path.to_owned();
    |cause| IdentityError::Write { path, cause }
}

fn parent_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|p| !p.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// Writes every file under a temporary name before it renames the first into place.
pub(super) fn replace_all(files: &[NewFile<'_>]) -> Result<(), IdentityError> {
    let draft_of = |file: &NewFile<'_>| {
        let mut path = file.path.as_os_str().to_owned();
        path.push(".new");
        std::path::PathBuf::from(path)
    };
    for file in files {
        let path = &draft_of(file);
        // Left by an interrupted renewal. If it cannot be removed, creating the file reports why.
        let _ = fs::remove_file(path);
        let draft = || {
            create(&NewFile { path, ..*file }, &mut Vec::new())?;
            // A node reads its key as its own user, whoever renews it.
            if let Ok(old) = fs::metadata(file.path) {
                chown(path, Some(old.uid()), Some(old.gid()))?;
                fs::set_permissions(path, old.permissions())?;
            }
            Ok(())
        };
        draft().map_err(cannot_write(path))?;
    }
    files.iter().try_for_each(|file| {
        fs::rename(draft_of(file), file.path)
            .and_then(|()| File::open(parent_of(file.path))?.sync_all())
            .map_err(cannot_write(file.path))
    })
}

pub(super) struct NewFile<'a> {
    pub path: &'a Path,
    pub label: &'static str,
    pub der: &'a [u8],
    pub mode: u32,
}

/// Creates all of the files or none, and replaces nothing.
pub(super) fn create_all(files: &[NewFile<'_>]) -> Result<(), IdentityError> {
    if let Some(file) = files.iter().find(|f| f.path.symlink_metadata().is_ok()) {
        return Err(IdentityError::Exists(file.path.to_owned()));
    }
    let mut created = Vec::new();
    for file in files {
        if let Err(cause) = create(file, &mut created) {
            for path in created {
                // The first failure is the one to report.
                let _ = fs::remove_file(path);
            }
            let path = file.path.to_owned();
            return Err(IdentityError::Write { path, cause });
        }
    }
    Ok(())
}

fn create<'a>(new: &NewFile<'a>, created: &mut Vec<&'a Path>) -> io::Result<()> {
    let parent = parent_of(new.path);
    fs::create_dir_all(parent)?;
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(new.mode)
        .open(new.path)?;
    created.push(new.path);
    file.write_all(to_pem(new.label, new.der).as_bytes())?;
    file.sync_all()?;
    File::open(parent)?.sync_all()
}
