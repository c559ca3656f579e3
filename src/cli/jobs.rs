//! `prefetch`, `pin` and `unpin`.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use http::StatusCode;
use serde_json::json;

use super::client::{Client, Refusal};
use super::exit::Exit;
use super::output::{Output, Table, counted, progress_bar};
use super::terminal::printable;
use crate::admin::jobs::{JobList, JobQuery, PinList, PinRequest, PrefetchRequest, Unpinned};
use crate::admin::objects::Named;
use crate::config::{decode_text, parse_size, show_size};
use crate::upkeep::walk::Choice;
use crate::upkeep::{JobInfo, JobKind, JobState};

const MAX_LIST_BYTES: u64 = 64 << 20;
/// Jobs handed to the server at one time, so that a long list neither fills its queue nor is polled whole.
const WINDOW: usize = 128;
const POLL_EVERY: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct Objects {
    /// Proxy paths or origin URLs
    #[arg(value_name = "OBJECT", required_unless_present = "from")]
    objects: Vec<String>,
    /// File with one object on each line, or - for standard input; # starts a comment line
    #[arg(long, value_name = "FILE", alias = "list", alias = "from-file")]
    from: Option<PathBuf>,
}

impl Objects {
    fn read(mut self) -> Result<Vec<String>, Exit> {
        let Some(path) = self.from else { return Ok(self.objects) };
        let mut bytes = Vec::new();
        let source = if path.as_os_str() == "-" {
            Ok(Box::new(std::io::stdin()) as Box<dyn Read>)
        } else {
            std::fs::File::open(&path).map(|file| Box::new(file) as _)
        };
        let fail = |cause: String| {
            Exit::Failure(format!("cannot read the list {}: {cause}", path.display()))
        };
        source
            .and_then(|source| source.take(MAX_LIST_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| fail(error.to_string()))?;
        if bytes.len() as u64 > MAX_LIST_BYTES {
            return Err(fail("it is larger than 64 MiB; split it".into()));
        }
        let text = decode_text(&bytes).map_err(|(_, fault)| fail(fault))?;
        for (index, line) in text
            .lines()
            // Each of several files that were joined may have had a BOM.
            .map(|line| line.trim_start_matches('\u{feff}').trim())
            .enumerate()
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        {
            if line.contains('\u{fffd}') {
                return Err(fail(format!(
                    "line {} is not UTF-8; save the file as UTF-8",
                    index + 1
                )));
            }
            let unquoted = line.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
            self.objects.push(unquoted.unwrap_or(line.trim_matches('"')).to_owned());
        }
        let mut seen = HashSet::new();
        self.objects.retain(|object| seen.insert(object.clone()));
        Ok(self.objects)
    }
}

#[derive(Args)]
pub struct Fetch {
    #[command(flatten)]
    objects: Objects,
    /// All of an S3 prefix, a directory, a playlist or a Hub repository
    #[arg(long, short)]
    recursive: bool,
    /// Only files whose path or name matches; * and ? are wildcards
    #[arg(long, value_name = "PATTERN", requires = "recursive")]
    include: Vec<String>,
    /// Leave out the files and folders that match
    #[arg(long, value_name = "PATTERN", requires = "recursive")]
    exclude: Vec<String>,
    /// One rendition of a playlist: best, worst, a height such as 720p, a bandwidth or a name
    #[arg(long, requires = "recursive")]
    rendition: Option<String>,
    /// Only count the files and their size
    #[arg(long, requires = "recursive")]
    dry_run: bool,
}

#[derive(Args)]
pub struct Prefetch {
    #[command(flatten)]
    pub fetch: Fetch,
    /// Only these bytes of each object: FIRST-LAST (inclusive), FIRST- or -COUNT; 0-1MB is the first megabyte
    #[arg(long, allow_hyphen_values = true, conflicts_with = "recursive")]
    pub range: Option<String>,
}

#[derive(Args)]
pub struct Unpin {
    #[command(flatten)]
    objects: Objects,
    /// Also every pin below each object; a collection goes whole with or without this
    #[arg(long, short)]
    recursive: bool,
}

/// A range in plain bytes. One that ends at a size with a unit stops short of that byte.
pub fn in_bytes(range: &str) -> String {
    let plain = || {
        let (first, last) = range.split_once('-')?;
        let number = |text: &str, is_end: bool| match text.trim() {
            text if text.bytes().all(|byte| byte.is_ascii_digit()) => Some(text.to_owned()),
            size => Some(parse_size(size).ok()?.checked_sub(is_end.into())?.to_string()),
        };
        Some(format!("{}-{}", number(first, false)?, number(last, !first.trim().is_empty())?))
    };
    plain().unwrap_or_else(|| range.into())
}

struct Batch<'a> {
    client: &'a Client,
    kind: JobKind,
    range: Option<String>,
    recursive: Option<Choice>,
    dry_run: bool,
    waiting: VecDeque<String>,
    running: BTreeMap<u64, JobInfo>,
    ended: Vec<JobInfo>,
}

