//! `client.toml` and `admin.toml`: the cluster's addresses, and the credential to use.

use std::path::Path;

use super::ConfigError;
use super::document::Document;
use crate::address::Address;
use crate::identity::Credentials;
use crate::units::parse_size;

#[derive(Clone, Debug)]
pub struct ClientConfig {
    pub nodes: Vec<Address>,
    pub credentials: Credentials,
    pub cache_bytes: Option<u64>,
}

impl ClientConfig {
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Document::read(path.as_ref(), |top| {
            top.allow(&["nodes", "ca", "certificate", "key", "cache"])?;
            Ok(Self {
                nodes: top.require("nodes")?.addresses()?,
                credentials: top.credentials()?,
                cache_bytes: top.optional("cache", |field| field.parse(parse_size))?,
            })
        })
    }
}
