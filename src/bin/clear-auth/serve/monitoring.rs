//! The paths under `/-/`, for health checks and Prometheus. They need no key and show no secret.

use std::time::Duration;

use clear_auth::{State, TokenManager};
use http::{Method, StatusCode};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde_json::json;

use super::reply::{Answer, Outcome};
use crate::failure::Failure;

/// For the time that requests wait for a token, in seconds.
const BUCKETS: [f64; 8] = [0.01, 0.05, 0.25, 1.0, 2.5, 5.0, 10.0, 30.0];
/// Within the second that a Kubernetes probe allows by default.
const READY_WAIT: Duration = Duration::from_millis(500);

pub struct Monitoring {
    tokens: TokenManager,
    metrics: PrometheusHandle,
}

impl Monitoring {
    pub fn install(tokens: TokenManager) -> Result<Self, Failure> {
        let metrics = PrometheusBuilder::new()
            .set_buckets(&BUCKETS)
            .and_then(PrometheusBuilder::install_recorder)
            .map_err(|error| Failure::other(format!("cannot record metrics: {error}")))?;
        Ok(Self { tokens, metrics })
    }

    /// Without this, a histogram that nobody scrapes would grow.
    pub fn upkeep(&self) {
        self.metrics.run_upkeep();
    }

    pub async fn answer(&self, method: &Method, path: &str) -> Option<Answer> {
        let name =
            path.strip_prefix("/-/").filter(|_| matches!(*method, Method::GET | Method::HEAD))?;
        let text =
            |status, media_type, body| Answer::own(Outcome::Monitoring, status, media_type, body);
        Some(match name {
            "live" => text(StatusCode::OK, "text/plain", "live\n".to_owned()),
            "ready" if self.is_ready().await => {
                text(StatusCode::OK, "text/plain", "ready\n".to_owned())
            }
            "ready" => {
                let body = "there is no token; /-/status says why\n".to_owned();
                text(StatusCode::SERVICE_UNAVAILABLE, "text/plain", body)
            }
            "status" => {
                Answer::json(Outcome::Monitoring, StatusCode::OK, &json!(self.tokens.status()))
            }
            "metrics" => text(StatusCode::OK, "text/plain; version=0.0.4", self.metrics.render()),
            _ => return None,
        })
    }

    /// The manager asks for a token only when one is wanted, and a gateway that is not ready gets
    /// no requests. So an idle one is ready, and during a fault the probe itself wants a token.
    async fn is_ready(&self) -> bool {
        self.tokens.status().state() != State::Unavailable
            || matches!(tokio::time::timeout(READY_WAIT, self.tokens.token()).await, Ok(Ok(_)))
    }
}
