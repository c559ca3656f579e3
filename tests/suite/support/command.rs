//! Subcommands other than `serve`, run to their end.

use std::process::{Command, Stdio};

use super::Launch;

#[must_use]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Launch {
    /// Runs a subcommand on this proxy's cache and key.
    pub fn run(&self, arguments: &[&str]) -> Ran {
        let output = Command::new(env!("CARGO_BIN_EXE_rangecache"))
            .args(arguments)
            .env_clear()
            .env("RANGECACHE_CACHE_DIR", self.path("cache"))
            .env("RANGECACHE_KEY_FILE", self.path("key"))
            .stdin(Stdio::null())
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }
}

impl Ran {
    /// Returns what it printed.
    #[track_caller]
    pub fn assert_ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    /// Returns its one line of complaint.
    #[track_caller]
    pub fn assert_fails(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.out, self.err);
        assert!(self.err.starts_with("error: ") && self.err.lines().count() == 1, "{}", self.err);
        self.err
    }
}
