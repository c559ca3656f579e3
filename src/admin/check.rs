//! Verifying one object, and scanning the whole cache.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::response::sse::{Event, Sse};
use futures_util::{Stream, stream};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use utoipa::ToSchema;

use super::objects::Named;
use super::state::{Answer, Shared};
use crate::cache::{Engine, Problem};
use crate::store::Findings;
use crate::upkeep::{Scan, ScanKind, Throttle, check_version};

pub const SCANS_AT_ONCE: usize = 2;
const REPORT_EVERY: Duration = Duration::from_millis(200);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Verification {
    pub object: String,
    /// No block and no checksum failed. What did fail has been dropped.
    pub ok: bool,
    pub findings: Findings,
}

/// Check every tag and checksum of one object
#[utoipa::path(post, path = "/v1/verify", request_body = Named, responses((status = OK, description = "What was found", body = Verification)))]
pub async fn verify(State(admin): Shared, Json(named): Json<Named>) -> Answer<Verification> {
    let (_, versions) = admin.stored(&named.object).await?;
    let verify = move |engine: &Engine| {
        let mut findings = Findings::default();
        for version in &versions {
            check_version(engine, version, &mut findings, |_| !engine.stopping.is_cancelled())?;
        }
        let ok = findings.damaged_blocks + findings.checksum_failures == 0;
        Ok(Json(Verification { object: versions[0].entry.name.to_string(), ok, findings }))
    };
    admin.on_disk(verify).await
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ScanRequest {
    pub kind: ScanKind,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ScanProgress {
    pub percent: f64,
    pub findings: Findings,
    /// Only in a `failed` event.
    pub error: Option<String>,
}

/// Run a scan, at `scan_rate`, for as long as the caller listens
#[utoipa::path(post, path = "/v1/scans", request_body = ScanRequest, responses(
    (status = OK, description = "`progress` events and then `done` or `failed`, each with a ScanProgress as its data", content_type = "text/event-stream")
))]
pub async fn scan(
    State(admin): Shared,
    Json(request): Json<ScanRequest>,
) -> Result<Sse<impl Stream<Item = Result<Event, Infallible>>>, Problem> {
    admin.ready().await?;
    let busy = |_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{SCANS_AT_ONCE} scans are running already; wait for one to end"),
        )
    };
    let turn = admin.scans.clone().try_acquire_owned().map_err(busy)?;
    let (events, mut listener) = mpsc::channel(4);
    let engine = admin.engine.clone();
    admin.engine.tasks.spawn_blocking(move || {
        let last = run(&engine, request.kind, &events);
        drop(turn);
        // Progress leaves a place free for this, so a listener that stalls holds no thread.
        let _ = events.try_send(last);
    });
    Ok(Sse::new(stream::poll_fn(move |context| {
        listener.poll_recv(context).map(|event| event.map(Ok))
    })))
}

fn event(name: &str, percent: f64, findings: &Findings, error: Option<String>) -> Event {
    Event::default()
        .event(name)
        .json_data(ScanProgress { percent, findings: findings.clone(), error })
        .unwrap_or_default()
}

fn run(engine: &Engine, kind: ScanKind, events: &mpsc::Sender<Event>) -> Event {
    let mut scan = Scan::new(kind);
    let mut throttle = Throttle::new(engine.config.scan_rate);
    let mut reported = None::<Instant>;
    // The scans walk the index, which must know of everything first.
    let mut outcome = engine.store.commit();
    while outcome.is_ok() && !scan.is_done() {
        let percent = scan.percent();
        let mut findings = scan.findings.clone();
        let mut wanted = true;
        outcome = scan.step(engine, |bytes| {
            findings.bytes_read += if kind == ScanKind::Data { bytes } else { 0 };
            if reported.is_none_or(|at| at.elapsed() >= REPORT_EVERY) && events.capacity() > 1 {
                let _ = events.try_send(event("progress", percent, &findings, None));
                reported = Some(Instant::now());
            }
            wanted = !events.is_closed() && throttle.pass(engine, bytes);
            wanted
        });
        outcome = outcome.and(wanted.then_some(()).ok_or(std::io::ErrorKind::Interrupted.into()));
    }
    match outcome.and_then(|()| engine.store.commit()) {
        Ok(()) => event("done", 100.0, &scan.findings, None),
        Err(error) => event("failed", scan.percent(), &scan.findings, Some(error.to_string())),
    }
}
