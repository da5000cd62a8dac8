//! The table of `rdfs status --times`.

use anyhow::Result;
use rdfs_common::policy_status::PolicyStatus;

use crate::output;

fn milliseconds(seconds: Option<f64>) -> String {
    seconds.map_or("-".into(), |seconds| format!("{:.0}", seconds * 1000.0))
}

pub fn print_times(status: &PolicyStatus) -> Result<()> {
    let rows = status.measured.iter().map(|to| {
        let senders = status.measured.iter().filter(|from| from.name != to.name);
        let links = senders.map(|from| {
            format!(
                "{}={}",
                from.name,
                milliseconds(to.network_seconds.get(&from.name).copied())
            )
        });
        [
            to.name.clone(),
            to.capacity.to_string(),
            milliseconds(to.disk_seconds),
            links.collect::<Vec<_>>().join(" "),
        ]
    });
    output::line("")?;
    output::table(["NODE", "CAPACITY", "DISK MS", "NETWORK MS FROM"], rows)?;
    output::line(
        "Times are for a block of 4 MiB. Copying it to a node takes the network time plus the disk time.",
    )
}
