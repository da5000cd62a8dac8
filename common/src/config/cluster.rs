//! The cluster file: the nodes, settings and partition table that a new cluster starts with.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use super::document::{Document, Field, Table, quote};
use super::{ConfigError, Problem};
use crate::identity::{MAX_LABEL_BYTES, check_name};
use crate::ids::ShardId;
use crate::map::{Founding, FoundingNode, Partition, PartitionRule};
use crate::partition::normalize_path;
use crate::settings::Settings;
use crate::spelling::suggest;

/// Each node is home to a shard of its own.
pub const MAX_NODES: usize = ShardId::MAX.0 as usize + 1;
const SCATTER: &str = "scatter";

pub fn load_cluster(path: impl AsRef<Path>) -> Result<Founding, ConfigError> {
    Document::read(path.as_ref(), |top| {
        top.allow(&["node", "settings", "partitions"])?;
        let nodes = nodes(&top.require("node")?)?;
        let mut settings = Settings::default();
        if let Some(table) = top.optional("settings", Field::table)? {
            read_settings(&table, "", &mut settings)?;
        }
        let partitions = top.optional("partitions", |field| partitions(&field.table()?, &nodes))?;
        Ok(Founding {
            nodes,
            partitions: partitions.unwrap_or_default(),
            settings,
        })
    })
}

/// The text of a cluster file that loads as `founding`.
pub fn render_cluster(founding: &Founding) -> String {
    let mut text = String::from(
        "# What the cluster started with. Editing this file does not change a running cluster:\n\
         # use `rdfs config set` and `rdfs shard`.\n",
    );
    for node in &founding.nodes {
        text += &format!(
            "\n[[node]]\nname = {}\naddress = {}\nrack = {}\ngear = {}\n",
            quote(&node.name),
            quote(&node.address.to_string()),
            quote(&node.rack),
            node.gear
        );
        if let Some(capacity) = node.capacity {
            text += &format!("capacity = {capacity}\n");
        }
        if let Some(watts) = node.watts {
            text += &format!("watts = {watts}\n");
        }
    }
    text += "\n[settings]\n";
    for (key, value) in founding.settings.given() {
        text += &format!("{key} = {}\n", quote(value));
    }
    let mut rules = BTreeMap::<&str, Vec<String>>::new();
    for Partition { path, rule } in &founding.partitions {
        let word = match rule {
            PartitionRule::Scatter => Some(SCATTER),
            PartitionRule::Assign(shard) => {
                (founding.nodes.get(usize::from(shard.0))).map(|node| &*node.name)
            }
        };
        rules.entry(path).or_default().extend(word.map(quote));
    }
    text += "\n[partitions]\n";
    for (path, words) in rules {
        text += &format!("{} = [{}]\n", quote(path), words.join(", "));
    }
    text
}

pub(super) fn node_name(field: &Field<'_>) -> Result<String, ConfigError> {
    let name = field.text()?;
    check_node_name(&name).map_err(|reason| field.bad(reason))?;
    Ok(name)
}

/// The error says what a name must be.
pub fn check_node_name(name: &str) -> Result<(), String> {
    if name == SCATTER {
        return Err("\"scatter\" is a keyword in [partitions]; choose another name".into());
    }
    check_name(name).map_err(|rule| format!("{name:?} is not a node name: {rule}"))
}

fn rack(field: &Field<'_>) -> Result<String, ConfigError> {
    let rack = field.text()?;
    if (1..=MAX_LABEL_BYTES).contains(&rack.len()) && !rack.contains(char::is_control) {
        Ok(rack)
    } else {
        Err(field.bad(format_args!(
            "use 1 to {MAX_LABEL_BYTES} bytes of printable text"
        )))
    }
}

