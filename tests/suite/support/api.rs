//! The admin API and the subcommands, as JSON.

use serde_json::Value;

use super::client::Call;
use super::{Launch, Origin, Proxy, Response, poll};

/// Like [`setup_sparse`](super::setup_sparse), with the admin listener on.
pub fn setup_admin(flags: &[&str]) -> (Origin, Proxy) {
    let origin = Origin::start();
    let launch = Launch::before(&origin).with_admin().flags(&["--fill-below", "0"]);
    let token = launch.path("token");
    (origin, launch.flags(&["--admin-token-file", &token]).flags(flags).start())
}

impl Response {
    #[track_caller]
    pub fn to_json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

impl Proxy {
    /// Runs a subcommand that must succeed, and returns what it printed.
    #[track_caller]
    pub fn cli(&self, arguments: &[&str]) -> String {
        self.launch.run(arguments).assert_ok()
    }

    #[track_caller]
    pub fn cli_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.cli(&[arguments, &["--json"]].concat())).unwrap()
    }

    /// Pins a collection, and then evicts whatever the pin does not hold. Returns what `pin` printed.
    #[track_caller]
    pub fn pin_all(&self, arguments: &[&str]) -> String {
        let printed = self.cli(&[&["pin", "--recursive"], arguments].concat());
        self.cli(&["purge", "--to", "0"]);
        printed
    }

    /// The names that `ls` lists with these arguments.
    #[track_caller]
    pub fn listed(&self, arguments: &[&str]) -> Vec<String> {
        let listing = self.cli_json(&[&["ls"], arguments].concat());
        let objects = listing["objects"].as_array().unwrap().iter();
        objects.map(|object| object["object"].as_str().unwrap().into()).collect()
    }

    pub fn token(&self) -> String {
        std::fs::read_to_string(self.launch.path("token")).unwrap().trim().into()
    }

    /// A request to the admin listener, with the token.
    pub fn api(&self, method: &str, target: &str) -> Call {
        let bearer = format!("Bearer {}", self.token());
        self.admin().request(method, target).header("Authorization", &bearer)
    }

    #[track_caller]
    pub fn api_post(&self, target: &str, body: Value) -> Response {
        let call = self.api("POST", target).header("Content-Type", "application/json");
        call.body(body.to_string().as_bytes()).send()
    }

    /// Posts one object to `/v1/prefetch` or `/v1/pins`, and returns the path of its job.
    #[track_caller]
    pub fn start_job(&self, target: &str, object: &str) -> String {
        let answer = self.api_post(target, serde_json::json!({"objects": [object]}));
        format!("/v1/jobs/{}", answer.assert_status(202).to_json()["jobs"][0]["id"])
    }

    #[track_caller]
    pub fn wait_for_job(&self, job: &str, condition: impl Fn(&Value) -> bool) -> Value {
        poll(job, || Some(self.api("GET", job).send().to_json()).filter(&condition))
    }

    /// The sample of `/metrics` with exactly this name and these labels.
    #[track_caller]
    pub fn sample(&self, series: &str) -> f64 {
        let page = String::from_utf8(self.admin().get("/metrics").body).unwrap();
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in\n{page}")).parse().unwrap()
    }

    /// Damages the second block of each chunk file.
    pub fn rot_a_block(&self) {
        for path in self.chunk_files() {
            let file = std::fs::File::options().write(true).open(path).unwrap();
            std::os::unix::fs::FileExt::write_all_at(&file, &[0; 32], super::SLOT + 50).unwrap();
        }
    }
}
