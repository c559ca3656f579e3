//! Prefetches and pins as jobs: bounded queues for each caller, progress and cancellation.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use crate::cache::{Engine, Problem};
use crate::store::UNKNOWN;

/// Finished jobs that can still be asked about.
const REMEMBERED: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum JobKind {
    Prefetch,
    Pin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum JobState {
    Queued,
    Running,
    Done,
    Failed,
    Cancelled,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct JobInfo {
    pub id: u64,
    pub kind: JobKind,
    pub object: String,
    pub state: JobState,
    pub done_bytes: u64,
    /// Absent until the origin has said.
    pub total_bytes: Option<u64>,
    pub error: Option<String>,
    /// The HTTP status that goes with the error.
    pub error_status: Option<u16>,
    /// In a recursive job, once its walk has ended.
    #[serde(default)]
    pub total_objects: Option<u64>,
    #[serde(default)]
    pub done_objects: u64,
    /// What was left out.
    #[serde(default)]
    pub note: Option<String>,
}

pub struct Job {
    id: u64,
    pub kind: JobKind,
    pub object: String,
    pub done: AtomicU64,
    pub total: AtomicU64,
    pub total_objects: OnceLock<u64>,
    pub done_objects: AtomicU64,
    /// Links that proved to lead nowhere.
    pub absent_objects: AtomicU64,
    pub note: OnceLock<String>,
    started: AtomicBool,
    /// Its place at the front of its caller's queue, and its worker.
    turn: Mutex<Vec<OwnedSemaphorePermit>>,
    /// None for one that was cancelled.
    outcome: OnceLock<Option<Result<(), Problem>>>,
    cancel: CancellationToken,
    ended: CancellationToken,
}

impl Job {
    pub fn info(&self) -> JobInfo {
        let (state, problem) = match self.outcome.get() {
            None if !self.started.load(Relaxed) => (JobState::Queued, None),
            None => (JobState::Running, None),
            Some(None) => (JobState::Cancelled, None),
            Some(Some(Ok(()))) => (JobState::Done, None),
            Some(Some(Err(problem))) => (JobState::Failed, Some(problem)),
        };
        JobInfo {
            id: self.id,
            kind: self.kind,
            object: self.object.clone(),
            state,
            done_bytes: self.done.load(Relaxed),
            total_bytes: Some(self.total.load(Relaxed)).filter(|&total| total != UNKNOWN),
            total_objects: self.total_objects.get().copied(),
            done_objects: self.done_objects.load(Relaxed),
            note: self.note(),
            error: problem.map(|problem| problem.detail.clone()),
            error_status: problem.map(|problem| problem.status.as_u16()),
        }
    }

    fn note(&self) -> Option<String> {
        let absent = Some(self.absent_objects.load(Relaxed)).filter(|&count| count > 0);
        let absent =
            absent.map(|count| format!("the origin lacks {count} of the files that are linked"));
        self.note.get().cloned().into_iter().chain(absent).reduce(|a, b| a + "; " + &b)
    }

    /// Lets the next job begin, as this one needs the origin no more.
    pub fn end_turn(&self) {
        self.turn.lock().clear();
    }

    pub fn is_over(&self) -> bool {
        self.outcome.get().is_some()
    }

    pub async fn end(&self) {
        self.ended.cancelled().await;
    }

    /// Returns when it has stopped.
    pub async fn cancel(&self) {
        self.cancel.cancel();
        self.end().await;
    }
}

struct CallerQueue {
    length: usize,
    /// A caller has only this many jobs in line for a worker, so callers take turns.
    front: Arc<Semaphore>,
}

#[derive(Default)]
struct Registry {
    last_id: u64,
    jobs: BTreeMap<u64, Arc<Job>>,
    finished: VecDeque<u64>,
    queues: HashMap<String, CallerQueue>,
}

impl Registry {
    fn retire(&mut self, id: u64) {
        self.finished.push_back(id);
        if self.finished.len() > REMEMBERED
            && let Some(oldest) = self.finished.pop_front()
        {
            self.jobs.remove(&oldest);
        }
    }
}

pub struct Jobs {
    engine: Arc<Engine>,
    workers: Arc<Semaphore>,
    registry: Mutex<Registry>,
}

/// A place in a caller's queue, which is given back when it is dropped.
pub struct JobPermit {
    jobs: Arc<Jobs>,
    caller: String,
    front: Arc<Semaphore>,
}

impl Drop for JobPermit {
    fn drop(&mut self) {
        self.jobs.registry.lock().queues.retain(|caller, queue| {
            queue.length -= usize::from(*caller == self.caller);
            queue.length > 0
        });
    }
}

impl Jobs {
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        Arc::new(Self {
            engine: engine.clone(),
            workers: Arc::new(Semaphore::new(engine.config.prefetch_workers)),
            registry: Mutex::default(),
        })
    }

    /// All the places or none.
    pub fn tickets(
        self: &Arc<Self>,
        caller: &str,
        count: usize,
    ) -> Result<Vec<JobPermit>, Problem> {
        let limit = self.engine.config.prefetch_queue;
        let mut registry = self.registry.lock();
        let waiting = registry.queues.get(caller).map_or(0, |queue| queue.length);
        if waiting + count > limit {
            let detail = format!(
                "a caller may have {limit} jobs, and this one has {waiting} and asks for {count}; wait, or raise prefetch_queue"
            );
            return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, detail));
        }
        let new = || CallerQueue {
            length: 0,
            front: Arc::new(Semaphore::new(self.engine.config.prefetch_workers)),
        };
        let queue = registry.queues.entry(caller.to_owned()).or_insert_with(new);
        queue.length += count;
        Ok((0..count)
            .map(|_| JobPermit {
                jobs: self.clone(),
                caller: caller.to_owned(),
                front: queue.front.clone(),
            })
            .collect())
    }

    pub fn permit(self: &Arc<Self>, caller: &str) -> Result<JobPermit, Problem> {
        self.tickets(caller, 1)?
            .pop()
            .ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, "the queue is full"))
    }

    pub fn get(&self, id: u64) -> Option<Arc<Job>> {
        self.registry.lock().jobs.get(&id).cloned()
    }

    pub fn since(&self, first: u64) -> Vec<Arc<Job>> {
        self.registry.lock().jobs.range(first..).map(|(_, job)| job.clone()).collect()
    }
}

