//! What is served at which path, and to whom.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use prometheus_client::encoding::prometheus_text;
use rdfs_common::status::Health;

use super::survey::Surveyor;

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 7] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("page/index.html"),
    ),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    (
        "/page.css",
        "text/css; charset=utf-8",
        include_str!("page/page.css"),
    ),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/health.js", SCRIPT, include_str!("page/health.js")),
    ("/parts.js", SCRIPT, include_str!("page/parts.js")),
];

/// With trusted types demanded and none made, the browser refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";
const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
    // Connections are few, and an idle one would hold a slot.
    (header::CONNECTION, "close"),
];

pub fn all(surveyor: Arc<Surveyor>, address: SocketAddr) -> Router {
    let mut routes = Router::new()
        .route("/health", get(health))
        .route("/metrics", get(metrics))
        .route("/page.json", get(page));
    for (path, kind, text) in FILES {
        routes = routes.route(path, get(move || async move { typed(kind, text.into()) }));
    }
    let is_private = address.ip().to_canonical().is_loopback();
    routes
        .fallback(async || (StatusCode::NOT_FOUND, "try /, /health or /metrics\n"))
        .layer(from_fn_with_state(is_private, guard))
        .with_state(surveyor)
}

fn typed(kind: &'static str, body: Bytes) -> Response {
    ([(header::CONTENT_TYPE, kind)], body).into_response()
}

async fn health(State(surveyor): State<Arc<Surveyor>>) -> (StatusCode, Response) {
    let survey = surveyor.survey().await;
    let code = match survey.health {
        Health::Ok | Health::Degraded => StatusCode::OK,
        Health::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
    };
    (code, typed(JSON, survey.health_json.clone()))
}

async fn metrics(State(surveyor): State<Arc<Surveyor>>) -> Response {
    let survey = surveyor.survey().await;
    typed(prometheus_text::CONTENT_TYPE, survey.metrics.clone())
}

async fn page(State(surveyor): State<Arc<Surveyor>>) -> Response {
    typed(JSON, surveyor.survey().await.page_json.clone())
}

/// Prevents DNS rebinding: any web site can point its own name at 127.0.0.1, and then read a server
/// that accepts that name.
async fn guard(State(is_private): State<bool>, request: Request, next: Next) -> Response {
    let mut hosts = request.headers().get_all(header::HOST).iter();
    let mut response = if !is_private || hosts.all(|host| names_loopback(host.as_bytes())) {
        next.run(request).await
    } else {
        let why = "this node serves its page only to localhost; set `http` in its node.toml to change that\n";
        (StatusCode::FORBIDDEN, why).into_response()
    };
    for (name, value) in HEADERS {
        (response.headers_mut()).insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Any port is accepted, since an SSH tunnel has its own.
fn names_loopback(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || (host.parse()).is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_nobody_else_can_own_count_as_loopback() {
        for host in [
            "localhost",
            "LocalHost:9",
            "127.0.0.1:7481",
            "127.8.8.8",
            "[::1]:80",
        ] {
            assert!(names_loopback(host.as_bytes()), "{host}");
        }
        for host in [
            "",
            "a.example",
            "localhost.example",
            "127.0.0.1.example:80",
            "192.0.2.1",
        ] {
            assert!(!names_loopback(host.as_bytes()), "{host}");
        }
    }
}
