//! `node.toml`: one node's name, address, data directory and credentials.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::document::{Document, Field, Table};
use super::{ConfigError, PowerConfig, cluster, load_cluster};
use crate::address::Address;
use crate::identity::Credentials;
use crate::ids::NodeId;
use crate::map::{Founding, FoundingNode};
use crate::spelling::suggest;

const KEYS: &[&str] = &[
    "name",
    "id",
    "listen",
    "http",
    "data",
    "cluster",
    "seeds",
    "ca",
    "certificate",
    "key",
    "sleep",
    "wake",
];

#[derive(Clone, Debug)]
pub struct NodeConfig {
    pub id: NodeId,
    pub name: String,
    pub listen: Address,
    /// Where to serve the page, the health and the metrics, if at all.
    pub http: Option<SocketAddr>,
    pub data: PathBuf,
    pub credentials: Credentials,
    /// Nodes to ask for the cluster map. This node may be among them.
    pub seeds: Vec<Address>,
    /// For the nodes that a cluster starts with; one that joins later has none.
    pub founding: Option<Founding>,
    pub power: PowerConfig,
}

impl NodeConfig {
    pub const DEFAULT_HTTP: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7481);

    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = std::path::absolute(&path).unwrap_or_default();
        Document::read(path.as_ref(), |top| {
            Self::from_table(&top, file.parent().unwrap_or(&file))
        })
    }

    fn from_table(top: &Table<'_>, directory: &Path) -> Result<Self, ConfigError> {
        top.allow(KEYS)?;
        let name_field = top.require("name")?;
        let name = cluster::node_name(&name_field)?;
        let mut id = top.optional("id", |field| field.number(1..=u16::MAX))?;
        let mut listen = top.optional("listen", Field::address)?;
        let mut seeds = top.optional("seeds", Field::addresses)?;
        let founding = top.optional("cluster", founding)?;

        if let Some(Founding { nodes, .. }) = &founding {
            let (place, node) = find(nodes, &name).map_err(|reason| name_field.bad(reason))?;
            if *id.get_or_insert(place) != place {
                let reason = format!("the cluster file has {name} as node {place}");
                return Err(top.require("id")?.bad(reason));
            }
            listen.get_or_insert_with(|| node.address.clone());
            seeds.get_or_insert_with(|| nodes.iter().map(|node| node.address.clone()).collect());
        }
        Ok(Self {
            seeds: seeds.ok_or_else(|| top.missing("cluster"))?,
            id: NodeId(id.ok_or_else(|| top.missing("id"))?),
            listen: listen.ok_or_else(|| top.missing("listen"))?,
            http: (top.optional("http", http)?).unwrap_or(Some(Self::DEFAULT_HTTP)),
            data: top.require("data")?.path()?,
            credentials: top.credentials()?,
            power: PowerConfig::from_table(top, directory.into())?,
            name,
            founding,
        })
    }
}

/// Takes no host name, since whether the page is private must not depend on a resolver.
fn http(field: &Field<'_>) -> Result<Option<SocketAddr>, ConfigError> {
    field.parse(|given| {
        let text = given.replacen("localhost", "127.0.0.1", 1);
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        match (&*text, bare.unwrap_or(&text).parse()) {
            ("false" | "off", _) => Ok(None),
            ("true" | "on", _) => Ok(Some(NodeConfig::DEFAULT_HTTP)),
            (_, Ok(ip)) => Ok(Some(SocketAddr::new(ip, NodeConfig::DEFAULT_HTTP.port()))),
            _ => text.parse().map(Some).map_err(|_| {
                format!("{given:?} is neither an IP address and port, such as \"0.0.0.0:7481\", nor false")
            }),
        }
    })
}

/// If the cluster file cannot be opened, the error points to the line that names it.
fn founding(field: &Field<'_>) -> Result<Founding, ConfigError> {
    load_cluster(field.path()?).map_err(|error| match error.io_kind() {
        Some(_) => field.bad(error),
        None => error,
    })
}

fn find<'a>(nodes: &'a [FoundingNode], name: &str) -> Result<(u16, &'a FoundingNode), String> {
    let found = (1..=u16::MAX)
        .zip(nodes)
        .find(|(_, node)| node.name == name);
    found.ok_or_else(|| {
        let suggestion = suggest(name, nodes.iter().map(|node| &*node.name));
        format!("the cluster file has no node {name}; {suggestion}")
    })
}
