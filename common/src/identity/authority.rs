//! The cluster's certificate authority.
//!
//! Certificates are valid from 1970, so a machine that boots with its clock unset can still join.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SerialNumber,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};

use super::files::{self, NewFile, PRIVATE_MODE, PUBLIC_MODE};
use super::{
    Credentials, IdentityError, NODE_DNS_NAME, Peer, Role, authority_key, expiry, fingerprint,
};
use crate::environment::simulated;

const YEAR_SECONDS: u64 = 365 * 24 * 60 * 60;
/// Long, because a cluster stops when its nodes' certificates expire. A leaked key is revoked
/// instead.
pub const DEFAULT_VALIDITY: Duration = Duration::from_secs(10 * YEAR_SECONDS);
const AUTHORITY_VALIDITY: Duration = Duration::from_secs(50 * YEAR_SECONDS);
const SHORTEST_USEFUL_LIFE: Duration = Duration::from_secs(60);

pub struct Authority {
    certificate: CertificateDer<'static>,
    issuer: Issuer<'static, KeyPair>,
    cluster_id: [u8; 16],
    expires: SystemTime,
}

/// A new certificate with its key.
pub struct Issued {
    ca: CertificateDer<'static>,
    certificate: CertificateDer<'static>,
    key: PrivatePkcs8KeyDer<'static>,
}

impl Authority {
    /// The authority of a new cluster.
    pub fn generate() -> Self {
        let key = new_key();
        let cluster_id = fingerprint(key.public_key_raw());
        let name = format!("rdfs cluster {:032x}", u128::from_be_bytes(cluster_id));
        let expires = SystemTime::now() + AUTHORITY_VALIDITY;
        let mut params = params_for(&key, &name, expires);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = params.self_signed(&key).expect("a new key can sign");
        Self {
            certificate: certificate.into(),
            issuer: Issuer::new(params, key),
            cluster_id,
            expires,
        }
    }

    pub fn load(certificate_path: &Path, key_path: &Path) -> Result<Self, IdentityError> {
        let not_authority = || IdentityError::NotAuthority(certificate_path.to_owned());
        let certificate = files::read_certificate(certificate_path)?;
        let public_key = authority_key(&certificate).ok_or_else(not_authority)?;
        let key = KeyPair::try_from(&files::read_key(key_path)?)
            .map_err(|_| IdentityError::NotKey(key_path.to_owned()))?;
        if key.public_key_raw() != public_key {
            return Err(IdentityError::KeyMismatch {
                key: key_path.to_owned(),
                certificate: certificate_path.to_owned(),
            });
        }
        let issuer = Issuer::from_ca_cert_der(&certificate, key).map_err(|_| not_authority())?;
        let expires = expiry(&certificate).ok_or_else(not_authority)?.into();
        if expires < SystemTime::now() + SHORTEST_USEFUL_LIFE {
            return Err(IdentityError::AuthorityExpired(certificate_path.to_owned()));
        }
        Ok(Self {
            certificate,
            issuer,
            cluster_id: fingerprint(&public_key),
            expires,
        })
    }

    /// Whether that file holds this authority's certificate.
    pub fn is_at(&self, certificate_path: &Path) -> Result<bool, IdentityError> {
        let key = authority_key(&files::read_certificate(certificate_path)?);
        Ok(key.is_some_and(|key| fingerprint(&key) == self.cluster_id))
    }

    /// Fails, having written nothing, if either file exists.
    pub fn save(&self, certificate_path: &Path, key_path: &Path) -> Result<(), IdentityError> {
        files::create_all(&[
            key_file(key_path, self.issuer.key().serialized_der()),
            certificate_file(certificate_path, &self.certificate),
        ])
    }

    pub fn issue(&self, role: Role, name: &str) -> Issued {
        self.issue_for(role, name, DEFAULT_VALIDITY)
    }

    /// No certificate outlasts the authority.
    pub fn issue_for(&self, role: Role, name: &str, validity: Duration) -> Issued {
        let key = new_key();
        let wanted = SystemTime::now().checked_add(validity);
        let expires = wanted.map_or(self.expires, |wanted| wanted.min(self.expires));
        let mut params = params_for(&key, name, expires);
        params
            .distinguished_name
            .push(DnType::OrganizationalUnitName, role.as_str());
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.insert_extended_key_usage(ExtendedKeyUsagePurpose::ClientAuth);
        if role == Role::Node {
            params.insert_extended_key_usage(ExtendedKeyUsagePurpose::ServerAuth);
            let dns_name = NODE_DNS_NAME.try_into().expect("the name is ASCII");
            params.subject_alt_names = vec![rcgen::SanType::DnsName(dns_name)];
        }
        let certificate = params.signed_by(&key, &self.issuer);
        Issued {
            ca: self.certificate.clone(),
            certificate: certificate.expect("a checked key can sign").into(),
            key: key.serialize_der().into(),
        }
    }
}

impl Issued {
    pub fn holder(&self) -> Peer {
        Peer::from_certificate(&self.certificate).expect("an authority names a role and a holder")
    }

    /// Replaces the certificate and key at `paths`, keeping their owners and modes.
    pub fn replace(&self, paths: &Credentials) -> Result<(), IdentityError> {
        files::replace_all(&[
            key_file(&paths.key, self.key.secret_pkcs8_der()),
            certificate_file(&paths.certificate, &self.certificate),
        ])
    }

    /// Fails, having written nothing, if a file exists. Credentials may share one `ca` file.
    pub fn save(&self, paths: &Credentials) -> Result<(), IdentityError> {
        let mut new = vec![
            key_file(&paths.key, self.key.secret_pkcs8_der()),
            certificate_file(&paths.certificate, &self.certificate),
        ];
        if !files::read_certificate(&paths.ca).is_ok_and(|ca| ca == self.ca) {
            new.push(certificate_file(&paths.ca, &self.ca));
        }
        files::create_all(&new)
    }

    /// The authority's certificate, the holder's, and the holder's key.
    pub(super) fn to_der(
        &self,
    ) -> (
        CertificateDer<'static>,
        CertificateDer<'static>,
        PrivateKeyDer<'static>,
    ) {
        let key = self.key.clone_key().into();
        (self.ca.clone(), self.certificate.clone(), key)
    }
}

fn new_key() -> KeyPair {
    let key = match simulated() {
        // With the usual, longer keys a simulation would spend half its time on handshakes.
        Some(_) => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
        None => KeyPair::generate(),
    };
    key.expect("the kernel supplies random bytes")
}

fn params_for(key: &KeyPair, name: &str, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    let since_epoch = expires.duration_since(UNIX_EPOCH).unwrap_or_default();
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.not_after = params.not_before + Duration::from_secs(since_epoch.as_secs());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // Every certificate has a key of its own, so this is unique without a counter to keep.
    params.serial_number = Some(SerialNumber::from_slice(&fingerprint(key.public_key_raw())));
    params
}

fn certificate_file<'a>(path: &'a Path, der: &'a [u8]) -> NewFile<'a> {
    NewFile {
        path,
        label: "CERTIFICATE",
        der,
        mode: PUBLIC_MODE,
    }
}

fn key_file<'a>(path: &'a Path, der: &'a [u8]) -> NewFile<'a> {
    NewFile {
        path,
        label: "PRIVATE KEY",
        der,
        mode: PRIVATE_MODE,
    }
}