impl Batch<'_> {
    async fn request_jobs(&self, objects: Vec<String>) -> Result<JobList, Refusal> {
        let (recursive, dry_run) = (self.recursive.clone(), self.dry_run);
        match self.kind {
            JobKind::Pin => {
                self.client.post("/v1/pins", &PinRequest { objects, recursive, dry_run }).await
            }
            JobKind::Prefetch => {
                let request =
                    PrefetchRequest { objects, range: self.range.clone(), recursive, dry_run };
                self.client.post("/v1/prefetch", &request).await
            }
        }
    }

    async fn submit(&mut self) -> Result<(), Refusal> {
        // Together they share the server's syncs. If any is refused, each is asked for alone.
        let count = self.waiting.len().min(WINDOW.saturating_sub(self.running.len()));
        if count > 1
            && let Ok(list) =
                self.request_jobs(self.waiting.range(..count).cloned().collect()).await
        {
            self.waiting.drain(..count);
            self.running.extend(list.jobs.into_iter().map(|job| (job.id, job)));
        }
        while self.running.len() < WINDOW
            && let Some(object) = self.waiting.pop_front()
        {
            let accepted = self.request_jobs(vec![object.clone()]).await;
            match accepted {
                Ok(list) => self.running.extend(list.jobs.into_iter().map(|job| (job.id, job))),
                Err(Refusal { status: Some(StatusCode::TOO_MANY_REQUESTS), .. }) => {
                    self.waiting.push_front(object);
                    break;
                }
                // One bad line does not stop a list.
                Err(Refusal { status: Some(status), detail }) => {
                    let error = Some(detail);
                    let error_status = Some(status.as_u16());
                    self.ended.push(JobInfo {
                        id: 0,
                        kind: self.kind,
                        object,
                        state: JobState::Failed,
                        done_bytes: 0,
                        total_bytes: None,
                        error,
                        error_status,
                        total_objects: None,
                        done_objects: 0,
                        note: None,
                    });
                }
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(())
    }

    async fn poll(&mut self) -> Result<(), Refusal> {
        let Some(&from) = self.running.keys().next() else { return Ok(()) };
        let list: JobList = self.client.get("/v1/jobs", &JobQuery { from: Some(from) }).await?;
        let mut known: BTreeMap<_, _> = list.jobs.into_iter().map(|job| (job.id, job)).collect();
        for (id, own) in std::mem::take(&mut self.running) {
            match known.remove(&id).filter(|job| job.object == own.object) {
                Some(job) if matches!(job.state, JobState::Queued | JobState::Running) => {
                    self.running.insert(id, job);
                }
                Some(job) => self.ended.push(job),
                None => {
                    return Err(Refusal {
                        status: None,
                        detail: "the server no longer knows the job; it may have restarted".into(),
                    });
                }
            }
        }
        Ok(())
    }

    async fn run(&mut self, output: Output) -> Result<(), Refusal> {
        let bar = progress_bar(
            "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta} {msg}",
            output,
        );
        let count = self.waiting.len();
        while !(self.waiting.is_empty() && self.running.is_empty()) {
            self.submit().await?;
            tokio::time::sleep(POLL_EVERY).await;
            self.poll().await?;
            let all = || self.running.values().chain(&self.ended);
            bar.set_length(all().filter_map(|job| job.total_bytes).sum());
            bar.set_position(all().map(|job| job.done_bytes).sum());
            let (done, total) = match self.recursive {
                Some(_) => (
                    all().map(|job| job.done_objects).sum(),
                    all().filter_map(|job| job.total_objects).sum(),
                ),
                None => (self.ended.len() as u64, count as u64),
            };
            bar.set_message(if total > 1 {
                format!("{done}/{total} files")
            } else {
                String::new()
            });
        }
        bar.finish_and_clear();
        Ok(())
    }
}

pub async fn fetch(
    client: &Client,
    kind: JobKind,
    Fetch { objects, recursive, include, exclude, rendition, dry_run }: Fetch,
    range: Option<String>,
    output: Output,
) -> Result<(), Exit> {
    let range = range.as_deref().map(in_bytes);
    if let Some(Err(problem)) = range.as_deref().map(crate::admin::jobs::parse_range) {
        return Err(Exit::Usage(problem.detail));
    }
    let mut batch = Batch {
        client,
        kind,
        range,
        recursive: recursive.then_some(Choice { include, exclude, rendition }),
        dry_run,
        waiting: objects.read()?.into(),
        running: BTreeMap::new(),
        ended: Vec::new(),
    };
    tokio::select! {
        finished = batch.run(output) => finished?,
        _ = tokio::signal::ctrl_c() => {
            if kind == JobKind::Pin && !dry_run {
                return Err(Exit::Failure("interrupted; accepted pins go on in the server until they are unpinned".into()));
            }
            for id in batch.running.keys() {
                client.delete::<JobInfo>(&format!("/v1/jobs/{id}"), &()).await?;
            }
            return Err(Exit::Failure("interrupted; what was fetched stays cached".into()));
        }
    }
    let list = JobList { jobs: batch.ended };
    output.show(&list, |list| render_jobs(&list.jobs, kind, dry_run));
    outcome(&list.jobs)
}

fn cause(job: &JobInfo) -> String {
    job.error.clone().unwrap_or("it was cancelled".into())
}

fn render_jobs(jobs: &[JobInfo], kind: JobKind, is_dry_run: bool) -> String {
    let done = match (kind, is_dry_run) {
        (JobKind::Pin, false) => "pinned",
        (JobKind::Pin, true) => "would pin",
        (JobKind::Prefetch, false) => "fetched",
        (JobKind::Prefetch, true) => "would fetch",
    };
    let mut table = Table::new(&["", ">", "", ""]);
    for job in jobs {
        if job.state == JobState::Done {
            let bytes = job.total_bytes.filter(|_| is_dry_run).unwrap_or(job.done_bytes);
            let count = job.total_objects.map(|count| counted(count, "file"));
            let remarks: Vec<_> = count.into_iter().chain(job.note.clone()).collect();
            table.row([done.into(), show_size(bytes), job.object.clone(), remarks.join("; ")]);
        } else if jobs.len() > 1 {
            table.row(["failed".into(), String::new(), job.object.clone(), cause(job)]);
        }
    }
    table.render()
}

fn outcome(jobs: &[JobInfo]) -> Result<(), Exit> {
    let failed: Vec<_> = jobs.iter().filter(|job| job.state != JobState::Done).collect();
    match failed[..] {
        [] => Ok(()),
        [job] if jobs.len() == 1 && job.error_status == Some(400) => Err(Exit::Usage(cause(job))),
        [job] => {
            let (name, cause) = (format!("{}: ", job.object), cause(job));
            Err(Exit::Failure(if cause.starts_with(&name) { cause } else { name + &cause }))
        }
        _ => Err(Exit::Failure(format!("{} of {} objects failed", failed.len(), jobs.len()))),
    }
}

/// The object itself if it is pinned or nothing is, and the pins below it.
async fn with_pins_below(client: &Client, object: String) -> Result<Vec<String>, Refusal> {
    let below: PinList = client.get("/v1/pins", &[("below", &object)]).await?;
    let names: Vec<_> = below.pins.into_iter().map(|pin| pin.object).collect();
    Ok(if names.is_empty() { vec![object] } else { names })
}

pub async fn unpin(client: &Client, unpin: Unpin, output: Output) -> Result<(), Exit> {
    let (mut objects, mut unpinned, mut refusals) = (Vec::new(), Vec::new(), Vec::new());
    for object in unpin.objects.read()? {
        objects.extend(if unpin.recursive {
            with_pins_below(client, object).await?
        } else {
            vec![object]
        });
    }
    for object in objects {
        match client.delete::<Unpinned>("/v1/pins", &Named { object }).await {
            Ok(done) => unpinned.push(done.object),
            Err(refusal) => refusals.push(refusal),
        }
    }
    output.show(&json!({"unpinned": unpinned}), |_| {
        unpinned.iter().map(|object| format!("unpinned  {}\n", printable(object))).collect()
    });
    let Some(first) = refusals.first() else { return Ok(()) };
    let detail = match refusals.len() - 1 {
        0 => first.detail.clone(),
        others => format!("{}, and {others} more failed", first.detail),
    };
    Err(Refusal { status: first.status, detail }.into())
}
