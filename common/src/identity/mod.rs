//! Who a process is: a certificate from the cluster's own authority that names a role.

mod authority;
mod error;
mod files;
pub mod register;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use ring::{digest, hmac};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use x509_parser::prelude::{FromDer, X509Certificate};

pub use self::authority::{Authority, DEFAULT_VALIDITY, Issued};
pub use self::error::IdentityError;
pub use self::register::Register;
use crate::inode::Timestamp;

/// The one DNS name in every node's certificate and in no other, so that only a node can act as
/// a server, and a node can change its address.
pub(crate) const NODE_DNS_NAME: &str = "node.rdfs.invalid";

/// The longest name of a node, a rack or a credential.
pub const MAX_LABEL_BYTES: usize = 63;

/// A name is also used as a directory's name, so it must be as plain as a host name.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(is_plain)
        && name.len() <= MAX_LABEL_BYTES
    {
        Ok(())
    } else {
        Err(format!(
            "use up to {MAX_LABEL_BYTES} of a-z, A-Z, 0-9, `-`, `_` and `.`, with a letter or \
             digit first"
        ))
    }
}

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

/// The first bytes of the hash of a certificate's key, which are also those of its serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CredentialId(pub u64);

impl fmt::Display for CredentialId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub role: Role,
    pub name: String,
    pub credential: CredentialId,
    pub expires: Timestamp,
}

impl Peer {
    /// What a certificate file claims, whether or not it is still good.
    pub fn read(path: &std::path::Path) -> Result<Self, IdentityError> {
        Self::from_certificate(&files::read_certificate(path)?)
            .ok_or_else(|| IdentityError::NoRole(path.to_owned()))
    }

    /// Reads the subject. Checking the signature is the caller's task.
    pub(crate) fn from_certificate(certificate: &CertificateDer<'_>) -> Option<Self> {
        let (_, parsed) = X509Certificate::from_der(certificate).ok()?;
        let subject = parsed.subject();
        let unit = subject.iter_organizational_unit().next()?.as_str().ok()?;
        let hash = fingerprint(&parsed.public_key().subject_public_key.data);
        Some(Self {
            credential: CredentialId(u64::from_be_bytes(*hash.first_chunk()?)),
            expires: expiry(certificate)?,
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

impl Credentials {
    fn roster_path(&self) -> PathBuf {
        self.certificate.with_file_name("issued.pem")
    }

    /// Saves a new cluster's certificates beside these files, for its first node to record in the
    /// map.
    pub fn save_roster(&self, issued: &[Issued]) -> Result<(), IdentityError> {
        let certificates = issued.iter().map(|issued| issued.to_der().1);
        files::create_list(&self.roster_path(), certificates)
    }

    /// The holders that [`Self::save_roster`] saved, or none if the file is missing.
    pub fn roster(&self) -> Vec<Peer> {
        let certificates = files::read_list(&self.roster_path());
        (certificates.iter().filter_map(Peer::from_certificate)).collect()
    }
}

/// A certificate, its key and its authority, known to belong together.
#[derive(Clone)]
pub struct Identity {
    peer: Peer,
    cluster_id: [u8; 16],
    authority_expires: Timestamp,
    /// `None` for one that was never written to disk.
    source: Option<Credentials>,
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
        Ok(Self {
            source: Some(credentials.clone()),
            ..Self::assemble(ca, certificate, key, credentials)?
        })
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
        let authority_expires = expiry(&ca).ok_or_else(not_authority)?;
        let mut roots = RootCertStore::empty();
        roots.add(ca).map_err(|_| not_authority())?;
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
            .build()
            .map_err(|_| not_authority())?;

        let peer = Peer::from_certificate(&certificate)
            .ok_or_else(|| IdentityError::NoRole(paths.certificate.clone()))?;
        if peer.expires < SystemTime::now().into() {
            let path = paths.certificate.clone();
            return Err(IdentityError::Expired { path, holder: peer });
        }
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
            authority_expires,
            source: None,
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

    pub fn authority_expires(&self) -> Timestamp {
        self.authority_expires
    }

    pub fn source(&self) -> Option<&Credentials> {
        self.source.as_ref()
    }

    /// The credential now in its files, if that is a new one for the same cluster and role. It
    /// blocks.
    pub(crate) fn successor(&self) -> Option<Self> {
        let source = self.source.as_ref()?;
        if Peer::read(&source.certificate).ok()?.credential == self.peer.credential {
            return None;
        }
        // Files that are half copied do not load, and are tried again later.
        let new = Self::load(source).ok()?;
        (new.cluster_id == self.cluster_id && new.peer.role == self.peer.role).then_some(new)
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
    let mut provider = rustls::crypto::ring::default_provider();
    // With the usual, longer keys a simulation would spend much of its time on handshakes.
    if crate::environment::simulated().is_some() {
        provider.kx_groups = vec![rustls::crypto::ring::kx_group::X25519];
    }
    Arc::new(provider)
}

/// The public key, if the certificate is an authority's.
fn authority_key(ca: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, parsed) = X509Certificate::from_der(ca).ok()?;
    let key = &parsed.public_key().subject_public_key.data;
    parsed.is_ca().then(|| key.to_vec())
}

fn expiry(certificate: &CertificateDer<'_>) -> Option<Timestamp> {
    let (_, parsed) = X509Certificate::from_der(certificate).ok()?;
    let seconds = parsed.validity().not_after.timestamp();
    Some(Timestamp { seconds, nanos: 0 })
}

fn fingerprint(public_key: &[u8]) -> [u8; 16] {
    let mut short = [0; 16];
    let hash = digest::digest(&digest::SHA256, public_key);
    short.copy_from_slice(&hash.as_ref()[..16]);
    short
}
