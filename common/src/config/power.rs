//! How a node goes to sleep, and how it wakes the others. These run programs, so they come only
//! from the node's own file, never from the network.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use super::ConfigError;
use super::document::{Field, Table};
use crate::address::Address;

const WAKE_ON_LAN_PORT: u16 = 9;
/// The key in `[wake]` that applies to every node without a key of its own.
const ANY_NODE: &str = "*";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PowerConfig {
    pub sleep: Sleep,
    wake: BTreeMap<String, Wake>,
    /// Where the commands run: the directory of the node's file.
    pub directory: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Sleep {
    /// Keep running, with nothing to do.
    #[default]
    Idle,
    Exit,
    /// A program and its arguments.
    Command(Vec<String>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wake {
    /// A program and its arguments, in which `{name}` and `{host}` stand for the sleeping node's.
    Command(Vec<String>),
    OnLan {
        mac: [u8; 6],
        via: Address,
    },
}

impl PowerConfig {
    pub fn wake(&self, node: &str) -> Option<&Wake> {
        self.wake.get(node).or(self.wake.get(ANY_NODE))
    }

    pub(super) fn from_table(top: &Table<'_>, directory: PathBuf) -> Result<Self, ConfigError> {
        let sleep = top.optional("sleep", |field| match field.text().ok().as_deref() {
            Some("exit") => Ok(Sleep::Exit),
            _ => command(field).map(Sleep::Command),
        })?;
        let fields = top
            .optional("wake", Field::table)?
            .map(|table| table.fields())
            .unwrap_or_default();
        let wake = fields
            .iter()
            .map(|field| Ok((field.key.to_string(), wake(field)?)));
        Ok(Self {
            sleep: sleep.unwrap_or_default(),
            wake: wake.collect::<Result<_, ConfigError>>()?,
            directory,
        })
    }
}

fn command(field: &Field<'_>) -> Result<Vec<String>, ConfigError> {
    let words: Vec<String> = field
        .items()
        .iter()
        .map(Field::text)
        .collect::<Result<_, _>>()?;
    if field.text().is_ok() || words.first().is_none_or(String::is_empty) {
        return Err(field.bad("no shell runs this: give the program and its arguments as a list, such as [\"systemctl\", \"suspend\"]"));
    }
    Ok(words)
}

fn wake(field: &Field<'_>) -> Result<Wake, ConfigError> {
    let Ok(table) = field.table() else {
        return command(field).map(Wake::Command);
    };
    table.allow(&["mac", "via"])?;
    let mac = table.require("mac")?.parse(|text| {
        let bytes = text.split([':', '-']).map(|byte| {
            u8::from_str_radix(byte, 16)
                .ok()
                .filter(|_| byte.len() == 2)
        });
        let mac = bytes
            .collect::<Option<Vec<u8>>>()
            .and_then(|bytes| bytes.try_into().ok());
        mac.ok_or_else(|| format!("{text:?} is not a MAC address such as 52:54:00:12:34:56"))
    })?;
    let everyone = Address {
        host: Ipv4Addr::BROADCAST.to_string(),
        port: WAKE_ON_LAN_PORT,
    };
    Ok(Wake::OnLan {
        mac,
        via: table.optional("via", Field::address)?.unwrap_or(everyone),
    })
}
