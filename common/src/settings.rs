//! Cluster settings.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// The settings that differ from their defaults. Kept as text, so that a new one changes no format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub fn copies(&self) -> usize {
        self.0
            .get("copies")
            .and_then(|text| text.parse().ok())
            .unwrap_or(3)
    }
}