impl JobPermit {
    pub fn start<F>(
        self,
        kind: JobKind,
        object: String,
        work: impl FnOnce(Arc<Job>) -> F + Send + 'static,
    ) -> Arc<Job>
    where
        F: Future<Output = Result<(), Problem>> + Send + 'static,
    {
        let jobs = self.jobs.clone();
        let mut registry = jobs.registry.lock();
        registry.last_id += 1;
        let job = Arc::new(Job {
            id: registry.last_id,
            kind,
            object,
            done: AtomicU64::new(0),
            total: AtomicU64::new(UNKNOWN),
            total_objects: OnceLock::new(),
            done_objects: AtomicU64::new(0),
            absent_objects: AtomicU64::new(0),
            note: OnceLock::new(),
            started: AtomicBool::new(false),
            turn: Mutex::default(),
            outcome: OnceLock::new(),
            cancel: jobs.engine.stopping.child_token(),
            ended: CancellationToken::new(),
        });
        registry.jobs.insert(job.id, job.clone());
        drop(registry);
        jobs.engine.tasks.spawn(self.run(job.clone(), work));
        job
    }

    async fn run<F: Future<Output = Result<(), Problem>>>(
        self,
        job: Arc<Job>,
        work: impl FnOnce(Arc<Job>) -> F,
    ) {
        let _ended = job.ended.drop_guard_ref();
        let jobs = self.jobs.clone();
        let in_turn = async {
            for queue in [&self.front, &jobs.workers] {
                let place = queue.clone().acquire_owned().await;
                job.turn.lock().extend(place);
            }
            job.started.store(true, Relaxed);
            work(job.clone()).await
        };
        let outcome = job.cancel.run_until_cancelled(in_turn).await;
        job.end_turn();
        // Before the job shows as over, so that its caller finds the place free.
        drop(self);
        job.outcome.get_or_init(|| outcome);
        jobs.registry.lock().retire(job.id);
    }
}
