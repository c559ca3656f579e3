use http::{HeaderMap, Uri};

use super::headers;
use crate::policy::cookies::Jar;
use crate::policy::fields;
use crate::policy::target::Target;

fn url(text: &str) -> Uri {
    text.parse().unwrap()
}

#[test]
fn a_target_is_known_without_its_signature_but_with_the_rest_of_its_url() {
    let target =
        |text: String| Target::of(&url("http://a/latest"), &url(&text), &["own".into()], false);
    for (pattern, is_same) in [
        ("http://b/f?X-Amz-Date=#&X-Amz-Signature=#&versionId=7", true),
        ("http://b/f?X-Goog-Credential=#&X-Goog-Signature=#", true),
        ("http://b/f?GoogleAccessId=#&Expires=#&Signature=#", true),
        ("http://b/f?sv=#&se=#&st=#&sig=#", true),
        ("http://b/f?Policy=#&Signature=#&Key-Pair-Id=#", true),
        ("http://b/f?md5=#&expires=#", true),
        ("http://b/f?own=#", true),
        ("http://b/film.mp4?token=#", true),
        ("http://b/get?token=#", false),
        ("http://b/download.php?token=#", false),
        ("http://b/f?X-Amz-Signature=0&versionId=#", false),
        ("http://b/f?sig=0&snapshot=#", false),
        ("http://b/f?st=#", false),
        ("http://b/f?md5=#", false),
        ("http://b/v#", false),
        ("http://b#/f", false),
    ] {
        let [one, other] = ["1", "2"].map(|value| target(pattern.replace('#', value)));
        assert_eq!(one == other, is_same, "{pattern}");
    }
    assert_eq!(target("http://a/latest".into()), Target::Direct);
    assert!(!format!("{:?}", target("http://b/secret".into())).contains("secret"));
}

#[test]
fn a_cookie_goes_where_its_domain_path_and_scheme_allow() {
    for (attributes, next, is_sent) in [
        ("", "http://www.a.test/dir/next", true),
        ("", "http://www.a.test:81/dir", true),
        ("", "http://www.a.test/directory", false),
        ("", "http://sub.www.a.test/dir/next", false),
        ("Path=/", "http://www.a.test/other", true),
        ("Domain=.A.test", "http://cdn.a.test/dir/next", true),
        ("Domain=a.test", "http://cdna.test/dir/next", false),
        ("Domain=b.test", "http://b.test/dir/next", false),
        ("Domain=test", "http://b.test/dir/next", false),
        ("Secure", "http://www.a.test/dir/next", false),
        ("Secure", "https://www.a.test/dir/next", true),
        ("Max-Age=0", "http://www.a.test/dir/next", false),
        ("Expires=Thu, 01 Jan 1970 00:00:00 GMT", "http://www.a.test/dir/next", false),
    ] {
        let (mut jar, mut sent) = (Jar::default(), HeaderMap::new());
        let response = headers(&[&format!("set-cookie: seen=1; {attributes}")]);
        jar.receive(&url("https://www.a.test/dir/first"), &response, 1000);
        jar.add_to(&url(next), &mut sent);
        assert_eq!(
            fields::text(&sent, "cookie"),
            is_sent.then_some("seen=1"),
            "{attributes} {next}"
        );
    }
}

#[test]
fn a_cookie_set_on_the_way_replaces_only_the_client_s_of_that_name() {
    let (mut jar, mut sent) = (Jar::default(), headers(&["cookie: id=old; theme=dark"]));
    jar.receive(&url("http://a/"), &headers(&["set-cookie: id=new"]), 0);
    jar.add_to(&url("http://a/next"), &mut sent);
    assert_eq!(fields::text(&sent, "cookie"), Some("theme=dark; id=new"));
}
