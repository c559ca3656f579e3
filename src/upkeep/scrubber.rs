//! Runs the scans on their schedule and at their rate, and keeps their place across restarts.

use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::nap;
use super::scan::{Scan, ScanKind};
use crate::cache::Engine;
use crate::clock;
use crate::store::replace_file;

const LOOK_EVERY: Duration = Duration::from_millis(200);
const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Schedule {
    last_finished: u64,
    running: Option<Scan>,
}

/// `scans.json`. It holds only times, counts and ids, so it is not sealed.
#[derive(Serialize, Deserialize)]
struct Schedules {
    metadata: Schedule,
    data: Schedule,
}

/// Holds work to a number of bytes a second.
pub struct Throttle {
    rate: u64,
    due: Instant,
}

impl Throttle {
    pub fn new(rate: u64) -> Self {
        Self { rate, due: Instant::now() }
    }

    /// False if the cache closed meanwhile.
    pub fn pass(&mut self, engine: &Engine, bytes: u64) -> bool {
        let now = Instant::now();
        // A little credit makes up for sleeps that overran, but idle time earns none.
        let earliest = now.checked_sub(Duration::from_millis(50)).unwrap_or(now);
        self.due =
            self.due.max(earliest) + Duration::from_secs_f64(bytes as f64 / self.rate as f64);
        nap(engine, self.due.saturating_duration_since(now))
    }
}

pub fn run(engine: &Engine) {
    let (config, store) = (&engine.config, &engine.store);
    let path = config.cache_dir.join("scans.json");
    let mut schedules = std::fs::read(&path)
        .ok()
        .and_then(|json| serde_json::from_slice(&json).ok())
        .unwrap_or_else(|| {
            let new = || Schedule { last_finished: clock::now(), running: None };
            Schedules { metadata: new(), data: new() }
        });
    let (mut throttle, mut saved) = (Throttle::new(config.scan_rate), Instant::now());
    save(&path, &schedules);
    while !engine.stopping.is_cancelled() {
        if store.is_ready() && store.take_scan_due() {
            schedules.metadata.running = Some(Scan::new(ScanKind::Metadata));
            save(&path, &schedules);
        }
        let Schedules { metadata, data } = &mut schedules;
        let both = [
            (metadata, ScanKind::Metadata, config.metadata_scan_every),
            (data, ScanKind::Data, config.data_scan_every),
        ];
        let is_due = |schedule: &Schedule, every: Duration| {
            !every.is_zero()
                && clock::now().abs_diff(schedule.last_finished) >= every.as_millis() as u64
        };
        let next = both
            .into_iter()
            .find(|(schedule, _, every)| schedule.running.is_some() || is_due(schedule, *every));
        let Some((schedule, kind, _)) = next.filter(|_| store.is_ready()) else {
            store.sweep_home(config.scan_min_age);
            nap(engine, LOOK_EVERY);
            continue;
        };
        let scan = schedule.running.get_or_insert_with(|| Scan::new(kind));
        if let Err(error) = scan.step(engine, |bytes| throttle.pass(engine, bytes)) {
            tracing::debug!(%error, "a scan has to wait");
            nap(engine, LOOK_EVERY);
        }
        let done = schedule.running.take_if(|scan| scan.is_done());
        if let Some(Scan { findings, .. }) = &done {
            schedule.last_finished = clock::now();
            tracing::info!(
                kind = if kind == ScanKind::Data { "data" } else { "metadata" },
                versions = findings.versions,
                orphan_files = findings.orphan_files,
                orphan_records = findings.orphan_records,
                drift_bytes = findings.drift_bytes,
                damaged_blocks = findings.damaged_blocks,
                checksum_failures = findings.checksum_failures,
                "scan finished"
            );
        }
        if done.is_some() || saved.elapsed() >= SAVE_EVERY {
            save(&path, &schedules);
            saved = Instant::now();
        }
    }
    save(&path, &schedules);
}

fn save(path: &Path, schedules: &Schedules) {
    if let Err(error) = serde_json::to_vec(schedules)
        .map_err(std::io::Error::other)
        .and_then(|json| replace_file(path, &json))
    {
        tracing::debug!(%error, "cannot save the scans' place");
    }
}
