//! Shorthands for write-back.

use serde_json::Value;

use super::origin::Request;
use super::{Client, File, Gate, Origin, Proxy, Response, poll, setup_admin};

/// An origin that stores writes, behind a proxy that writes back and soon tries again.
pub fn setup_write_back(flags: &[&str]) -> (Origin, Proxy) {
    let eager = ["--upload-backoff-min", "50ms", "--upload-backoff-max", "100ms"];
    let backoff = if flags.contains(&eager[0]) { &[][..] } else { &eager };
    let (origin, proxy) = setup_admin(&[&["--write-back"], backoff, flags].concat());
    origin.store_writes();
    (origin, proxy)
}

impl Client {
    /// A PUT of new content that must be accepted.
    #[track_caller]
    pub fn write_new(&self, path: &str, size: u64) -> File {
        let file = File::new(size);
        self.request("PUT", path).body(&file.all()).send().assert_status(202);
        file
    }

    #[track_caller]
    pub fn patch(&self, path: &str, start: u64, bytes: &[u8]) -> Response {
        let range = format!("bytes {start}-{}/*", start + bytes.len() as u64 - 1);
        self.request("PATCH", path).header("Content-Range", &range).body(bytes).send()
    }

    /// A PATCH of `file` that must be accepted. Returns what that makes of it.
    #[track_caller]
    pub fn write_into(&self, path: &str, file: &File, start: u64, size: u64) -> File {
        let bytes = File::new(size).all();
        self.patch(path, start, &bytes).assert_status(202);
        file.patched(start, &bytes)
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Response {
        self.request("DELETE", path).send()
    }
}

impl Proxy {
    pub fn uploads(&self) -> Vec<Value> {
        let list = self.api("GET", "/v1/uploads").send().assert_status(200).to_json();
        list["uploads"].as_array().unwrap().clone()
    }

    /// Waits until all is delivered but for parked uploads, and returns their reasons.
    #[track_caller]
    pub fn parked(&self) -> Vec<String> {
        let reason = |upload: &Value| {
            (upload["state"] == "parked").then(|| upload["reason"].as_str().unwrap().to_owned())
        };
        poll("the uploads to end", || self.uploads().iter().map(reason).collect())
    }

    #[track_caller]
    pub fn await_delivery(&self) {
        assert_eq!(self.parked(), [""; 0]);
    }

    #[track_caller]
    pub fn await_parking(&self, reason: &str) {
        let parked = self.parked();
        assert!(matches!(&parked[..], [one] if one.contains(reason)), "{parked:?}");
    }
}

impl Origin {
    #[track_caller]
    pub fn assert_has(&self, path: &str, file: &File) {
        let held = self.file(path).unwrap_or_else(|| panic!("the origin has no {path}"));
        assert_eq!(held.size, file.size, "length of {path}");
        file.assert_holds(0, &held.all());
    }

    pub fn requests_by(&self, method: &str) -> Vec<Request> {
        self.requests().into_iter().filter(|request| request.method == method).collect()
    }

    /// Answers this method with `status` until the scripts are cleared.
    pub fn refuse(&self, method: &'static str, path: &str, status: u16) {
        self.script(path, move |request, reply| {
            if request.method == method {
                reply.empty(status);
            }
        });
    }

    /// Stores each PUT, and holds its answer.
    pub fn hold_puts(&self, path: &str) -> Gate {
        let gate = Gate::default();
        let held = gate.clone();
        self.script(path, move |request, reply| {
            if request.method == "PUT" {
                reply.hold_head(&held);
            }
        });
        gate
    }
}
