//! Everything at once, at random, against a plain model: the versions that each path has had.
//!
//! Readers ask for ranges and hang up while the origin misbehaves, objects change, the cache
//! overflows and the proxy is restarted. Whatever happens, every byte of a response must belong
//! to the version that its ETag names, and a response that ends as whole must be whole.
//!
//! A seed fixes the settings and each thread's choices, though not how the threads interleave.
//! `MODEL_SEEDS=100..200 cargo test cache::model` tries others.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use fastrand::Rng;

use crate::support::*;

const PATHS: [&str; 4] = ["/a", "/b", "/c", "/d"];
const LARGEST: u64 = 3 * MIB;
const READERS: u64 = 4;
const READS_EACH: u64 = 40;

#[test]
fn every_byte_of_a_response_belongs_to_one_version() {
    let seeds = std::env::var("MODEL_SEEDS").unwrap_or_else(|_| "0..6".to_owned());
    let (first, end) = seeds.split_once("..").expect("MODEL_SEEDS is FIRST..END");
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        run(seed);
    }
}

fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let settings = [
        ["--max-size", pick(&mut rng, &["4MiB", "6MiB", "1GiB"])],
        ["--fill-below", pick(&mut rng, &["0", "256KiB", "8MiB"])],
        ["--read-ahead", pick(&mut rng, &["64KiB", "1MiB", "16MiB"])],
    ];
    println!("seed {seed}: {settings:?}");

    let model = Model { origin: Origin::start(), versions: Mutex::default() };
    for path in PATHS {
        model.publish(path, &mut rng);
        misbehave(&model.origin, path, rng.u64(..));
    }
    // A socket keeps its address across restarts, so readers need not know about them.
    let mut proxy = Launch::before(&model.origin).socket_only().flags(&settings.concat()).start();
    let client = Client::clone(&proxy);
    let (begun, whole) = (AtomicU64::new(0), AtomicU64::new(0));

    thread::scope(|scope| {
        let readers = [(); READERS as usize].map(|()| {
            let mut rng = rng.fork();
            let (model, client, begun, whole) = (&model, &client, &begun, &whole);
            scope.spawn(move || {
                for _ in 0..READS_EACH {
                    begun.fetch_add(1, Ordering::SeqCst);
                    whole.fetch_add(model.read(client, &mut rng).into(), Ordering::SeqCst);
                }
            })
        });
        for due in (10..READERS * READS_EACH).step_by(12) {
            eventually("readers to make progress", || {
                begun.load(Ordering::SeqCst) >= due || readers.iter().all(|r| r.is_finished())
            });
            match rng.u8(..8) {
                0 => proxy.restart(),
                1 => {
                    proxy.kill();
                    proxy.start_again();
                }
                _ => model.publish(pick(&mut rng, &PATHS), &mut rng),
            }
        }
    });
    let whole = whole.into_inner();
    assert!(whole >= READERS * READS_EACH / 3, "only {whole} reads were served whole");

    // With the origin well again, nothing left behind may keep the newest version from a client.
    model.origin.clear_scripts();
    proxy.restart();
    for path in PATHS {
        let newest = model.versions_of(path).pop().unwrap();
        proxy.ask(path).header("Cache-Control", "no-cache").send().assert_serves(&newest);
    }
}

struct Model {
    origin: Origin,
    versions: Mutex<Vec<(&'static str, File)>>,
}

impl Model {
    fn publish(&self, path: &'static str, rng: &mut Rng) {
        // Only the validator tells versions of one length apart, so make those common.
        let same = self.versions_of(path).last().map_or(MIB, |file| file.size);
        let sizes = [same, same, rng.u64(1..5000), rng.u64(1..40) * BLOCK, rng.u64(1..LARGEST)];
        let lifetime = pick(rng, &["max-age=3600", "max-age=3600", "max-age=0"]);
        let mut file = File::new(pick(rng, &sizes)).with("Cache-Control", lifetime);
        if rng.u8(..8) == 0 {
            file = file.ignoring_ranges();
        }
        self.versions.lock().unwrap().push((path, file.clone()));
        self.origin.put(path, file);
    }

