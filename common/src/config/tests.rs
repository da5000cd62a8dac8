use std::path::{Path, PathBuf};

use proptest::prelude::*;
use tempfile::NamedTempFile;

use super::*;
use crate::ids::{NodeId, ShardId};
use crate::map::{Founding, PartitionRule};

const ONE_NODE: &str = "[[node]]\nname = \"n1\"\naddress = \"[::1]:7001\"\nrack = \"Süd\"\n";

fn example(name: &str) -> PathBuf {
    let configs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs");
    configs.canonicalize().unwrap().join(name)
}

fn file(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn cluster(bytes: impl AsRef<[u8]>) -> Result<Founding, ConfigError> {
    load_cluster(file(bytes))
}

#[test]
fn the_examples_load() {
    let node = NodeConfig::load(example("node.toml")).unwrap();
    assert_eq!((node.id, node.seeds.len()), (NodeId(1), 3));
    let rules = node.founding.unwrap().partitions;
    assert!(
        rules
            .iter()
            .any(|row| row.rule == PartitionRule::Assign(ShardId(1)))
    );
    let client = ClientConfig::load(example("client.toml")).unwrap();
    assert_eq!(client.cache_bytes, Some(256 << 20));
    ClientConfig::load(example("admin.toml")).unwrap();
}

#[test]
fn relative_paths_count_from_the_file_even_through_a_link() {
    let directory = tempfile::tempdir().unwrap();
    let link = directory.path().join("link.toml");
    std::os::unix::fs::symlink(example("client.toml"), &link).unwrap();
    assert_eq!(
        ClientConfig::load(link).unwrap().credentials.ca,
        example("ca.pem")
    );
}

#[test]
fn a_rendered_cluster_file_loads_the_same() {
    let founding = load_cluster(example("cluster.toml")).unwrap();
    assert_eq!(cluster(render_cluster(&founding)).unwrap(), founding);
}

#[test]
fn a_node_with_no_rack_is_its_own() {
    let founding = cluster("[[node]]\nname = \"a\"\naddress = \"host\"").unwrap();
    assert_eq!(founding.nodes[0].rack, "a");
}

#[test]
fn a_file_loads_the_same_however_an_editor_saved_it() {
    let windows = format!("\u{feff}{}", ONE_NODE.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    for bytes in [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(ONE_NODE, u16::to_le_bytes),
        windows.into_bytes(),
    ] {
        assert_eq!(cluster(bytes).unwrap(), cluster(ONE_NODE).unwrap());
    }
}

#[test]
fn a_legacy_code_page_is_named_as_the_cause() {
    let error = cluster(b"[[node]]\nrack = \"S\xfcd\"")
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("line 2") && error.contains("UTF-8"),
        "{error}"
    );
}

#[test]
fn a_mistake_names_the_file_the_line_and_the_key() {
    for (addition, line, complaint) in [
        ("gaer = 1", 5, "unknown key `gaer`; did you mean `gear`?"),
        ("gear = 0", 5, "`gear`: \"0\" is not a whole number"),
        ("name = \"n2\"", 5, "`name`: duplicate"),
        ("[[node]]\nname = \"n2\"", 5, "`address` is missing"),
        (
            "[[node]]\nname = \"n1\"\naddress = \"b\"",
            6,
            "already a node n1",
        ),
        (
            "[[node]]\nname = \"../x\"\naddress = \"b\"",
            6,
            "not a node name",
        ),
        ("[setings]", 5, "did you mean `settings`?"),
        (
            "[settings]\nmount.fence = \"9s\"",
            6,
            "mean `mount.fence_after`?",
        ),
        (
            "[settings]\nmount.fence_after = 9s",
            6,
            "`mount.fence_after`: ",
        ),
        (
            "[partitions]\n\"/a\" = \"scater\"",
            6,
            "did you mean `scatter`?",
        ),
        (
            "[partitions]\n\"/a\" = \"n1\"\n\"/a/\" = \"n1\"",
            7,
            "already has",
        ),
    ] {
        let file = file(format!("{ONE_NODE}{addition}\n"));
        let error = load_cluster(&file).unwrap_err().to_string();
        let place = format!("{}, line {line}: ", file.path().display());
        assert!(
            error.starts_with(&place) && error.contains(complaint),
            "{error}"
        );
    }
}

#[test]
fn a_node_must_agree_with_its_cluster_file() {
    let cluster = file(ONE_NODE);
    let cluster = quote(cluster.path().to_str().unwrap());
    for (lines, complaint) in [
        (
            "name = \"n2\"",
            "line 2: `name`: the cluster file has no node n2",
        ),
        (
            "name = \"n1\"\nid = 2",
            "line 3: `id`: the cluster file has n1 as node 1",
        ),
    ] {
        let error = NodeConfig::load(file(format!("cluster = {cluster}\n{lines}"))).unwrap_err();
        assert!(error.to_string().contains(complaint), "{error}");
    }
}

#[test]
fn the_page_stays_on_loopback_unless_the_file_says_otherwise() {
    let http = |line: &str| {
        let rest = "name = 'a'\nid = 1\nlisten = 'a'\nseeds = 'a'\ndata = 'd'\n\
                    ca = 'c'\ncertificate = 'c'\nkey = 'k'";
        let config = NodeConfig::load(file(format!("{line}\n{rest}")));
        config.map(|config| config.http.map(|address| address.to_string()))
    };
    for (line, wanted) in [
        ("", Some("127.0.0.1:7481")),
        ("http = 'localhost:80'", Some("127.0.0.1:80")),
        ("http = '0.0.0.0'", Some("0.0.0.0:7481")),
        ("http = '[::]'", Some("[::]:7481")),
        ("http = '[::1]:9'", Some("[::1]:9")),
        ("http = false", None),
        ("http = 'off'", None),
    ] {
        assert_eq!(http(line).unwrap().as_deref(), wanted, "{line}");
    }
    for line in ["http = 7481", "http = ''", "http = 'http://127.0.0.1'"] {
        let error = http(line).unwrap_err().to_string();
        assert!(error.contains("line 1: `http`"), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_damage_to_a_file_panics_its_loader(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut bytes = render_cluster(&cluster(ONE_NODE).unwrap()).into_bytes();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        let _ = cluster(bytes);
    }

    #[test]
    fn quoted_text_is_read_back(text in any::<Vec<char>>().prop_map(String::from_iter)) {
        let table: toml::Table = format!("text = {}", quote(&text)).parse().unwrap();
        prop_assert_eq!(table["text"].as_str(), Some(&*text));
    }
}
