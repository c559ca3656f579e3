//! Runs the scans on their schedule and at their rate, and keeps their place across restarts.

use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::scan::{Scan, ScanKind};
use super::thread::sleep;
use super::throttle::Throttle;
use crate::cache::Engine;
use crate::clock;
use crate::config::Config;
use crate::store::replace_file;

const POLL_EVERY: Duration = Duration::from_millis(200);
const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Schedule {
    last_finished: u64,
    running: Option<Scan>,
}

impl Schedule {
    fn from_now() -> Self {
        Self { last_finished: clock::now(), running: None }
    }

    fn is_due(&self, every: Duration) -> bool {
        let elapsed = clock::now().abs_diff(self.last_finished);
        self.running.is_some() || (!every.is_zero() && elapsed >= every.as_millis() as u64)
    }

    /// Does a little more of the scan, starting it if need be. True if that finished it.
    fn step(&mut self, kind: ScanKind, engine: &Engine, throttle: &mut Throttle) -> bool {
        let scan = self.running.get_or_insert_with(|| Scan::new(kind));
        if let Err(error) = scan.step(engine, |bytes| throttle.pass(engine, bytes)) {
            tracing::debug!(%error, "a scan has to wait");
            sleep(engine, POLL_EVERY);
        }
        if !scan.is_done() {
            return false;
        }
        log_findings(scan);
        *self = Self::from_now();
        true
    }
}

/// `scans.json`. It holds only times, counts and ids, so it is not sealed.
#[derive(Serialize, Deserialize)]
struct Schedules {
    metadata: Schedule,
    data: Schedule,
}

impl Schedules {
    fn load(path: &Path) -> Self {
        let saved = std::fs::read(path).ok().and_then(|json| serde_json::from_slice(&json).ok());
        saved.unwrap_or_else(|| Self { metadata: Schedule::from_now(), data: Schedule::from_now() })
    }

    fn save(&self, path: &Path) {
        let json = serde_json::to_vec(self).map_err(std::io::Error::other);
        if let Err(error) = json.and_then(|json| replace_file(path, &json)) {
            tracing::debug!(%error, "cannot save the scans' place");
        }
    }

    fn next_due(&mut self, config: &Config) -> Option<(&mut Schedule, ScanKind)> {
        if self.metadata.is_due(config.metadata_scan_every) {
            Some((&mut self.metadata, ScanKind::Metadata))
        } else if self.data.is_due(config.data_scan_every) {
            Some((&mut self.data, ScanKind::Data))
        } else {
            None
        }
    }
}

pub fn run(engine: &Engine) {
    let config = &engine.config;
    let store = &engine.store;
    let path = config.cache_dir.join("scans.json");
    let mut schedules = Schedules::load(&path);
    let mut throttle = Throttle::new(config.scan_rate);
    let mut saved_at = Instant::now();
    schedules.save(&path);
    while !engine.stopping.is_cancelled() {
        if store.is_ready() && store.take_scan_due() {
            schedules.metadata.running = Some(Scan::new(ScanKind::Metadata));
            schedules.save(&path);
        }
        let Some((schedule, kind)) = schedules.next_due(config).filter(|_| store.is_ready()) else {
            store.sweep_home(config.scan_min_age);
            sleep(engine, POLL_EVERY);
            continue;
        };
        let finished = schedule.step(kind, engine, &mut throttle);
        if finished || saved_at.elapsed() >= SAVE_EVERY {
            schedules.save(&path);
            saved_at = Instant::now();
        }
    }
    schedules.save(&path);
}

fn log_findings(Scan { kind, findings, .. }: &Scan) {
    tracing::info!(
        kind = if *kind == ScanKind::Data { "data" } else { "metadata" },
        versions = findings.versions,
        orphan_files = findings.orphan_files,
        orphan_records = findings.orphan_records,
        drift_bytes = findings.drift_bytes,
        damaged_blocks = findings.damaged_blocks,
        checksum_failures = findings.checksum_failures,
        "scan finished"
    );
}