    fn versions_of(&self, path: &str) -> Vec<File> {
        let versions = self.versions.lock().unwrap();
        versions.iter().filter(|(of, _)| *of == path).map(|(_, file)| file.clone()).collect()
    }

    /// Makes one random request and checks the answer. Returns whether content arrived whole.
    fn read(&self, client: &Client, rng: &mut Rng) -> bool {
        let path = pick(rng, &PATHS);
        let wanted = Wanted::random(rng, self.versions_of(path).last().unwrap().size);
        let patience = if rng.u8(..6) == 0 { rng.u64(..200_000) } else { u64::MAX };
        let call = match wanted {
            Wanted::All => client.ask(path),
            Wanted::Between(start, end) => client.ask(path).span(start..end),
            Wanted::From(start) => client.ask(path).range(&format!("{start}-")),
            Wanted::Last(count) => client.ask(path).range(&format!("-{count}")),
        };
        let response = poll("an answer", || call.clone().try_begin()).leave_after(patience);

        let context = format!("{path} {wanted:?}: {}", response.summary());
        let versions = self.versions_of(path);
        match response.status {
            200 | 206 => {}
            416 => {
                let too_short = |file: &File| wanted.span(file.size).is_empty();
                assert!(versions.iter().any(too_short), "{context}");
                return false;
            }
            502 | 503 => return false,
            _ => panic!("{context}"),
        }
        let named = versions.iter().find(|file| response.header("ETag") == Some(file.etag()));
        let file = named.expect(&context);
        let mut span = 0..file.size;
        if response.status == 206 {
            span = wanted.span(file.size);
            let label = format!("bytes {}-{}/{}", span.start, span.end - 1, file.size);
            assert_eq!(response.header("Content-Range"), Some(label.as_str()), "{context}");
        } else {
            // A range may go unheeded only while the length of the object is unknown.
            let unknown_length = response.header("Content-Length").is_none();
            assert!(matches!(wanted, Wanted::All) || unknown_length, "{context}");
        }
        file.assert_holds(span.start, &response.body);
        if response.whole {
            assert_eq!(response.body.len() as u64, span.end - span.start, "{context}");
        }
        response.whole
    }
}

#[derive(Clone, Copy, Debug)]
enum Wanted {
    All,
    Between(u64, u64),
    From(u64),
    Last(u64),
}

impl Wanted {
    fn random(rng: &mut Rng, size: u64) -> Self {
        let anywhere = rng.u64(..=size);
        let edge = anywhere / BLOCK * BLOCK;
        let start = pick(rng, &[anywhere, anywhere, edge, edge.saturating_sub(1)]);
        let longest = pick(rng, &[100, 3 * BLOCK, MIB]);
        let count = rng.u64(1..longest);
        match rng.u8(..8) {
            0 => Self::All,
            1 => Self::From(start),
            2 => Self::Last(count),
            _ => Self::Between(start, start + count),
        }
    }

    fn span(self, size: u64) -> Range<u64> {
        match self {
            Self::All => 0..size,
            Self::Between(start, end) => start..end.min(size),
            Self::From(start) => start..size,
            Self::Last(count) => size.saturating_sub(count)..size,
        }
    }
}

/// Spoils about one reply in three.
fn misbehave(origin: &Origin, path: &str, seed: u64) {
    origin.script(path, move |request, reply| {
        let mut rng = Rng::with_seed(seed ^ request.call as u64);
        let Range { start, end } = reply.span;
        match rng.u8(..20) {
            0 => reply.hang_up(),
            1 => reply.empty(503),
            2 | 3 => reply.cut_after(rng.u64(..=end - start)),
            4 if reply.status == 206 => reply.partial(start..rng.u64(start + 1..=end)),
            5 if reply.status == 206 => reply.partial(rng.u64(..=start)..end),
            6 if reply.status == 206 || request.header("Range").is_none() => reply.chunked(),
            _ => {}
        }
    });
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
