//! Files of any size that take no memory.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, UNIX_EPOCH};

use super::wire::Headers;

/// Each page of a file is a window on shared noise, placed by a hash of the file and the page
/// number. Making content is then a copy, which is fast even without optimisation.
const PAGE: u64 = 4096;
const WINDOW_BITS: u32 = 20;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; (1 << WINDOW_BITS) + PAGE as usize];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

/// One version of a resource. Every new `File` has content and validators of its own, so putting
/// one at a used path is a change of version.
#[derive(Clone, Debug)]
pub struct File {
    id: u64,
    pub size: u64,
    pub headers: Headers,
    pub(super) honours_ranges: bool,
    written: Option<Written>,
}

/// Content that was given rather than made up.
#[derive(Clone)]
struct Written(Arc<[u8]>);

impl std::fmt::Debug for Written {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl File {
    /// Fresh for an hour, with a strong ETag and a Last-Modified old enough to be strong too.
    pub fn new(size: u64) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let modified = UNIX_EPOCH + Duration::from_secs(1_600_000_000 + 60 * id);
        Self { id, size, headers: Headers::default(), honours_ranges: true, written: None }
            .with("ETag", &format!("\"v{id}\""))
            .with("Last-Modified", &httpdate::fmt_http_date(modified))
            .with("Cache-Control", "max-age=3600")
            .with("Content-Type", "video/mp4")
            .with("Accept-Ranges", "bytes")
    }

    pub fn holding(bytes: &[u8]) -> Self {
        Self { written: Some(Written(bytes.into())), ..Self::new(bytes.len() as u64) }
    }

    /// A new version, with `bytes` written over this one's from `start` on.
    pub fn patched(&self, start: u64, bytes: &[u8]) -> Self {
        let rest = self.size.min(start + bytes.len() as u64)..self.size;
        Self::holding(&[&self.bytes(0..start), bytes, &self.bytes(rest)].concat())
    }

    pub fn all(&self) -> Vec<u8> {
        self.bytes(0..self.size)
    }

    pub fn with(mut self, header: &str, value: &str) -> Self {
        self.headers.set(header, value);
        self
    }

    pub fn without(mut self, header: &str) -> Self {
        self.headers.remove(header);
        self
    }

    pub fn without_validators(self) -> Self {
        self.without("ETag").without("Last-Modified")
    }

    /// Answers every request with the whole body.
    pub fn ignoring_ranges(mut self) -> Self {
        self.honours_ranges = false;
        self.without("Accept-Ranges")
    }

    pub fn etag(&self) -> &str {
        self.headers.get("ETag").unwrap()
    }

    pub fn last_modified(&self) -> &str {
        self.headers.get("Last-Modified").unwrap()
    }

    pub fn bytes(&self, span: Range<u64>) -> Vec<u8> {
        if let Some(Written(bytes)) = &self.written {
            return bytes[span.start as usize..span.end as usize].to_vec();
        }
        let mut bytes = Vec::with_capacity((span.end - span.start) as usize);
        let mut at = span.start;
        while at < span.end {
            let count = (PAGE - at % PAGE).min(span.end - at);
            let window = fastrand::Rng::with_seed((self.id << 40) ^ (at / PAGE)).u64(..);
            let from = (window >> (64 - WINDOW_BITS)) + at % PAGE;
            bytes.extend_from_slice(&NOISE[from as usize..][..count as usize]);
            at += count;
        }
        bytes
    }

    /// Checks that `bytes` are this file's from `start` on, without printing megabytes if not.
    #[track_caller]
    pub fn assert_holds(&self, start: u64, bytes: &[u8]) {
        let end = start + bytes.len() as u64;
        assert!(end <= self.size, "bytes up to {end} of a file of {}", self.size);
        let expected = self.bytes(start..end);
        if bytes != expected {
            let index = bytes.iter().zip(&expected).position(|(a, b)| a != b).unwrap();
            panic!("wrong byte at {} in {start}..{end} of {self:?}", start + index as u64);
        }
    }
}
