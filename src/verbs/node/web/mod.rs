//! A node's web server: the page, `/health` and `/metrics`. It changes nothing.

mod listener;
mod metrics;
mod routes;
mod survey;

use std::net::{SocketAddr, TcpListener};

use anyhow::{Context, Result};
use rdfs_common::config::NodeConfig;

use self::listener::BoundedListener;
use self::survey::Surveyor;
use crate::admin;

/// Returns the address that it listens on, unless it is turned off. The server has one thread of
/// its own, so that no number of viewers can keep the node's threads from their work.
pub fn start(config: &NodeConfig) -> Result<Option<SocketAddr>> {
    let Some(wanted) = config.http else {
        return Ok(None);
    };
    let spawn = || -> Result<SocketAddr> {
        let (socket, runtime) = (TcpListener::bind(wanted)?, admin::runtime()?);
        let address = socket.local_addr()?;
        let listener = runtime.block_on(async { BoundedListener::new(socket) })?;
        let surveyor = Surveyor::new(config);
        let routes = routes::all(surveyor.clone(), address);
        let serve = async move || {
            tokio::select! {
                _ = axum::serve(listener, routes) => {}
                () = surveyor.run() => {}
            }
        };
        let thread = std::thread::Builder::new().name("web".into());
        thread.spawn(move || runtime.block_on(serve()))?;
        Ok(address)
    };
    let address = spawn().with_context(|| format!("cannot serve the web page on {wanted}"))?;
    Ok(Some(address))
}
