//! The SOURCE of a mount: `FILE`, `FILE.toml:/SUBDIR` or `HOST[:PORT][,HOST…]:/[SUBDIR]`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rdfs_common::address::Address;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub cluster: Cluster,
    /// Absolute, with no `.`, `..`, or doubled or trailing slash.
    pub subdirectory: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cluster {
    File(PathBuf),
    Hosts(Vec<Address>),
}

impl Source {
    pub fn parse(source: &OsStr) -> Result<Self> {
        let (cluster, subdirectory) = split(source.as_bytes())
            .with_context(|| format!("{source:?} is not a client file or HOST[:PORT]:/[SUBDIR]"))?;
        let subdirectory = Path::new("/").join(OsStr::from_bytes(subdirectory));
        ensure!(
            !(subdirectory.components()).any(|part| part == Component::ParentDir),
            "the subdirectory in {source:?} must not contain `..`"
        );
        Ok(Self {
            cluster,
            subdirectory: subdirectory.components().collect(),
        })
    }
}

fn split(source: &[u8]) -> Result<(Cluster, &[u8])> {
    let file = |path: &[u8]| Cluster::File(OsStr::from_bytes(path).into());
    ensure!(!source.is_empty(), "it is empty");
    let first_name = source.split(|&byte| byte == b'/').next().unwrap_or(source);
    if let Some((path, subdirectory)) = split_after(source, b".toml:/") {
        Ok((file(path.strip_suffix(b":/").unwrap_or(path)), subdirectory))
    } else if let Some(hosts) = first_name.strip_suffix(b":") {
        let hosts = str::from_utf8(hosts)?
            .split(',')
            .map(|host| host.trim().parse());
        let subdirectory = source.strip_prefix(first_name).unwrap_or_default();
        Ok((
            Cluster::Hosts(hosts.collect::<Result<_, _>>()?),
            subdirectory,
        ))
    } else {
        let meant_as_hosts = first_name.contains(&b':') && !source.ends_with(b".toml");
        ensure!(!meant_as_hosts, "`:/` must follow the hosts");
        Ok((file(source), b""))
    }
}

fn split_after<'a>(bytes: &'a [u8], mark: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let start = bytes
        .windows(mark.len())
        .position(|window| window == mark)?;
    bytes.split_at_checked(start + mark.len())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(source: &str) -> Result<Source> {
        Source::parse(source.as_ref())
    }

    #[test]
    fn a_path_names_a_client_file() {
        for (source, file, subdirectory) in [
            ("client.toml", "client.toml", "/"),
            ("/odd:/a,b/conf", "/odd:/a,b/conf", "/"),
            ("12:30/client.toml", "12:30/client.toml", "/"),
            ("/etc/client.toml:/a//b/", "/etc/client.toml", "/a/b"),
        ] {
            let source = parse(source).unwrap();
            assert_eq!(source.cluster, Cluster::File(file.into()));
            assert_eq!(source.subdirectory.as_os_str(), subdirectory);
        }
    }

    #[test]
    fn a_malformed_source_is_refused() {
        for source in [
            "",
            ":/",
            "a,:/",
            "a:7480",
            "a:7480/b",
            "a:99999:/",
            "[::1:/",
            "a:/../b",
        ] {
            assert!(parse(source).is_err(), "{source}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn hosts_and_a_subdirectory_are_read_back(
            hosts in prop::collection::vec(
                r"([a-z]{1,8}|192\.0\.2\.[1-9]|\[2001:db8::[1-9a-f]\])(:[1-9][0-9]{0,3})?",
                1..4,
            ),
            names in prop::collection::vec("[a-z :,é]{1,6}", 0..4),
        ) {
            let subdirectory = format!("/{}", names.join("/"));
            let source = parse(&format!("{}:{subdirectory}", hosts.join(","))).unwrap();
            let hosts = hosts.iter().map(|host| host.parse().unwrap()).collect();
            prop_assert_eq!(source.cluster, Cluster::Hosts(hosts));
            prop_assert_eq!(source.subdirectory.as_os_str(), &*subdirectory);
        }

        #[test]
        fn no_source_panics_the_parser(source in r"(\.toml|[a1:/,.\[\]é]){0,12}") {
            let _ = parse(&source);
        }
    }
}
