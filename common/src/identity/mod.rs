//! Who a process is: a certificate from the cluster's own authority that names a role.

mod authority;
mod error;
mod files;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use ring::{digest, hmac};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use x509_parser::prelude::{FromDer, X509Certificate};

pub use self::authority::{Authority, Issued};
pub use self::error::IdentityError;

/// The one DNS name in every node's certificate and in no other, so that only a node can act as
/// a server, and a node can change its address.
pub(crate) const NODE_DNS_NAME: &str = "node.rdfs.invalid";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Role {
    Node,
    Admin,
    Mount,
    ReadOnlyMount,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Node, Self::Admin, Self::Mount, Self::ReadOnlyMount];

    /// As written in a certificate's organisational unit.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Admin => "admin",
            Self::Mount => "mount",
            Self::ReadOnlyMount => "read-only-mount",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub role: Role,
    pub name: String,
}

impl Peer {
    /// Reads the subject. Checking the signature is the caller's task.
    pub(crate) fn from_certificate(certificate: &CertificateDer<'_>) -> Option<Self> {
        let (_, parsed) = X509Certificate::from_der(certificate).ok()?;
        let subject = parsed.subject();
        let unit = subject.iter_organizational_unit().next()?.as_str().ok()?;
        Some(Self {
            role: Role::ALL.into_iter().find(|role| role.as_str() == unit)?,
            name: subject.iter_common_name().next()?.as_str().ok()?.to_owned(),
        })
    }
}

/// The three PEM files that make an identity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// A certificate, its key and its authority, known to belong together.
#[derive(Clone)]
pub struct Identity {
    peer: Peer,
    cluster_id: [u8; 16],
    secret: hmac::Key,
    pub(crate) roots: Arc<RootCertStore>,
    pub(crate) verifier: Arc<dyn ClientCertVerifier>,
    pub(crate) key: Arc<CertifiedKey>,
}

impl Identity {
    pub fn load(credentials: &Credentials) -> Result<Self, IdentityError> {
        let ca = files::read_certificate(&credentials.ca)?;
        let certificate = files::read_certificate(&credentials.certificate)?;
        let key = files::read_key(&credentials.key)?;
        Self::assemble(ca, certificate, key, credentials)
    }

    /// An identity that was never written to disk.
    pub fn new(issued: &Issued) -> Self {
        let (ca, certificate, key) = issued.to_der();
        let unsaved = Credentials {
            ca: PathBuf::new(),
            certificate: PathBuf::new(),
            key: PathBuf::new(),
        };
        Self::assemble(ca, certificate, key, &unsaved)
            .expect("an authority issues only certificates that it accepts")
    }

    fn assemble(
        ca: CertificateDer<'static>,
        certificate: CertificateDer<'static>,
        key: PrivateKeyDer<'static>,
        paths: &Credentials,
    ) -> Result<Self, IdentityError> {
        let not_authority = || IdentityError::NotAuthority(paths.ca.clone());
        let cluster_id = fingerprint(&authority_key(&ca).ok_or_else(not_authority)?);
        let mut roots = RootCertStore::empty();
        roots.add(ca).map_err(|_| not_authority())?;
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
            .build()
            .map_err(|_| not_authority())?;

        let peer = Peer::from_certificate(&certificate)
            .ok_or_else(|| IdentityError::NoRole(paths.certificate.clone()))?;
        verifier
            .verify_client_cert(&certificate, &[], UnixTime::now())
            .map_err(|cause| IdentityError::unverified(cause, paths))?;

        let secret = hmac::Key::new(hmac::HMAC_SHA256, key.secret_der());
        let key =
            CertifiedKey::from_der(vec![certificate], key, &provider()).map_err(
                |cause| match cause {
                    rustls::Error::InconsistentKeys(_) => IdentityError::KeyMismatch {
                        key: paths.key.clone(),
                        certificate: paths.certificate.clone(),
                    },
                    _ => IdentityError::NotKey(paths.key.clone()),
                },
            )?;
        Ok(Self {
            peer,
            cluster_id,
            secret,
            roots,
            verifier,
            key: Arc::new(key),
        })
    }

    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// The same for every identity of one authority.
    pub fn cluster_id(&self) -> [u8; 16] {
        self.cluster_id
    }

    /// A secret that only this identity's holder can make, the same after every restart.
    pub(crate) fn derive_key(&self, purpose: &str) -> hmac::Key {
        let secret = hmac::sign(&self.secret, purpose.as_bytes());
        hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Identity").field(&self.peer).finish()
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds anywhere"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The public key, if the certificate is an authority's.
fn authority_key(ca: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, parsed) = X509Certificate::from_der(ca).ok()?;
    let key = &parsed.public_key().subject_public_key.data;
    parsed.is_ca().then(|| key.to_vec())
}

fn fingerprint(public_key: &[u8]) -> [u8; 16] {
    let mut short = [0; 16];
    let hash = digest::digest(&digest::SHA256, public_key);
    short.copy_from_slice(&hash.as_ref()[..16]);
    short
}
