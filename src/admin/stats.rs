//! The cache as a whole: health, usage, traffic and flights.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::state::{Admin, Answer, Shared};
use crate::cache::{FlightInfo, Problem};
use crate::metrics::{Served, Traffic};
use crate::store::{DirectoryUsage, MeasuredUsage, NamespaceUsage};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Health {
    /// `ok` or `degraded`. A degraded cache still serves, so the HTTP status is 200 for both.
    pub status: String,
    pub reasons: Vec<String>,
}

/// Counted since the server started.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct TrafficStats {
    pub requests: u64,
    pub hits: u64,
    /// Answered from the cache after asking the origin.
    pub revalidated: u64,
    pub partial_hits: u64,
    pub misses: u64,
    pub bypassed: u64,
    /// Body bytes sent to clients.
    pub served_bytes: u64,
    /// Those of them that the request did not have to fetch.
    pub cached_bytes: u64,
    /// Body bytes received, for clients, read-ahead, prefetches and pins.
    pub origin_bytes: u64,
    /// Served less received, or 0.
    pub saved_bytes: u64,
    /// Hits and revalidated answers among the requests that were not bypassed.
    pub request_hit_ratio: f64,
    /// Cached bytes among those served.
    pub byte_hit_ratio: f64,
}

impl TrafficStats {
    fn of<'a>(all: impl Iterator<Item = &'a Traffic> + Clone) -> Self {
        let sum = |count: &dyn Fn(&Traffic) -> u64| all.clone().map(count).sum::<u64>();
        let [hits, revalidated, partial_hits, misses, bypassed] =
            Served::ALL.map(|served| sum(&|traffic| traffic.requests[served as usize].count()));
        let cached_bytes = sum(&|traffic| traffic.cached_bytes.get());
        let origin_bytes = sum(&|traffic| traffic.origin_bytes.get());
        let looked_up = hits + revalidated + partial_hits + misses;
        let served_bytes = cached_bytes + sum(&|traffic| traffic.fetched_bytes.get());
        Self {
            requests: looked_up + bypassed,
            hits,
            revalidated,
            partial_hits,
            misses,
            bypassed,
            served_bytes,
            cached_bytes,
            origin_bytes,
            saved_bytes: served_bytes.saturating_sub(origin_bytes),
            request_hit_ratio: (hits + revalidated) as f64 / looked_up.max(1) as f64,
            byte_hit_ratio: cached_bytes as f64 / served_bytes.max(1) as f64,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NamespaceStats {
    #[serde(flatten)]
    pub usage: NamespaceUsage,
    pub traffic: TrafficStats,
}

/// What is kept decrypted in memory.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct MemoryStats {
    pub used_bytes: u64,
    /// What `memory_cache` comes to.
    pub size_bytes: u64,
    /// Body bytes sent to clients from it since the server started.
    pub served_bytes: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Stats {
    pub version: String,
    pub uptime_seconds: u64,
    /// The index is still being read, so usage is understated.
    pub loading: bool,
    pub health: Health,
    pub objects: u64,
    pub used_bytes: u64,
    pub size_bytes: u64,
    pub pins: u64,
    pub pinned_bytes: u64,
    pub flights: u64,
    #[serde(default)]
    pub memory: MemoryStats,
    pub uploads: crate::upload::UploadStats,
    pub traffic: TrafficStats,
    pub directories: Vec<DirectoryUsage>,
    pub namespaces: Vec<NamespaceStats>,
}

impl Admin {
    pub(super) async fn stats(&self) -> Result<Stats, Problem> {
        let engine = &self.engine;
        let loading = !engine.store.is_ready();
        let (directories, namespaces) =
            engine.on_disk(|store| (store.directories(), store.namespaces())).await?;
        let with_traffic = |usage: NamespaceUsage| {
            let own =
                engine.all_origins().filter(|origin| origin.namespace.label() == usage.prefix);
            NamespaceStats { traffic: TrafficStats::of(own.map(|origin| &*origin.traffic)), usage }
        };
        let (pins, pinned_bytes) = self.upkeep.pins.count_and_bytes();
        Ok(Stats {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.started.elapsed().as_secs(),
            loading,
            health: self.health().await?,
            objects: namespaces.iter().map(|namespace| namespace.objects).sum(),
            used_bytes: directories.iter().map(|directory| directory.used_bytes).sum(),
            size_bytes: directories.iter().map(|directory| directory.size_bytes).sum(),
            pins,
            pinned_bytes,
            uploads: self.upkeep.uploads.stats(),
            flights: engine.fills.flights().len() as u64,
            memory: MemoryStats {
                used_bytes: engine.store.memory_bytes(),
                size_bytes: engine.config.memory_cache,
                served_bytes: engine.store.metrics.memory_served_bytes.get(),
            },
            traffic: TrafficStats::of(engine.all_origins().map(|origin| &*origin.traffic)),
            directories,
            namespaces: namespaces.into_iter().map(with_traffic).collect(),
        })
    }

    async fn health(&self) -> Result<Health, Problem> {
        let mut reasons = self.engine.on_disk(|store| store.health_problems()).await?;
        reasons.extend(self.upkeep.uploads.health_problem());
        reasons.extend(self.upkeep.pins.health_problem().await);
        Ok(Health { status: if reasons.is_empty() { "ok" } else { "degraded" }.into(), reasons })
    }
}

/// Whether the cache is doing its whole job, and if not, why
#[utoipa::path(get, path = "/healthz", responses((status = OK, description = "It serves", body = Health)))]
pub async fn health(State(admin): Shared) -> Answer<Health> {
    admin.health().await.map(Json)
}

/// Usage and traffic, in all and by directory and namespace
#[utoipa::path(get, path = "/v1/stats", responses((status = OK, description = "The figures", body = Stats)))]
pub async fn stats(State(admin): Shared) -> Answer<Stats> {
    admin.stats().await.map(Json)
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DiskUsage {
    pub directories: Vec<MeasuredUsage>,
}

/// Real disk usage, found by walking every file
#[utoipa::path(get, path = "/v1/du", responses((status = OK, description = "Each directory", body = DiskUsage)))]
pub async fn disk_usage(State(admin): Shared) -> Answer<DiskUsage> {
    admin.on_disk(|engine| Ok(Json(DiskUsage { directories: engine.store.measure() }))).await
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Flights {
    pub flights: Vec<FlightInfo>,
}

/// Transfers from origins that are under way
#[utoipa::path(get, path = "/v1/flights", responses((status = OK, description = "The flights", body = Flights)))]
pub async fn flights(State(admin): Shared) -> Json<Flights> {
    Json(Flights { flights: admin.engine.fills.flights() })
}
