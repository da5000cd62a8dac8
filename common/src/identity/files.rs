//! Reading and writing PEM files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::IdentityError;

pub(super) const PUBLIC_MODE: u32 = 0o644;
pub(super) const PRIVATE_MODE: u32 = 0o600;
/// Keeps a wrong path, such as a disk image's, from filling memory.
const MAX_PEM_BYTES: u64 = 64 << 10;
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
    let parent = new.path.parent().filter(|p| !p.as_os_str().is_empty());
    let parent = parent.unwrap_or(Path::new("."));
    fs::create_dir_all(parent)?;
    let mut file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(new.mode)
        .open(new.path)?;
    created.push(new.path);
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    file.write_all(pem::encode_config(&pem::Pem::new(new.label, new.der), config).as_bytes())?;
    file.sync_all()?;
    File::open(parent)?.sync_all()
}
