//! Only the pages that `allow_origin` names may read through the cache.

use crate::support::*;

const PAGE: &str = "http://localhost:5173";

#[test]
fn an_allowed_page_may_read_ranges_and_nothing_more() {
    let origin = Origin::start();
    let host = origin.address().to_string();
    let proxy = Launch::bare().flags(&["--allow-host", &host, "--allow-origin", PAGE]).start();
    let (film, target) =
        (origin.put("/film", File::new(1000)), format!("/{}", origin.url("/film")));
    let from = |page, method| {
        proxy
            .request(method, &target)
            .headers(&[("Origin", page), ("Sec-Fetch-Site", "cross-site")])
    };

    let wishes =
        [("Access-Control-Request-Method", "GET"), ("Access-Control-Request-Headers", "range")];
    let preflight = from(PAGE, "OPTIONS").headers(&wishes).send();
    preflight.assert_status(204).assert_header("Access-Control-Allow-Headers", "range");
    origin.assert_calls(0);
    let part = from(PAGE, "GET").span(10..20).send();
    part.assert_part(&film, 10..20).assert_header("Access-Control-Allow-Origin", PAGE);
    assert!(part.header("Access-Control-Expose-Headers").unwrap().contains("Content-Range"));

    for (page, method) in [("http://localhost:51730", "GET"), ("null", "GET"), (PAGE, "DELETE")] {
        let refused = from(page, method).send();
        assert_eq!(refused.assert_status(403).header("Access-Control-Allow-Origin"), None);
    }
}
