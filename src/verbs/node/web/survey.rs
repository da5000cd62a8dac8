//! Gathers the cluster's status on demand, and shares one result among all HTTP requests.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use rdfs_common::address::Address;
use rdfs_common::config::NodeConfig;
use rdfs_common::identity::{Credentials, Identity};
use rdfs_common::router::Router;
use rdfs_common::status::{Health, Status, gather};
use serde_json::json;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use super::metrics::{self, Counters};
use crate::verbs::local;
use crate::verbs::node::readiness::own_address;
use crate::verbs::status::advice::next_steps;

/// How long one survey answers every request.
const FRESH_FOR: Duration = Duration::from_secs(2);
/// After this the connections are closed, since an idle node should keep none alive.
const CONNECTED_FOR: Duration = Duration::from_secs(60);

/// The body of each HTTP response.
pub struct Survey {
    pub health: Health,
    pub health_json: Bytes,
    pub page_json: Bytes,
    pub metrics: Bytes,
    ended: Instant,
}

pub struct Surveyor {
    name: String,
    address: Address,
    credentials: Credentials,
    local: Option<PathBuf>,
    wanted: Notify,
    latest: watch::Sender<Option<Arc<Survey>>>,
}

impl Surveyor {
    pub fn new(config: &NodeConfig) -> Arc<Self> {
        Arc::new(Self {
            name: config.name.clone(),
            address: own_address(config),
            credentials: config.credentials.clone(),
            local: local::around(&config.power.directory),
            wanted: Notify::new(),
            latest: watch::Sender::new(None),
        })
    }

    pub async fn survey(&self) -> Arc<Survey> {
        let mut surveys = self.latest.subscribe();
        loop {
            if let Some(survey) = self.fresh() {
                return survey;
            }
            self.wanted.notify_one();
            // The sender is ours, so this cannot fail.
            let _ = surveys.changed().await;
        }
    }

    fn fresh(&self) -> Option<Arc<Survey>> {
        let latest = self.latest.borrow().clone();
        latest.filter(|survey| survey.ended.elapsed() < FRESH_FOR)
    }

    /// Runs as a task of its own, so that a client who disconnects does not cancel a survey.
    pub async fn run(&self) {
        let mut counters = Counters::default();
        let mut publish = |status: Result<Status>| {
            counters.note_survey(status.as_ref().ok());
            let survey = self.render(status, counters);
            self.latest.send_replace(Some(Arc::new(survey)));
        };
        loop {
            self.await_demand().await;
            let router = match self.connect().await {
                Ok(router) => router,
                Err(error) => {
                    publish(Err(error));
                    continue;
                }
            };
            let end = Instant::now() + CONNECTED_FOR;
            loop {
                publish(Ok(gather(&router).await));
                if timeout_at(end, self.await_demand()).await.is_err() {
                    break;
                }
            }
            router.transport().close().await;
        }
    }

    async fn await_demand(&self) {
        // Requests that arrived during the last survey have been answered by it.
        loop {
            self.wanted.notified().await;
            if self.fresh().is_none() {
                return;
            }
        }
    }

    async fn connect(&self) -> Result<Router> {
        let identity = Identity::load(&self.credentials)?;
        let router = Router::connect(&identity, std::slice::from_ref(&self.address)).await?;
        router.transport().follow_renewals();
        Ok(router)
    }

    fn render(&self, status: Result<Status>, counters: Counters) -> Survey {
        let (health, warnings) = match &status {
            Ok(status) => (status.health, status.warnings.clone()),
            Err(error) => {
                let warning = format!("{} cannot get the cluster's status: {error}", self.name);
                (Health::Unavailable, vec![warning])
            }
        };
        let status = status.ok();
        let own =
            (status.iter().flat_map(|status| &status.nodes)).find(|node| node.name == self.name);
        let details = own.and_then(|node| node.metrics.details.as_ref());
        let steps = (status.as_ref()).map(|status| next_steps(status, self.local.as_deref()));
        let page = json!({
            "node": self.name,
            "health": health,
            "meaning": status.as_ref().map_or(health.meaning(), |status| status.meaning),
            "warnings": warnings,
            "steps": steps.unwrap_or_default(),
            "history": details.map_or(&[][..], |details| &details.history[..]),
            "status": status,
        });
        let summary = json!({ "node": self.name, "health": health, "warnings": warnings });
        Survey {
            health,
            health_json: format!("{summary}\n").into(),
            page_json: page.to_string().into(),
            metrics: metrics::render(&self.name, status, counters).into(),
            ended: Instant::now(),
        }
    }
}
