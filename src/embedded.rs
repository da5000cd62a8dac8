//! Commands and nodes that run in their caller's process and runtime, as in the simulation.
//!
//! The futures are boxed so that they are compiled once, here.

use clap::Parser;
use futures_util::future::LocalBoxFuture;
use rdfs_common::config::NodeConfig;
use rdfs_node::NodeError;

use crate::CommandLine;
use crate::failure::Failure;

/// Runs an admin command, whose `words` follow `rdfs`. The error is what it would print last.
pub fn command(words: Vec<String>) -> LocalBoxFuture<'static, Result<(), String>> {
    Box::pin(async move {
        let line = CommandLine::try_parse_from(["rdfs".into()].into_iter().chain(words));
        let CommandLine { globals, verb } = line.map_err(|error| error.to_string())?;
        (verb.run_in_runtime(&globals).await).map_err(|error| Failure::of(&error).to_string())
    })
}

/// See [`rdfs_node::run`].
pub fn node(
    config: NodeConfig,
    suspect: bool,
    shutdown: LocalBoxFuture<'static, ()>,
) -> LocalBoxFuture<'static, Result<(), NodeError>> {
    Box::pin(rdfs_node::run(config, suspect, shutdown))
}
