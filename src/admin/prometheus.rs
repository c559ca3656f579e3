//! `/metrics`. Labels are only namespaces, directories and fixed words, so their number is bounded.
//!
//! This is Prometheus's own text format, written directly because the counters are plain atomics.

use std::fmt::{Display, Write};

use axum::extract::State;
use axum::response::IntoResponse;
use http::header;

use super::state::{Admin, Shared};
use super::stats::Stats;
use crate::cache::Problem;
use crate::metrics::{Counter, Histogram, Served, Traffic};
use crate::store::DirectoryUsage;

#[derive(Default)]
struct Page {
    text: String,
    family: &'static str,
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

impl Page {
    /// The name says the type, as Prometheus's conventions have it.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") {
            "counter"
        } else if name.ends_with("_latency_seconds") {
            "histogram"
        } else {
            "gauge"
        };
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self.family = name;
        self
    }

    fn line(&mut self, suffix: &str, labels: &str, value: impl Display) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        let _ = writeln!(self.text, "{}{suffix}{labels} {value}", self.family);
    }

    fn value(&mut self, value: impl Display) {
        self.line("", "", value);
    }

    fn histogram(&mut self, labels: &str, histogram: &Histogram) {
        let bounds = Histogram::BOUNDS
            .iter()
            .map(|&micros| (micros as f64 / 1e6).to_string())
            .chain(["+Inf".to_owned()]);
        let mut count = 0;
        for (bound, bucket) in bounds.zip(&histogram.buckets) {
            count += bucket.get();
            self.line("_bucket", &format!("{labels},le=\"{bound}\""), count);
        }
        self.line("_sum", labels, histogram.sum_micros.get() as f64 / 1e6);
        self.line("_count", labels, count);
    }

    fn space(&mut self, stats: &Stats) {
        let mut by_directory = |name, help, value: fn(&DirectoryUsage) -> u64| {
            self.family(name, help);
            for directory in &stats.directories {
                self.line("", &label("directory", &directory.path), value(directory));
            }
        };
        by_directory("rangecache_used_bytes", "Blocks and index on disk.", |directory| {
            directory.used_bytes
        });
        by_directory("rangecache_size_bytes", "Configured size.", |directory| directory.size_bytes);
        by_directory(
            "rangecache_limit_bytes",
            "Size, or less where the floor of free space comes first.",
            |directory| directory.limit_bytes,
        );
        by_directory("rangecache_free_bytes", "Free space on the file system.", |directory| {
            directory.free_bytes
        });
        by_directory(
            "rangecache_directory_up",
            "1 if the directory is present and takes writes.",
            |directory| (directory.state == "ok").into(),
        );
        self.family("rangecache_namespace_used_bytes", "Space that a namespace takes.");
        for namespace in &stats.namespaces {
            self.line("", &label("namespace", &namespace.usage.prefix), namespace.usage.used_bytes);
        }
        self.family("rangecache_objects", "Stored versions.").value(stats.objects);
        self.family("rangecache_pins", "Pinned objects.").value(stats.pins);
        self.family("rangecache_pinned_bytes", "Space promised to pins.").value(stats.pinned_bytes);
        let memory = &stats.memory;
        self.family("rangecache_memory_used_bytes", "Decrypted in memory.")
            .value(memory.used_bytes);
        self.family("rangecache_memory_size_bytes", "What memory_cache comes to.")
            .value(memory.size_bytes);
        self.family(
            "rangecache_memory_served_bytes_total",
            "Body bytes sent to clients from memory.",
        )
        .value(memory.served_bytes);
    }

    fn traffic(&mut self, admin: &Admin) {
        let all: Vec<_> = admin
            .engine
            .all_origins()
            .map(|origin| (label("namespace", origin.namespace.label()), &*origin.traffic))
            .collect();
        let by_result = || {
            all.iter().flat_map(|(labels, traffic)| {
                Served::ALL.map(|served| {
                    (
                        format!("{labels},{}", label("result", served.name())),
                        &traffic.requests[served as usize],
                    )
                })
            })
        };
        self.family(
            "rangecache_requests_total",
            "Requests, by result: hit, revalidated, partial, miss or bypass.",
        );
        for (labels, latency) in by_result() {
            self.line("", &labels, latency.count());
        }
        self.family("rangecache_response_latency_seconds", "Time to a response's head.");
        for (labels, latency) in by_result() {
            self.histogram(&labels, latency);
        }
        self.family(
            "rangecache_origin_latency_seconds",
            "Time to the head of an origin's response.",
        );
        for (labels, traffic) in &all {
            self.histogram(labels, &traffic.origin_latency);
        }
        self.family(
            "rangecache_served_bytes_total",
            "Body bytes sent to clients, by source: cache or origin.",
        );
        for (labels, traffic) in &all {
            self.line("", &format!("{labels},source=\"cache\""), traffic.cached_bytes.get());
            self.line("", &format!("{labels},source=\"origin\""), traffic.fetched_bytes.get());
        }
        self.namespace_counters(&all);
    }

    fn namespace_counters(&mut self, all: &[(String, &Traffic)]) {
        let mut by_namespace = |name, help, counter: fn(&Traffic) -> &Counter| {
            self.family(name, help);
            for (labels, traffic) in all {
                self.line("", labels, counter(traffic).get());
            }
        };
        by_namespace(
            "rangecache_origin_bytes_total",
            "Body bytes received from origins.",
            |traffic| &traffic.origin_bytes,
        );
        by_namespace(
            "rangecache_origin_failures_total",
            "Requests to origins that got no answer.",
            |traffic| &traffic.origin_failures,
        );
        by_namespace(
            "rangecache_coalesced_reads_total",
            "Requests that shared another's fetch.",
            |traffic| &traffic.coalesced,
        );
        by_namespace(
            "rangecache_revalidations_total",
            "Times that an origin was asked whether a stored response still holds.",
            |traffic| &traffic.revalidations,
        );
    }

    fn uploads(&mut self, stats: &Stats, admin: &Admin) {
        let queue = &stats.uploads;
        let uploads = &admin.upkeep.uploads;
        for (name, help, value) in [
            (
                "rangecache_uploads_queued",
                "Paths with unsent writes, parked ones included.",
                queue.queued,
            ),
            ("rangecache_uploads_parked", "Uploads that wait for an operator.", queue.parked),
            (
                "rangecache_upload_dirty_bytes",
                "Bytes that the origin does not have.",
                queue.dirty_bytes,
            ),
            (
                "rangecache_upload_oldest_age_seconds",
                "Age of the oldest unsent write.",
                queue.oldest_seconds,
            ),
            (
                "rangecache_writes_accepted_total",
                "Writes answered with 202.",
                uploads.accepted.get(),
            ),
            (
                "rangecache_uploads_delivered_total",
                "Uploads that reached their origin.",
                uploads.delivered.get(),
            ),
            ("rangecache_upload_failures_total", "Tries that failed.", uploads.failures.get()),
        ] {
            self.family(name, help).value(value);
        }
    }

    fn upkeep(&mut self, admin: &Admin) {
        let store = &admin.engine.store.metrics;
        let hashes = &admin.hashes;
        for (name, help, counter) in [
            (
                "rangecache_repaired_blocks_total",
                "Blocks found missing or damaged, and dropped to be fetched again.",
                &store.repaired_blocks,
            ),
            (
                "rangecache_checksum_failures_total",
                "Versions discarded for a wrong checksum.",
                &store.checksum_failures,
            ),
            (
                "rangecache_evictions_total",
                "Regions and small objects evicted.",
                &store.evicted_regions,
            ),
            ("rangecache_evicted_bytes_total", "Bytes of blocks evicted.", &store.evicted_bytes),
            (
                "rangecache_written_bytes_total",
                "Bytes of content written as blocks.",
                &store.written_bytes,
            ),
            (
                "rangecache_refused_writes_total",
                "Writes of blocks that found no room or failed.",
                &store.refused_writes,
            ),
            (
                "vfs_segment_hash_cache_hits_total",
                "Segment hashes answered from memory.",
                &hashes.hits,
            ),
            (
                "vfs_segment_hash_cache_misses_total",
                "Segment hashes looked for and not found.",
                &hashes.misses,
            ),
            (
                "vfs_segment_hash_cache_evictions_total",
                "Segment hashes forgotten to make room.",
                &hashes.evictions,
            ),
        ] {
            self.family(name, help).value(counter.get());
        }
    }
}

/// Metrics in Prometheus's text format
#[utoipa::path(get, path = "/metrics", responses((status = OK, description = "The metrics", body = String, content_type = "text/plain")))]
pub async fn metrics(State(admin): Shared) -> Result<impl IntoResponse, Problem> {
    let stats = admin.stats().await?;
    let mut page = Page::default();
    page.family("rangecache_build_info", "The release.").line(
        "",
        &label("version", &stats.version),
        1,
    );
    page.family("rangecache_degraded", "1 if /healthz has a reason to give.")
        .value(u8::from(!stats.health.reasons.is_empty()));
    page.family("rangecache_flights", "Transfers from origins under way.").value(stats.flights);
    page.space(&stats);
    page.traffic(&admin);
    page.uploads(&stats, &admin);
    page.upkeep(&admin);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.text))
}