fn nodes(list: &Field<'_>) -> Result<Vec<FoundingNode>, ConfigError> {
    let items = list.items();
    if !(1..=MAX_NODES).contains(&items.len()) {
        return Err(list.bad(format_args!("a cluster has 1 to {MAX_NODES} nodes")));
    }
    let mut nodes = Vec::new();
    for item in items {
        nodes.push(node(&item.table()?, &nodes)?);
    }
    if nodes.iter().all(|node| node.gear != 1) {
        return Err(list.bad("no node has `gear` 1, so none would always be awake"));
    }
    Ok(nodes)
}

fn node(table: &Table<'_>, earlier: &[FoundingNode]) -> Result<FoundingNode, ConfigError> {
    table.allow(&["name", "address", "rack", "gear", "capacity", "watts"])?;
    let (name_field, address_field) = (table.require("name")?, table.require("address")?);
    let (name, address) = (node_name(&name_field)?, address_field.address()?);
    if earlier.iter().any(|other| other.name == name) {
        return Err(name_field.bad(format_args!("there is already a node {name}")));
    }
    if let Some(other) = earlier.iter().find(|other| other.address == address) {
        return Err(address_field.bad(format_args!("{} already has {address}", other.name)));
    }
    if address.port == 0
        || address
            .host
            .parse()
            .is_ok_and(|ip: IpAddr| ip.is_unspecified())
    {
        return Err(address_field.bad(format_args!("other machines cannot reach {address}")));
    }
    let gear = table.optional("gear", |field| field.number(1..=u8::MAX))?;
    Ok(FoundingNode {
        rack: (table.optional("rack", rack)?).unwrap_or_else(|| name.clone()),
        gear: gear.unwrap_or(1),
        capacity: table.optional("capacity", |field| field.number(1..=u32::MAX))?,
        watts: table.optional("watts", |field| field.number(0..=u32::MAX))?,
        name,
        address,
    })
}

/// TOML reads a dotted key as tables within tables.
fn read_settings(
    table: &Table<'_>,
    prefix: &str,
    settings: &mut Settings,
) -> Result<(), ConfigError> {
    for field in table.fields() {
        let key = format!("{prefix}{}", field.key);
        if let Ok(inner) = field.table() {
            read_settings(&inner, &format!("{key}."), settings)?;
        } else if settings.given().any(|(given, _)| given == key) {
            return Err(field.bad("this is set twice"));
        } else {
            (settings.set(&key, &field.text()?))
                .map_err(|error| field.error(Problem::Setting(error)))?;
        }
    }
    Ok(())
}

fn partitions(table: &Table<'_>, nodes: &[FoundingNode]) -> Result<Vec<Partition>, ConfigError> {
    let mut rows = Vec::<Partition>::new();
    for field in table.fields() {
        let path = normalize_path(field.key).map_err(|error| field.bad(error))?;
        for item in field.items() {
            let rule = item.parse(|word| rule(word, nodes))?;
            let scatters = |rule| rule == PartitionRule::Scatter;
            if path == "/" && !scatters(rule) {
                return Err(item.bad("the root always belongs to the first node's shard"));
            }
            if (rows.iter()).any(|row| row.path == path && scatters(row.rule) == scatters(rule)) {
                return Err(item.bad("this path already has such a rule"));
            }
            let path = path.clone();
            rows.push(Partition { path, rule });
        }
    }
    // Nodes compare their cluster files, and the order of the rows must not make a difference.
    rows.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(rows)
}

fn rule(word: &str, nodes: &[FoundingNode]) -> Result<PartitionRule, String> {
    let names = || nodes.iter().map(|node| &*node.name);
    match (0..=u16::MAX).zip(names()).find(|(_, name)| *name == word) {
        Some((shard, _)) => Ok(PartitionRule::Assign(ShardId(shard))),
        None if word == SCATTER => Ok(PartitionRule::Scatter),
        None => {
            let suggestion = suggest(word, names().chain([SCATTER]));
            Err(format!("there is no node {word:?}; {suggestion}"))
        }
    }
}
