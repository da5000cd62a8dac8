//! `rdfs credential list`

use std::time::SystemTime;

use anyhow::Result;
use rdfs_common::identity::Peer;
use rdfs_common::identity::register::{Record, format_time};
use rdfs_common::map::ClusterMap;
use rdfs_common::spelling::suggest;
use serde::Serialize;

use crate::failure::hinted;
use crate::{Globals, admin, output};

#[derive(Serialize)]
pub struct Listed {
    id: String,
    name: String,
    role: &'static str,
    expires: String,
    state: &'static str,
}

impl Listed {
    pub fn new(holder: &Peer, state: &'static str) -> Self {
        Self {
            id: holder.credential.to_string(),
            name: holder.name.clone(),
            role: holder.role.as_str(),
            expires: format_time(holder.expires),
            state,
        }
    }
}

#[derive(Serialize)]
struct Report {
    authority_expires: Option<String>,
    credentials: Vec<Listed>,
}

/// The credentials with that name or id. Fails if there is none.
pub fn named<'a>(map: &'a ClusterMap, word: &str) -> Result<Vec<&'a Record>> {
    let records = map.credentials.records.iter();
    let is_named =
        |it: &&Record| it.holder.name == word || it.holder.credential.to_string() == word;
    let found: Vec<_> = records.clone().filter(is_named).collect();
    if found.is_empty() {
        let suggestion = suggest(word, records.map(|record| &*record.holder.name));
        return Err(hinted(
            format_args!("there is no credential {word}; {suggestion}"),
            "`rdfs credential list` shows them all",
        ));
    }
    Ok(found)
}

pub async fn run(globals: &Globals) -> Result<()> {
    let map = admin::connect(&globals.config).await?.map();
    let (register, now) = (&map.credentials, SystemTime::now().into());
    let listed = register.records.iter().map(|record| {
        let state = match record {
            _ if record.revoked => "revoked",
            _ if !record.is_valid(now) => "expired",
            _ if register.is_superseded(&record.holder) => "renewed",
            _ => "valid",
        };
        Listed::new(&record.holder, state)
    });
    let report = Report {
        authority_expires: register.authority_expires.map(format_time),
        credentials: listed.collect(),
    };
    if globals.json {
        return output::json(&report);
    }
    let rows = (report.credentials.into_iter())
        .map(|it| [it.id, it.name, it.role.into(), it.expires, it.state.into()]);
    output::table(["ID", "NAME", "ROLE", "EXPIRES", "STATE"], rows)?;
    if let Some(expires) = report.authority_expires {
        output::line(format!("The certificate authority expires at {expires}."))?;
    }
    map.credential_warnings(now).iter().for_each(output::warn);
    Ok(())
}
