//! The configuration file, as people write and save it.

use std::fs;

use crate::support::*;

/// Runs `config check` on a file with this content.
fn check(content: impl AsRef<[u8]>) -> Ran {
    let launch = Launch::bare();
    fs::write(launch.path("c.yaml"), content).unwrap();
    launch.run(&["config", "check", &launch.path("c.yaml")])
}

#[test]
fn the_template_is_valid_and_never_replaces_a_file() {
    let launch = Launch::bare();
    let path = launch.path("new.yaml");
    launch.run(&["config", "init", &path]).assert_ok();
    launch.run(&["config", "check", &path]).assert_ok();
    assert_eq!(launch.run(&["config", "init"]).assert_ok(), fs::read_to_string(&path).unwrap());

    fs::write(&path, "mine").unwrap();
    launch.run(&["config", "init", &path]).assert_fails(1);
    assert_eq!(fs::read_to_string(&path).unwrap(), "mine");
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "# café\nMax-Size: 10 gb\nsocket: /tmp/é.sock\nsocket_mode: 0660\nnamespaces:\n  - prefix: data/\n    origin: HTTP://Example.com/v1/\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for saved in [
        text.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ] {
        let shown = check(saved).assert_ok();
        for fact in ["(9.3 GiB)", "/tmp/é.sock (mode 0660)", "/data from http://example.com/v1\n"]
        {
            assert!(shown.contains(fact), "{fact} is not in {shown}");
        }
    }
}

#[test]
fn an_error_names_the_line_the_key_and_the_cure() {
    for (text, expected) in [
        (
            "offline: true\nmax_sise: 1GB\n",
            "line 2: unknown key \"max_sise\"; did you mean \"max_size\"?",
        ),
        ("\n\nmax_size: lots\n", "line 3: max_size: \"lots\" is not a size; write"),
        ("max_size: 10\n", "line 1: max_size: \"10\" is too small"),
        ("offline: yes\noffline: no\n", "line 2: \"offline\" is set on line 1 already"),
        (
            "namespaces:\n  - origin: http://a\n    listen: 1\n",
            "line 3: \"listen\" cannot be set here",
        ),
        ("namespaces:\n  - prefix: /a\n", "line 2: this namespace has no origin"),
        ("namespaces:\n\t- origin: http://a\n", "line 2: a tab indents this line"),
        ("origin: example.com\n", "line 1: origin: the scheme is missing"),
        (
            "origin: http://a\nheaders:\n  X-Key: ${env:UNSET}\n",
            "line 3: headers: the variable \"UNSET\" is not set",
        ),
        (
            "low_watermark: 95%\n",
            "line 1: low_watermark: low_watermark (80% unless set) must be below",
        ),
    ] {
        let message = check(text).assert_fails(1);
        assert!(message.contains(expected), "{text:?} gave {message}");
    }
}

#[test]
fn an_error_does_not_repeat_a_password() {
    let message = check("origin: ftp://me:hunter2@example.com\n").assert_fails(1);
    assert!(!message.contains("hunter2"), "{message}");
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let origins = [Origin::start(), Origin::start(), Origin::start()];
    let files = origins.each_ref().map(|origin| origin.put("/film", File::new(100)));
    let from_file = Launch::bare().config(&format!("origin: {}", origins[0].url("")));
    from_file.start().get("/film").assert_serves(&files[0]);
    let from_variable = from_file.env("RANGECACHE_ORIGIN", &origins[1].url(""));
    from_variable.start().get("/film").assert_serves(&files[1]);
    from_variable.origin(&origins[2].url("")).start().get("/film").assert_serves(&files[2]);
}
