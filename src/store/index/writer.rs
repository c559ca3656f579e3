//! The one thread that changes the index. It commits in batches, and deletes the files of removed
//! versions once nobody reads them.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::batch::Batch;
use super::compactor::Compactor;
use super::state::State;
use crate::store::blocks::{Blocks, HOME};
use crate::store::object::{Collector, Garbage, Objects};
use crate::store::space::Space;

/// The most that a crash can forget. What it forgets is only fetched again.
const COMMIT_EVERY: Duration = Duration::from_millis(250);
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// One commit makes sled write several times its size, so it is kept to this part of the cache.
const BATCHES_PER_CACHE: u64 = 256;
/// Jobs taken between two commits, so that a flood of them cannot put the next one off.
const JOBS_PER_ROUND: usize = 100_000;

pub enum Job {
    Collect(Garbage),
    DeleteOrphans(Vec<Vec<u8>>),
    Commit(mpsc::Sender<io::Result<()>>),
    Stop,
}

/// Has the writer delete the files of removed versions.
pub fn collector(jobs: mpsc::Sender<Job>) -> Collector {
    Arc::new(move |garbage| {
        // If the writer has stopped, the next scan finds these files.
        let _ = jobs.send(Job::Collect(garbage));
    })
}

pub struct Writer<'a> {
    blocks: &'a Blocks,
    space: &'a Space,
    objects: &'a Objects,
    state: &'a State,
    batch: Batch<'a>,
    /// Callers who wait for the next commit.
    waiting: Vec<mpsc::Sender<io::Result<()>>>,
    stopping: bool,
}

impl<'a> Writer<'a> {
    pub fn new(
        blocks: &'a Blocks,
        space: &'a Space,
        objects: &'a Objects,
        state: &'a State,
        batch: Batch<'a>,
    ) -> Self {
        Self { blocks, space, objects, state, batch, waiting: Vec::new(), stopping: false }
    }

    pub fn run(
        mut self,
        jobs: &mpsc::Receiver<Job>,
        mut compactor: Compactor,
        reopen: impl Fn() -> io::Result<()>,
    ) {
        let mut due = Instant::now() + COMMIT_EVERY;
        let mut checked = Instant::now();
        while !self.stopping {
            if let Ok(job) = jobs.recv_timeout(due.saturating_duration_since(Instant::now())) {
                self.take(job);
            }
            if !self.stopping && self.waiting.is_empty() && Instant::now() < due {
                continue;
            }
            let outcome = self.commit_all(&mut compactor);
            if !self.stopping && self.state.is_open() && checked.elapsed() >= CHECK_EVERY {
                if outcome.is_err() {
                    let _ = reopen();
                }
                compactor.check();
                checked = Instant::now();
            }
            self.answer(jobs, &outcome);
            let pause = if self.waiting.is_empty() { COMMIT_EVERY } else { Duration::ZERO };
            due = Instant::now() + pause;
        }
        let _ = self.commit_all(&mut compactor);
    }

    /// Tells those who waited for a commit how it went.
    fn answer(&mut self, jobs: &mpsc::Receiver<Job>, outcome: &io::Result<()>) {
        let answered = std::mem::take(&mut self.waiting);
        // Committing lets go of removed versions, whose files the callers expect to be gone.
        for job in jobs.try_iter().take(JOBS_PER_ROUND) {
            self.take(job);
        }
        for done in answered {
            let copy = match outcome {
                Ok(()) => Ok(()),
                Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
            };
            let _ = done.send(copy);
        }
    }

    fn take(&mut self, job: Job) {
        match job {
            Job::Collect(Garbage { version, chunks, footprint }) => {
                for (chunk, disk) in chunks {
                    self.blocks.delete_chunk(version, chunk, disk);
                }
                self.space.release(version, &footprint);
            }
            Job::DeleteOrphans(keys) => {
                for key in keys {
                    self.batch.delete(key);
                }
            }
            Job::Commit(done) => self.waiting.push(done),
            Job::Stop => self.stopping = true,
        }
    }

    fn commit_all(&mut self, compactor: &mut Compactor) -> io::Result<()> {
        if !self.state.is_open() {
            return Err(io::Error::other("the index is not open"));
        }
        self.objects.flush_reads();
        self.batch.commit()?;
        let count = self.objects.dirty().count();
        let most =
            if count > 1 { self.blocks.disk(HOME).limits(0).size / BATCHES_PER_CACHE } else { 0 };
        for left in (0..count).rev() {
            let Some(entry) = self.objects.dirty().take_oldest() else { break };
            self.batch.add_entry(entry)?;
            if left == 0 || self.batch.is_full(most as usize) {
                self.batch.commit()?;
                compactor.check();
            }
        }
        self.batch.sync()
    }
}
