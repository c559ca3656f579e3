//! A directory that an earlier release wrote opens whole, and a later release's is left alone.
//!
//! `REGENERATE=1 cargo test --test suite formats` makes the newest fixture anew. Once a format has been
//! released, its fixture must stay as it is.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::support::*;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");
const FORMAT_2: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-2");

/// `contents.json`.
#[derive(Serialize, Deserialize)]
struct Contents {
    origin: String,
    reads: Vec<Read>,
}

#[derive(Serialize, Deserialize)]
struct Read {
    path: String,
    language: String,
    span: Option<Range<u64>>,
    sha256: String,
}

impl Read {
    fn send(&self, proxy: &Proxy) -> Response {
        let call = proxy.ask(&self.path).header("Accept-Language", &self.language);
        self.span.iter().cloned().fold(call, |call, span| call.span(span)).send()
    }
}

fn store_objects(origin: &Origin, proxy: &Proxy) -> Vec<Read> {
    let varying = |size| File::new(size).with("Vary", "Accept-Language");
    let sparse = File::new(GIB);
    let objects = [
        ("/empty", "en", File::new(0), None),
        ("/inline", "en", File::new(1000), None),
        ("/pinned", "en", File::new(BLOCK + 100), None),
        ("/whole", "en", File::new(2 * BLOCK + 100), None),
        ("/variants", "en", varying(5000), None),
        ("/variants", "de", varying(6000), None),
        ("/partial", "en", sparse.clone(), Some(BLOCK..2 * BLOCK)),
        // The start of the second chunk.
        ("/partial", "en", sparse, Some(256 * BLOCK..257 * BLOCK)),
    ];
    let store = |(path, language, file, span): (&str, &str, File, _)| {
        let file = origin.put(path, file);
        let read = Read { path: path.into(), language: language.into(), span, sha256: "".into() };
        let sha256 = hex::encode(Sha256::digest(&read.send(proxy).assert_serves(&file).body));
        Read { sha256, ..read }
    };
    objects.map(store).into()
}

fn regenerate() {
    let flags = ["--max-size", "64MiB", "--fill-below", "0", "--write-back"];
    let (mut origin, mut proxy) = setup_with(&flags);
    let mut contents = Contents { origin: origin.url(""), reads: store_objects(&origin, &proxy) };
    proxy.cli(&["pin", "/pinned"]);
    origin.stop();
    let unsent = proxy.write_new("/unsent", BLOCK + 100);
    let unsent = proxy.write_into("/unsent", &unsent, 10, 20);
    let sha256 = hex::encode(Sha256::digest(unsent.all()));
    contents.reads.push(Read { path: "/unsent".into(), language: "en".into(), span: None, sha256 });
    proxy.stop();

    let (cache, fixture) = (proxy.launch.path("cache"), Path::new(FORMAT_2));
    let _ = fs::remove_dir_all(fixture);
    copy_tree(cache.as_ref(), &fixture.join("cache"));
    for name in ["cache/manifest.json", "cache/manifest.copy.json"] {
        let text = fs::read_to_string(fixture.join(name)).unwrap();
        let text = text.replace(&cache, "/var/cache/rangecache");
        let mut manifest: serde_json::Value = serde_json::from_str(&text).unwrap();
        manifest.as_object_mut().unwrap().remove("crc32");
        manifest.sort_all_objects();
        manifest["crc32"] = crc32fast::hash(manifest.to_string().as_bytes()).into();
        fs::write(fixture.join(name), format!("{manifest:#}")).unwrap();
    }
    fs::copy(proxy.launch.path("key"), fixture.join("key")).unwrap();
    let json = serde_json::to_string_pretty(&contents).unwrap();
    fs::write(fixture.join("contents.json"), json + "\n").unwrap();
}

fn copy_tree(from: &Path, to: &Path) {
    for file in files_under(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, &target).unwrap();
        fs::set_permissions(target, fs::Permissions::from_mode(0o600)).unwrap();
    }
}

fn launch_on(fixture: &str) -> Launch {
    let launch = Launch::bare().with_admin();
    copy_tree(fixture.as_ref(), launch.path("").as_ref());
    let origin = contents_of(&launch).origin;
    launch.origin(&origin).flags(&["--offline", "--log-level", "debug"])
}

fn contents_of(launch: &Launch) -> Contents {
    serde_json::from_slice(&fs::read(launch.path("contents.json")).unwrap()).unwrap()
}

#[test]
fn format_1_opens_whole_and_is_rewritten_once() {
    let mut proxy = launch_on(FORMAT_1).start();
    assert_whole(&proxy);
    eventually("the rewrite", || proxy.log().contains("rewrote the index"));
    proxy.kill();
    assert!(
        fs::read_to_string(proxy.launch.path("cache/manifest.json"))
            .unwrap()
            .contains("\"format\": 2")
    );
    proxy.start_again();
    assert_whole(&proxy);
    proxy.stop();
    assert!(!proxy.log().contains("rewrote the index"));
}

#[test]
fn a_crash_at_any_step_of_the_migration_loses_nothing() {
    let mut migrated = launch_on(FORMAT_1).start();
    eventually("the rewrite", || migrated.log().contains("rewrote the index"));
    migrated.stop();
    let (old, new) =
        (Path::new(FORMAT_1).join("cache"), Path::new(&migrated.launch.path("cache")).to_owned());
    let (old_index, new_index) = (old.join("index"), new.join("index"));
    // In order: between the two manifests, during the copy, and after each of the two renames.
    let steps = [
        vec![("index", &old_index)],
        vec![("index", &old_index), ("index.new", &new_index)],
        vec![("index.old", &old_index), ("index.new", &new_index)],
        vec![("index.old", &old_index), ("index", &new_index)],
    ];
    for indexes in steps {
        let launch = launch_on(FORMAT_1);
        fs::copy(new.join("manifest.json"), launch.path("cache/manifest.json")).unwrap();
        fs::remove_dir_all(launch.path("cache/index")).unwrap();
        for (name, from) in indexes {
            copy_tree(from, launch.path(&format!("cache/{name}")).as_ref());
        }
        assert_whole(&launch.start());
    }
}

#[test]
fn format_2_opens_whole() {
    if std::env::var_os("REGENERATE").is_some() {
        regenerate();
    }
    assert_whole(&launch_on(FORMAT_2).start());
}

fn assert_whole(proxy: &Proxy) {
    let contents = contents_of(&proxy.launch);
    for read in contents.reads {
        let response = read.send(proxy);
        response.assert_status(if read.span.is_some() { 206 } else { 200 });
        assert_eq!(hex::encode(Sha256::digest(&response.body)), read.sha256, "{}", read.path);
    }
    assert_eq!(proxy.listed(&["--pinned"]), ["/pinned"]);
    assert_eq!(proxy.usage()["pins"], 1);
    assert_eq!(proxy.cli_json(&["uploads", "list"])["uploads"][0]["object"], "/unsent");
    assert_eq!(proxy.health()["status"], "ok");
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let (origin, mut proxy) = setup();
    proxy.fetch_new(&origin, "/film", 4 * BLOCK);
    proxy.stop();
    let manifest = proxy.launch.path("cache/manifest.json");
    fs::write(manifest, r#"{"format": 999}"#).unwrap();
    let snapshot = || {
        let files = files_under(proxy.launch.path("cache")).into_iter();
        files.map(|path| (fs::read(&path).unwrap(), path)).collect::<Vec<_>>()
    };
    let before = snapshot();
    assert!(proxy.launch.assert_refused(1).contains("999"));
    proxy.launch.run(&["key", "list"]).assert_fails(1);
    assert!(snapshot() == before);
}
