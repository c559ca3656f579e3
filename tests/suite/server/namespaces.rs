//! Which origin a path goes to, and what the path looks like when it gets there.

use crate::support::*;

#[test]
fn the_longest_prefix_of_whole_segments_wins() {
    let [root, media, trailers] = [(); 3].map(|()| Origin::start());
    let proxy = Launch::before(&root)
        .origin(&format!("/media={}", media.url("")))
        .origin(&format!("/media/trailers={}", trailers.url("")))
        .start();
    let routes = [
        ("/a", &root, "/a"),
        ("/mediaeval/a", &root, "/mediaeval/a"),
        ("/media/a", &media, "/a"),
        ("/media/trailers2/a", &media, "/trailers2/a"),
        ("/media/trailers/a", &trailers, "/a"),
    ];
    for (path, origin, upstream) in routes {
        let file = origin.put(upstream, File::new(100));
        proxy.get(path).assert_serves(&file);
    }
}

#[test]
fn a_path_in_no_namespace_is_not_found() {
    let origin = Origin::start();
    let proxy = Launch::bare().origin(&format!("/media={}", origin.url(""))).start();

    proxy.get("/elsewhere/film").assert_problem(404);
    origin.assert_calls(0);
}

#[test]
fn the_prefix_is_replaced_by_the_base_path_with_or_without_a_final_slash() {
    let origin = Origin::start();
    let proxy = Launch::bare()
        .origin(&format!("/a={}", origin.url("/pub/one")))
        .origin(&format!("/b/={}", origin.url("/pub/two/")))
        .start();

    let one = origin.put("/pub/one/film", File::new(100));
    let two = origin.put("/pub/two/film", File::new(100));
    proxy.get("/a/film").assert_serves(&one);
    proxy.get("/b/film").assert_serves(&two);
}

#[test]
fn paths_and_queries_keep_their_bytes() {
    let (origin, proxy) = setup();
    let targets = [
        "/a%2Fb%2fc%20d+e",
        "/caf%C3%A9/%7Euser/~user",
        "/double//slash/",
        "/a;b=c,d:e@f",
        "/q?z=1&a=%2F&a=+&flag&quote='",
        "/empty?",
    ];
    for target in targets {
        proxy.get(target).assert_status(404);
        assert_eq!(origin.last_request().target, target);
    }
}

#[test]
fn each_query_is_an_object_of_its_own() {
    let (origin, proxy) = setup();
    let first = origin.put("/report", File::new(100));
    proxy.get("/report?page=1").assert_serves(&first);
    let second = origin.put("/report", File::new(100));

    proxy.get("/report?page=2").assert_serves(&second);
    proxy.get("/report?page=1").assert_serves(&first).assert_hit();
}

#[test]
fn dot_segments_never_leave_the_base_path() {
    let origin = Origin::start();
    let proxy = Launch::bare().origin(&origin.url("/public")).start();
    origin.put("/secret", File::new(100));

    for path in ["/../secret", "/a/../../secret", "/%2e%2E/secret", "/.%2e/secret", "/.."] {
        let response = proxy.get(path);
        assert!(matches!(response.status, 400 | 404), "{path}: {}", response.summary());
    }
    for request in origin.requests() {
        let decoded = request.target.to_lowercase().replace("%2e", ".");
        assert!(decoded.starts_with("/public") && !decoded.contains(".."), "{}", request.target);
    }
}

#[test]
fn no_data_path_is_reserved_for_administration() {
    let (origin, proxy) = setup();
    for path in ["/healthz", "/metrics", "/v1/stats"] {
        let file = origin.put(path, File::new(100));
        proxy.get(path).assert_serves(&file);
    }
}
