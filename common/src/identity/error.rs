//! What can be wrong with credential files.

use std::io;
use std::path::PathBuf;

use rustls::CertificateError;
use thiserror::Error;

use super::register::format_time;
use super::{Credentials, Peer};

#[derive(Debug, Error)]
pub enum IdentityError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{0} already exists: move it away to make a new one")]
    Exists(PathBuf),
    #[error("{0} is not a certificate in PEM form")]
    NotCertificate(PathBuf),
    #[error("{0} is not a private key in PEM form")]
    NotKey(PathBuf),
    #[error("{0} is not the certificate of a cluster's authority (CA)")]
    NotAuthority(PathBuf),
    #[error("{0} is not the certificate of an rdfs node, admin or mount")]
    NoRole(PathBuf),
    #[error("the key {key} does not match the certificate {certificate}")]
    KeyMismatch { key: PathBuf, certificate: PathBuf },
    #[error("the certificate {certificate} is from another cluster: {ca} did not issue it")]
    Foreign { certificate: PathBuf, ca: PathBuf },
    #[error(
        "the certificate {path} expired at {}: run `rdfs credential renew {}`",
        format_time(holder.expires),
        holder.name
    )]
    Expired { path: PathBuf, holder: Peer },
    #[error("the authority {0} has expired, and cannot issue credentials")]
    AuthorityExpired(PathBuf),
    #[error("the certificate {path} cannot be used: {cause}")]
    Unusable { path: PathBuf, cause: rustls::Error },
}

impl IdentityError {
    pub(super) fn unverified(cause: rustls::Error, paths: &Credentials) -> Self {
        match cause {
            rustls::Error::InvalidCertificate(
                CertificateError::UnknownIssuer | CertificateError::BadSignature,
            ) => Self::Foreign {
                certificate: paths.certificate.clone(),
                ca: paths.ca.clone(),
            },
            cause => Self::Unusable {
                path: paths.certificate.clone(),
                cause,
            },
        }
    }
}
