//! The real binary, run in a directory and an environment of its own.

use std::fs;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Client, Origin, poll};

/// How to start a proxy. Clones share their directory, and with it the cache and the key.
#[derive(Clone)]
#[must_use]
pub struct Launch {
    home: Arc<TempDir>,
    defaults: Vec<(&'static str, String)>,
    flags: Vec<String>,
    env: Vec<(String, String)>,
}

impl Launch {
    /// With no origin yet.
    pub fn bare() -> Self {
        let home = Arc::new(TempDir::new().unwrap());
        let mut launch = Self { home, defaults: Vec::new(), flags: Vec::new(), env: Vec::new() };
        launch.defaults = vec![
            ("--listen", "127.0.0.1:0".to_owned()),
            ("--admin-listen", "off".to_owned()),
            ("--cache-dir", launch.path("cache")),
            ("--key-file", launch.path("key")),
            ("--min-free", "0".to_owned()),
        ];
        launch
    }

    pub fn before(origin: &Origin) -> Self {
        Self::bare().origin(&origin.url(""))
    }

    pub fn origin(self, value: &str) -> Self {
        self.flags(&["--origin", value])
    }

    /// Adds flags. One that the harness passes by default takes that one's place.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.defaults.retain(|(flag, _)| !flags.contains(flag));
        self.flags.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn config(self, yaml: &str) -> Self {
        let path = self.path("config.yaml");
        fs::write(&path, yaml).unwrap();
        self.flags(&["--config", &path])
    }

    /// Listens on the Unix socket `path("data.sock")` in place of TCP.
    pub fn socket_only(mut self) -> Self {
        self.defaults.retain(|(flag, _)| *flag != "--listen");
        let path = self.path("data.sock");
        self.flags(&["--socket", &path])
    }

    /// A path in the proxy's directory, where `cache` and `key` are.
    pub fn path(&self, name: &str) -> String {
        self.home.path().join(name).to_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn start(&self) -> Proxy {
        self.start_with(|| {})
    }

    /// Runs `meanwhile` once the process exists, before waiting for it to listen.
    #[track_caller]
    pub fn start_with(&self, meanwhile: impl FnOnce()) -> Proxy {
        let mut process = self.spawn();
        meanwhile();
        let banner = poll("the proxy to listen", || {
            assert_eq!(process.child.try_wait().unwrap(), None, "the proxy exited");
            let banner = fs::read_to_string(&process.stdout).unwrap();
            (banner.contains("Try: ") && banner.ends_with('\n')).then_some(banner)
        });
        let address = banner.lines().find_map(|line| line.strip_prefix("rangecache listening on "));
        let client = match address.unwrap().split_once(':').unwrap() {
            ("unix", path) => Client::Unix(path.into()),
            (_, rest) => Client::Tcp(rest.trim_matches('/').parse().unwrap()),
        };
        Proxy { process, client, banner, launch: self.clone() }
    }

    /// Expects start-up to fail with this exit code and a single line, and returns the line.
    #[track_caller]
    pub fn assert_refused(&self, code: i32) -> String {
        let mut process = self.spawn();
        let status = process.wait();
        let message = process.log();
        assert_eq!(status.code(), Some(code), "{message}");
        assert!(message.starts_with("error: ") && message.lines().count() == 1, "{message}");
        message
    }

    fn spawn(&self) -> Process {
        static RUNS: AtomicU64 = AtomicU64::new(0);
        let run = RUNS.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] = ["out", "err"].map(|kind| self.path(&format!("{run}.{kind}")));
        let program = std::env::var_os("RANGECACHE_BIN");
        let child = Command::new(program.unwrap_or(env!("CARGO_BIN_EXE_rangecache").into()))
            .arg("serve")
            .args(self.defaults.iter().flat_map(|(flag, value)| [*flag, value.as_str()]))
            .args(&self.flags)
            .env_clear()
            .env("HOME", self.home.path())
            .envs(self.env.iter().cloned())
            .stdin(Stdio::null())
            .stdout(fs::File::create(&stdout).unwrap())
            .stderr(fs::File::create(&stderr).unwrap())
            .spawn()
            .unwrap();
        Process { child, stdout, stderr }
    }
}

/// A running proxy. It derefs to a [`Client`] for its first listener, and is killed when dropped.
pub struct Proxy {
    process: Process,
    client: Client,
    /// What start-up printed on stdout.
    pub banner: String,
    pub launch: Launch,
}

impl Proxy {
    pub fn signal(&mut self, signal: Signal) {
        // Once the child has been reaped, its id may be another process's.
        assert_eq!(self.process.child.try_wait().unwrap(), None, "the proxy had exited");
        kill_process(Pid::from_child(&self.process.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process.wait()
    }

    /// Sends SIGTERM and expects a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        assert!(status.success(), "{status} after SIGTERM");
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    /// Starts on the same cache after `stop` or `kill`. The TCP port is a new one.
    #[track_caller]
    pub fn start_again(&mut self) {
        *self = self.launch.start();
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.start_again();
    }

    /// What this run has written to stderr. It is complete after `stop`.
    pub fn log(&self) -> String {
        self.process.log()
    }

    pub fn chunk_files(&self) -> Vec<PathBuf> {
        files_under(self.launch.path("cache/chunks"))
    }

    /// The space that chunk files really take, holes left out.
    pub fn chunk_bytes(&self) -> u64 {
        let files = self.chunk_files();
        files.iter().filter_map(|path| path.metadata().ok()).map(|file| file.blocks() * 512).sum()
    }
}

impl Deref for Proxy {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

struct Process {
    child: Child,
    stdout: String,
    stderr: String,
}

impl Process {
    #[track_caller]
    fn wait(&mut self) -> ExitStatus {
        poll("the proxy to exit", || self.child.try_wait().unwrap())
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap_or_default()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("---- the proxy's log ----\n{log}");
        } else {
            // A task that panics may look to a client like no more than an aborted transfer.
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
        }
    }
}

/// Every regular file below `directory`, which may be changing meanwhile.
pub fn files_under(directory: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let path = entry.path();
        if path.is_dir() {
            files.extend(files_under(path));
        } else if path.is_file() {
            files.push(path);
        }
    }
    files
}
