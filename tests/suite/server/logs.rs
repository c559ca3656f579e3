//! The log tells what was asked for, and no secrets.

use crate::support::*;

#[test]
fn each_request_is_logged_while_the_proxy_runs() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(100_000));
    proxy.read("/film", 0..10).assert_status(206);

    eventually("the access log's line", || {
        proxy.log().lines().any(|line| ["GET", "/film", "206"].iter().all(|s| line.contains(s)))
    });
}

#[test]
fn a_json_log_is_one_object_a_line() {
    let (origin, mut proxy) = setup_with(&["--log-format", "json"]);
    origin.put("/film", File::new(100));
    proxy.get("/film").assert_status(200);
    proxy.get("/back\\slash").assert_status(404);
    proxy.stop();

    let log = proxy.log();
    let lines = log.lines().map(|line| serde_json::from_str(line).expect(line));
    let records: Vec<serde_json::Map<_, _>> = lines.collect();
    for (path, status) in [("/film", 200), ("/back\\slash", 404)] {
        let logged = records
            .iter()
            .any(|record| record.values().any(|value| value == path) && record["status"] == status);
        assert!(logged, "no record of {path} in\n{log}");
    }
}

#[test]
fn query_values_and_credentials_are_hidden_even_when_things_go_wrong() {
    for format in ["text", "json"] {
        let (mut origin, mut proxy) = setup_with(&["--log-format", format]);
        let mut cdn = Origin::start();
        cdn.stop();
        let signed = cdn.url("/blob?signature=hunter2");
        origin.script("/moved", move |_, reply| reply.redirect(302, &signed));
        origin.put("/film", File::new(MIB));
        origin.on_call("/film", 1, |reply| reply.cut_after(100_000));

        proxy.get("/film?token=hunter2&page=hunter2").assert_status(200);
        let ask = proxy.ask("/login").header("Authorization", "Bearer hunter2");
        ask.header("Cookie", "id=hunter2").send().assert_status(404);
        let problem = proxy.get("/moved").assert_problem(502);
        assert!(!problem.contains("hunter2"), "{problem}");
        origin.stop();
        proxy.get("/down?token=hunter2").assert_status(502);
        proxy.stop();

        let log = proxy.log();
        assert!(["/film", "/login", "/moved", "/down"].iter().all(|p| log.contains(p)), "{log}");
        assert!(!log.contains("hunter2"), "{log}");
    }
}
