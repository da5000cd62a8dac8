//! The directory of a local cluster.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rdfs_common::address::Address;
use rdfs_common::config::{ClientConfig, NodeConfig, load_cluster, render_cluster};
use rdfs_common::map::Founding;
use rustix::fs::{FlockOperation, flock};

use super::nodes::LocalNode;
use crate::bundle::{self, Bundles, CLIENTS, CLUSTER_FILE, NODE_FILE};
use crate::failure::hinted;
use crate::output::shell_word;

const CREDENTIALS: &str = "credentials";

/// Locked, so that one command at a time uses it.
pub struct Directory {
    /// Absolute, with no links.
    pub path: PathBuf,
    _lock: File,
}

pub struct Cluster {
    pub directory: Directory,
    pub founding: Founding,
}

impl Directory {
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = || -> std::io::Result<Self> {
            let path = path.canonicalize()?;
            let file = File::open(&path)?;
            flock(&file, FlockOperation::LockExclusive)?;
            Ok(Self { path, _lock: file })
        };
        lock().with_context(|| format!("cannot open {}", path.display()))
    }

    /// Absolute unless the path is not UTF-8, so that a client file works wherever it is copied to.
    fn keys(&self, client: &str) -> PathBuf {
        let base = Path::new(self.path.to_str().unwrap_or_default());
        base.join(CREDENTIALS).join(client)
    }
}

pub fn exists(directory: &Path) -> bool {
    directory.join(CLUSTER_FILE).exists() && directory.join(CREDENTIALS).exists()
}

impl Cluster {
    pub fn open(path: &Path) -> Result<Self> {
        if !exists(path) {
            return Err(hinted(
                format_args!("there is no local cluster in {}", path.display()),
                format_args!("make one with `rdfs local up {}`", shell_word(path)),
            ));
        }
        Self::load(Directory::lock(path)?)
    }

    pub fn load(directory: Directory) -> Result<Self> {
        let founding = load_cluster(directory.path.join(CLUSTER_FILE))?;
        Ok(Self {
            directory,
            founding,
        })
    }

    pub fn create(directory: Directory, founding: Founding) -> Result<Self> {
        bundle::create(&directory.path, |stage| {
            let credentials = stage.join(CREDENTIALS);
            let bundles = Bundles::new(&credentials.join("authority"), &founding)?;
            for node in &founding.nodes {
                bundles.node(
                    &stage.join(&node.name),
                    &node.name,
                    &node.address,
                    "data".as_ref(),
                )?;
                bundle::add_local_power(&stage.join(&node.name))?;
            }
            for (name, role) in CLIENTS {
                bundles.issue(&credentials.join(name), role, name)?;
                let text = bundle::client_text(
                    founding.nodes.iter().map(|node| &node.address),
                    role,
                    &directory.keys(name),
                )?;
                bundle::write(&stage.join(name).with_extension("toml"), &text)?;
            }
            bundle::write(&stage.join(CLUSTER_FILE), &render_cluster(&founding))
        })?;
        Ok(Self {
            directory,
            founding,
        })
    }

    /// Rewrites the client files if the directory has been moved, or a node has been added.
    pub fn update_client_files(&self) -> Result<()> {
        let addresses: Vec<Address> = self.nodes().into_iter().map(|node| node.address).collect();
        for (name, role) in CLIENTS {
            let file = self.path(name).with_extension("toml");
            let is_stale = |config: ClientConfig| {
                let mut added = addresses.iter().skip(self.founding.nodes.len());
                fs::exists(config.credentials.key).is_ok_and(|is| !is)
                    || added.any(|address| !config.nodes.contains(address))
            };
            if ClientConfig::load(&file).is_ok_and(is_stale) {
                let keys = self.directory.keys(name);
                bundle::write(&file, &bundle::client_text(addresses.iter(), role, &keys)?)?;
            }
        }
        Ok(())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path.join(name)
    }

    pub fn admin_file(&self) -> PathBuf {
        self.path("admin.toml")
    }

    pub fn client_file(&self) -> PathBuf {
        self.path("client.toml")
    }

    pub fn nodes(&self) -> Vec<LocalNode> {
        let founders = self
            .founding
            .nodes
            .iter()
            .map(|node| (node.name.clone(), node.address.clone()));
        let files = fs::read_dir(&self.directory.path)
            .into_iter()
            .flatten()
            .flatten();
        let configs = files.filter_map(|entry| NodeConfig::load(entry.path().join(NODE_FILE)).ok());
        let added = configs
            .filter(|config| config.founding.is_none())
            .map(|config| (config.name, config.listen));
        let nodes = founders.chain(added).map(|(name, address)| LocalNode {
            directory: self.path(&name),
            name,
            address,
        });
        nodes.collect()
    }
}
