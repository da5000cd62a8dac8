//! `rdfs init`

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use rdfs_common::config::load_cluster;
use rdfs_common::map::Founding;

use crate::bundle::{self, Bundles, CLIENTS};
use crate::output;

const EXAMPLES: &str = "\
It writes a bundle for each node and each kind of client: a directory with a config file and a
credential, to copy to /etc/rdfs on that machine.

A cluster file has one of these for each node:
  [[node]]
  name = \"n1\"
  address = \"n1.example.com\"

Examples:
  rdfs init cluster.toml
  rdfs init cluster.toml /root/bundles --data /srv/rdfs";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Init {
    /// A TOML file that lists the nodes, and optionally settings and partition rules
    cluster_file: PathBuf,
    /// Where to write the bundles
    #[arg(value_name = "DIR", default_value = "bundles")]
    directory: PathBuf,
    /// Each node keeps its data in DIR/NAME
    #[arg(long, value_name = "DIR", default_value = "/var/lib/rdfs")]
    data: PathBuf,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let founding = load_cluster(&self.cluster_file)?;
        bundle::create(&self.directory, |stage| fill(stage, &founding, &self.data))?;

        let row = |name: &str, purpose: &str| {
            [
                self.directory.join(name).display().to_string(),
                purpose.into(),
            ]
        };
        let nodes = founding.nodes.iter().map(|node| {
            let purpose = format!(
                "on {}: rdfs node run /etc/rdfs/node.toml",
                node.address.host
            );
            row(&format!("nodes/{}", node.name), &purpose)
        });
        let others = [
            row("admin", "for operators: rdfs status"),
            row(
                "client",
                "for mounts: mount -t rdfs /etc/rdfs/client.toml /mnt",
            ),
            row("client-ro", "for mounts that may only read"),
        ];
        output::table(["BUNDLE", "USE"], nodes.chain(others))?;
        output::line("")?;
        output::line(
            "Copy a bundle's files to /etc/rdfs on its machine. The cluster is ready once all",
        )?;
        output::line(format!(
            "nodes have started. Keep {} private: it can issue any credential.",
            self.directory.join("authority").display()
        ))
    }
}

fn fill(directory: &Path, founding: &Founding, data: &Path) -> Result<()> {
    let bundles = Bundles::new(&directory.join("authority"), founding)?;
    for node in &founding.nodes {
        let bundle = directory.join("nodes").join(&node.name);
        bundles.node(
            &bundle,
            &node.name,
            &bundle::listen(&node.address),
            &data.join(&node.name),
        )?;
    }
    for (name, role) in CLIENTS {
        let bundle = directory.join(name);
        bundles.issue(&bundle, role, name)?;
        let file = bundle.join(bundle::stem(role)).with_extension("toml");
        bundle::write(
            &file,
            &bundle::client_text(
                founding.nodes.iter().map(|node| &node.address),
                role,
                Path::new(""),
            )?,
        )?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use rdfs_common::config::NodeConfig;
    use rdfs_common::identity::{Identity, Role};

    use super::*;
    use crate::admin;

    fn init(directory: &Path) -> Result<()> {
        let example = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/cluster.toml");
        let founding = load_cluster(example)?;
        bundle::create(directory, |stage| {
            fill(stage, &founding, Path::new("/data"))
        })
    }

    #[test]
    fn every_bundle_loads_with_its_role_and_a_private_key() {
        let directory = tempfile::tempdir().unwrap();
        init(directory.path()).unwrap();
        let node = NodeConfig::load(directory.path().join("nodes/n2/node.toml")).unwrap();
        assert_eq!(
            Identity::load(&node.credentials).unwrap().peer().role,
            Role::Node
        );
        for (file, role) in [
            ("admin/admin.toml", Role::Admin),
            ("client/client.toml", Role::Mount),
            ("client-ro/client.toml", Role::ReadOnlyMount),
        ] {
            let (config, identity) = admin::load(&directory.path().join(file)).unwrap();
            assert_eq!(identity.peer().role, role);
            let mode = config
                .credentials
                .key
                .metadata()
                .unwrap()
                .permissions()
                .mode();
            assert_eq!(mode & 0o777, 0o600);
        }
    }

    #[test]
    fn nothing_is_written_where_a_name_is_taken() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("client"), "mine").unwrap();
        assert!(init(directory.path()).is_err());
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
