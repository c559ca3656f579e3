//! Over TCP, only the token opens anything that names an object.

use serde_json::Value;

use crate::support::*;

const OPEN: [&str; 3] = ["/healthz", "/metrics", "/v1/stats"];

#[test]
fn every_guarded_route_is_refused_without_the_token() {
    let (_origin, proxy) = setup_admin(&[]);
    let spec: Value = serde_json::from_str(include_str!("../../../openapi/admin.json")).unwrap();
    let paths = spec["paths"].as_object().unwrap();
    assert!(paths.len() > OPEN.len());
    for (path, methods) in paths.iter().filter(|(path, _)| !OPEN.contains(&path.as_str())) {
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let path = path.replace("{id}", "1");
            let call = || proxy.admin().request(&method, &path);
            call().send().assert_status(401);
            call().header("Authorization", "Bearer 0123456789abcdef").send().assert_status(401);
            assert_ne!(proxy.api(&method, &path).send().status, 401, "{method} {path}");
        }
    }
}

#[test]
fn the_open_routes_name_no_url() {
    let (origin, proxy) = setup_admin(&[]);
    origin.put("/secret-film", File::new(MIB));
    proxy.cli(&["pin", "/secret-film"]);
    proxy.get("/secret-absent").assert_status(404);
    for path in OPEN {
        let page = proxy.admin().get(path).assert_status(200).body.clone();
        let page = String::from_utf8(page).unwrap();
        assert!(!page.contains("secret") && !page.contains(&origin.address().to_string()));
    }
}

#[test]
fn ui_puts_the_token_in_the_fragment() {
    let (_origin, proxy) = setup_admin(&[]);
    assert!(proxy.cli(&["ui"]).split_once('#').unwrap().1.contains(&proxy.token()));
    setup().1.launch.run(&["ui"]).assert_fails(1);
}
