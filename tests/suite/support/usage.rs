//! What a proxy says of its store, and shorthands for filling it.

use serde_json::Value;

use super::{Client, File, Launch, Origin, Proxy, poll};

impl Launch {
    pub fn with_admin(self) -> Self {
        self.flags(&["--admin-listen", "127.0.0.1:0"])
    }
}

impl Proxy {
    /// A client for the admin listener, which `with_admin` turns on.
    pub fn admin(&self) -> Client {
        let mut lines = self.banner.lines();
        let rest = lines.find_map(|line| line.strip_prefix("rangecache admin on http://")).unwrap();
        Client::Tcp(rest.split(['/', ' ']).next().unwrap().parse().unwrap())
    }

    pub fn health(&self) -> Value {
        serde_json::from_slice(&self.admin().get("/healthz").assert_status(200).body).unwrap()
    }

    /// Waits until the index has been read.
    pub fn usage(&self) -> Value {
        poll("the index to load", || {
            let stats: Value = serde_json::from_slice(&self.admin().get("/v1/stats").body).unwrap();
            (stats["loading"] == false).then_some(stats)
        })
    }

    /// What a storage directory counts for blocks, the index left out.
    pub fn counted_bytes(&self, directory: usize) -> u64 {
        let usage = &self.usage()["directories"][directory];
        usage["used_bytes"].as_u64().unwrap() - usage["index_bytes"].as_u64().unwrap()
    }

    /// Puts a new file on the origin and reads it whole.
    #[track_caller]
    pub fn fetch_new(&self, origin: &Origin, path: &str, size: u64) -> File {
        let file = origin.put(path, File::new(size));
        self.get(path).assert_serves(&file);
        file
    }

    /// Asking counts as a use.
    pub fn holds(&self, path: &str) -> bool {
        self.ask(path).only_if_cached().send().status == 200
    }
}
