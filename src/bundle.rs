//! Writes configs and credentials, for `init` and for `local up`.

use std::fs::{self, File};
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rdfs_common::address::Address;
use rdfs_common::config::{quote, render_cluster};
use rdfs_common::identity::{Authority, Credentials, Issued, Role};
use rdfs_common::map::{ClusterMap, Founding, NodeInfo};

use crate::failure::hinted;

pub const NODE_FILE: &str = "node.toml";
pub const CLUSTER_FILE: &str = "cluster.toml";

/// The names of the clients that every cluster starts with.
pub const CLIENTS: [(&str, Role); 3] = [
    ("admin", Role::Admin),
    ("client", Role::Mount),
    ("client-ro", Role::ReadOnlyMount),
];

/// The files that a new cluster starts with.
pub struct Bundles<'a> {
    /// All are issued up front, so that the first node can be given the list of them.
    issued: Vec<Issued>,
    founding: &'a Founding,
}

impl<'a> Bundles<'a> {
    /// Makes the authority, and keeps it in `directory`.
    pub fn new(directory: &Path, founding: &'a Founding) -> Result<Self> {
        let authority = Authority::generate();
        authority.save(&directory.join("ca.pem"), &directory.join("ca.key"))?;
        let nodes = founding.nodes.iter().map(|node| (&*node.name, Role::Node));
        let issued = (nodes
            .chain(CLIENTS)
            .map(|(name, role)| authority.issue(role, name)))
        .collect();
        Ok(Self { issued, founding })
    }

    pub fn issue(&self, directory: &Path, role: Role, name: &str) -> Result<()> {
        let issued = self.issued.iter().find(|issued| {
            let holder = issued.holder();
            holder.role == role && holder.name == name
        });
        let issued = issued.with_context(|| format!("a new cluster has no {role} {name}"))?;
        Ok(issued.save(&credentials(directory, role))?)
    }

    pub fn node(&self, directory: &Path, name: &str, listen: &Address, data: &Path) -> Result<()> {
        self.issue(directory, Role::Node, name)?;
        if self
            .founding
            .nodes
            .first()
            .is_some_and(|first| first.name == name)
        {
            credentials(directory, Role::Node).save_roster(&self.issued)?;
        }
        write(
            &directory.join(CLUSTER_FILE),
            &render_cluster(self.founding),
        )?;
        write_node_file(
            directory,
            name,
            &format!("cluster = \"{CLUSTER_FILE}\""),
            listen,
            data,
        )
    }
}

/// The bundle of a node that joins a running cluster.
pub fn added_node(
    directory: &Path,
    issued: &Issued,
    map: &ClusterMap,
    node: &NodeInfo,
    data: &Path,
) -> Result<()> {
    issued.save(&credentials(directory, Role::Node))?;
    let seeds: Vec<_> = map
        .present_nodes()
        .map(|node| quote(&node.address.to_string()))
        .collect();
    let place = format!("id = {}\nseeds = [{}]", node.id, seeds.join(", "));
    write_node_file(directory, &node.name, &place, &listen(&node.address), data)
}

/// Configures a local node to sleep by exiting, and to wake another by starting its process.
pub fn add_local_power(directory: &Path) -> Result<()> {
    let file = directory.join(NODE_FILE);
    let text =
        fs::read_to_string(&file).with_context(|| format!("cannot read {}", file.display()))?;
    write(
        &file,
        &(text
            + "sleep = \"exit\"\n\n[wake]\n\"*\" = [\"/proc/self/exe\", \"local\", \"start\", \"..\", \"{name}\"]\n"),
    )
}

/// `place` is the lines that give the node its id and the other nodes' addresses.
fn write_node_file(
    directory: &Path,
    name: &str,
    place: &str,
    listen: &Address,
    data: &Path,
) -> Result<()> {
    let text = format!(
        "# Run this node with `rdfs node run {NODE_FILE}`. Paths are relative to this file.\n\
         name = {}\n{place}\nlisten = {}\ndata = {}\n{}",
        quote(name),
        quote(&listen.to_string()),
        quote_path(data)?,
        credential_lines(Path::new(""), Role::Node)?,
    );
    write(&directory.join(NODE_FILE), &text)
}

/// A machine often resolves its own name to loopback, so a named node listens on every address.
pub fn listen(address: &Address) -> Address {
    let mut listen = address.clone();
    if address.host != "localhost" && address.host.parse::<IpAddr>().is_err() {
        listen.host = Ipv6Addr::UNSPECIFIED.to_string();
    }
    listen
}

/// A client's or an admin's file, whose credentials were issued into `keys`.
pub fn client_text<'a>(
    addresses: impl Iterator<Item = &'a Address>,
    role: Role,
    keys: &Path,
) -> Result<String> {
    let addresses = addresses.map(|address| quote(&address.to_string()));
    Ok(format!(
        "# The cluster's addresses, and the credential to use. Paths are relative to this file.\n\
         nodes = [{}]\n{}",
        addresses.collect::<Vec<_>>().join(", "),
        credential_lines(keys, role)?,
    ))
}

/// The base name of a role's files. The names differ, so that bundles can share /etc/rdfs.
pub fn stem(role: Role) -> &'static str {
    match role {
        Role::Node => "node",
        Role::Admin => "admin",
        Role::Mount | Role::ReadOnlyMount => "client",
    }
}

pub fn credentials(directory: &Path, role: Role) -> Credentials {
    Credentials {
        ca: directory.join("ca.pem"),
        certificate: directory.join(stem(role)).with_extension("pem"),
        key: directory.join(stem(role)).with_extension("key"),
    }
}

fn credential_lines(directory: &Path, role: Role) -> Result<String> {
    let Credentials {
        ca,
        certificate,
        key,
    } = credentials(directory, role);
    Ok(format!(
        "ca = {}\ncertificate = {}\nkey = {}\n",
        quote_path(&ca)?,
        quote_path(&certificate)?,
        quote_path(&key)?
    ))
}

fn quote_path(path: &Path) -> Result<String> {
    (path.to_str().map(quote))
        .with_context(|| format!("{path:?} cannot go in a config file, because it is not UTF-8"))
}

pub fn write(file: &Path, text: &str) -> Result<()> {
    (fs::write(file, text).and_then(|()| File::open(file)?.sync_all()))
        .with_context(|| format!("cannot write {}", file.display()))
}

/// Adds all that `fill` writes to `directory`, or nothing if it fails or a name is taken.
pub fn create(directory: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let cannot_write = || format!("cannot write to {}", directory.display());
    fs::create_dir_all(directory).with_context(cannot_write)?;
    let stage = tempfile::tempdir_in(directory).with_context(cannot_write)?;
    fill(stage.path())?;
    let mut moves: Vec<(PathBuf, PathBuf)> = Vec::new();
    for entry in fs::read_dir(stage.path()).with_context(cannot_write)? {
        let entry = entry.with_context(cannot_write)?;
        moves.push((entry.path(), directory.join(entry.file_name())));
    }
    moves.sort();
    if let Some((_, taken)) = moves.iter().find(|(_, to)| to.symlink_metadata().is_ok()) {
        return Err(hinted(
            format_args!(
                "{} already exists, and is never overwritten",
                taken.display()
            ),
            "choose an empty directory",
        ));
    }
    for (from, to) in moves {
        fs::rename(from, to).with_context(cannot_write)?;
    }
    (File::open(directory).and_then(|directory| directory.sync_all())).with_context(cannot_write)
}
