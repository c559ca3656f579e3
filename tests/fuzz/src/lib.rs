//! What must hold for any input, one function a target. None opens a file or looks up a name.
#![allow(dead_code, unused_imports)]

mod config;
#[path = "../../../src/platform"]
mod platform {
    pub mod memory;
}
#[path = "../../../src/policy/mod.rs"]
mod policy;

use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use config::values::{Amount, Count, FileMode, Listen, Size, Value};
use config::{AllowedHost, Rules, ValidatorChoice};
use http::{HeaderMap, HeaderValue, StatusCode};
use policy::conditional::{Verdict, judge};
use policy::head::{Arrival, Head};
use policy::range::{ContentRange, Extent, Ranges};
use policy::request::RequestHead as Request;
use policy::{address, date, fields, path, validator, vary};

const RULES: Rules = Rules::NONE;

/// Gives each line of the input to the next name.
fn headers(names: &[&'static str], data: &[u8]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, line) in names.iter().zip(data.split(|&byte| byte == b'\n')) {
        if let (false, Ok(value)) = (line.is_empty(), HeaderValue::from_bytes(line)) {
            headers.append(*name, value);
        }
    }
    headers
}

pub fn range(data: &[u8]) {
    let Ok(ranges) = Ranges::parse(&String::from_utf8_lossy(data)) else { return };
    for &spec in &ranges.0 {
        assert_eq!(Ranges::parse(&spec.to_string()).unwrap().0[..], [spec]);
        let Some(span) = spec.resolve(100_000) else { continue };
        let wide = spec.widen(4096).resolve(100_000).unwrap();
        assert!(wide.start <= span.start && span.end <= wide.end);
    }
    assert!(ranges.resolve(1000).into_iter().flatten().count() <= 1000);
}

pub fn content_range(data: &[u8]) {
    let headers = headers(&["content-range", "content-length", "range"], data);
    if let Some(range) = ContentRange::of(&headers) {
        assert_eq!(ContentRange::parse(&range.to_string()), Some(range));
    }
    let asked = Ranges::parse(fields::text(&headers, "range").unwrap_or_default());
    let asked = asked.unwrap_or_default().0.first().copied();
    for status in [StatusCode::OK, StatusCode::PARTIAL_CONTENT] {
        if let Extent::Part { span, length } = Extent::of(status, &headers, asked) {
            assert!(!span.is_empty() && length.is_none_or(|length| span.end <= length));
            assert!(fields::content_length(&headers).is_none_or(|n| n == span.end - span.start));
        }
    }
}

pub fn date(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let Some(at) = date::parse(&text) else { return };
    // A leap second at the end of 9999 cannot be written back.
    assert_eq!(date::parse(&date::format(at)), Some(at.min(253_402_300_799)));
    // The two differ on purpose over two-digit years.
    if let (false, Ok(theirs)) = (text.contains('-'), httpdate::parse_http_date(&text)) {
        assert_eq!(theirs, UNIX_EPOCH + Duration::from_secs(at));
    }
}

pub fn list(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let items: Vec<_> = fields::split_list(&text).collect();
    assert_eq!(fields::split_list(&items.join(", ")).collect::<Vec<_>>(), items);
}

pub fn directives(data: &[u8]) {
    let names = ["cache-control", "cdn-cache-control", "age", "expires", "date", "last-modified"];
    let headers = headers(&names, data);
    let head = Head::new(StatusCode::OK, &headers, Arrival::default(), &RULES);
    let request = Request::new(headers, &RULES).unwrap();
    let stored = policy::reuse::Stored { head: &head, selector: &policy::vary::Selector::ANY, spread: 255 };
    let reuse = policy::reuse::reuse(stored, &request, &RULES, policy::reuse::Occasion::Lookup, 1000);
    assert!(!head.directives.no_cache || !reuse.serves());
    assert!(
        !request.directives.no_store || policy::storable::check(&request, &head, &RULES).is_err()
    );
}

pub fn conditional(data: &[u8]) {
    let both =
        headers(&["etag", "if-none-match", "if-match", "if-range", "last-modified", "date"], data);
    assert!(judge(&both, &both) != Verdict::Failed || both.contains_key("if-match"));
    if let Some(strong) = validator::Validator::of(&both, ValidatorChoice::Etag) {
        assert!(strong.matches(&both));
    }
}

pub fn vary(data: &[u8]) {
    let both =
        headers(&["vary", "accept-encoding", "accept-language", "a", "content-encoding"], data);
    let request = Request::new(both.clone(), &RULES).unwrap();
    if let Some(selector) = vary::Selector::new(&request, &both) {
        assert!(selector.matches(&request, &both) && selector.covers(&both));
    }
}

pub fn path(data: &[u8]) {
    let text = format!("/{}", String::from_utf8_lossy(data));
    if let Some(read) = path::liberal_reading(&text) {
        assert!(read.split(['/', '\\']).all(|segment| segment != ".."));
    }
    let ignored = ["a".to_owned(), "x*".to_owned()];
    let key = path::without_parameters(&text, &ignored);
    assert_eq!(path::without_parameters(&key, &ignored), key);
    assert!(path::redacted(&format!("{text}?a=secret")).ends_with('*'));
}

pub fn url(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let urls = [path::canonical_url(&text), path::resolve("http://a/b/c?q", data)];
    for url in urls.into_iter().flatten() {
        assert_eq!(path::canonical_url(&url), Some(url));
    }
    assert!(!address::names_loopback(&text) || !text.contains(['@', '/']));
}

pub fn values(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    assert!(Size::read(&text).ok().is_none_or(|size| size.0 <= 1 << 60));
    assert!(Amount::read(&text).ok().is_none_or(|amount| amount.of(1 << 60) <= 1 << 60));
    assert!(Duration::read(&text).ok().is_none_or(|time| time.as_secs() < 1 << 32));
    assert!(Count::read(&text).ok().is_none_or(|count| count.0 > 0));
    assert!(FileMode::read(&text).ok().is_none_or(|mode| mode.0 <= 0o777));
    if let Ok(AllowedHost::Host { name, port }) = AllowedHost::read(&text) {
        assert!(!name.is_empty() && (port.is_some() || name.len() == text.len()));
    }
    // Anything else with a colon could be a name, which would be looked up.
    if let Ok(address) = text.parse::<SocketAddr>() {
        assert_eq!(Listen::read(&text).unwrap().0, Some(address));
    } else if !text.contains(':') {
        assert!(
            Listen::read(&text).ok().and_then(|at| at.0).is_none_or(|at| at.ip().is_loopback())
        );
    }
}

pub fn origin(data: &[u8]) {
    let Ok((prefix, source)) = config::parse_origin(&String::from_utf8_lossy(data)) else { return };
    let (same_prefix, same) =
        config::parse_origin(&format!("{prefix}={}/", source.base())).unwrap();
    assert_eq!((same_prefix, same.base()), (prefix, source.base()));
}

pub fn secret(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    // These would read whatever file or variable the fuzzer named.
    if text.contains("${file:") || text.contains("${env:") {
        return;
    }
    if let Ok(header) = config::secret::AddedHeader::parse(&text, "".as_ref()) {
        assert_eq!(header.value().unwrap(), text.split_once(':').unwrap().1.trim());
    }
}

pub fn yaml(data: &[u8]) {
    if let Err((line, _)) = config::yaml::parse(data) {
        let breaks = data.iter().filter(|byte| b"\r\n".contains(byte)).count();
        assert!((1..=breaks + 2).contains(&line));
    }
}

pub fn digest(data: &[u8]) {
    use policy::digest::{Want, stated};
    let names = ["digest", "repr-digest", "content-md5", "want-digest", "want-repr-digest"];
    let given = headers(&names, data);
    let known = stated(&given, true);
    for want in Want::ALL {
        let (preferred, acceptable) = want.algorithms(&given);
        assert!(preferred.iter().all(|algorithm| acceptable.contains(algorithm)));
        let Some(answer) = want.answer(&acceptable, &known) else { continue };
        let again = stated(&headers(&[want.answered_in()], answer.as_bytes()), false);
        assert!(!again.is_empty() && again.iter().all(|(name, value)| known[name] == *value));
    }
}

pub fn webdav(data: &[u8]) {
    struct Nothing;
    impl policy::multistatus::Editor for Nothing {}
    let pass = |text: &[u8]| {
        let mut rewriter = policy::multistatus::Rewriter::new(Nothing);
        let start: Vec<_> = text.chunks(7).flat_map(|piece| rewriter.feed(piece)).collect();
        let (rest, is_whole) = rewriter.finish();
        ([start, rest].concat(), is_whole)
    };
    // Only an empty root is written in another way.
    assert!(pass(data).0 == data || data.windows(2).any(|pair| pair == b"/>"));
    let href = &policy::spelling::normal(&String::from_utf8_lossy(data)).into_owned();
    let member = policy::propfind::Member { href, length: Some(1), modified: None, etag: None, content_type: None };
    let xml = member.to_xml(&policy::propfind::Wanted::parse(data));
    assert!(pass(policy::propfind::document(&xml).as_bytes()).1);
}

pub fn playlist(data: &[u8]) {
    use policy::playlist::Playlist;
    const URL: &str = "http://host/films/a.m3u8";
    assert_eq!(policy::text::edited(data, |text| Some(text.into())).as_deref(), Some(data));
    let text = policy::text::readable(data);
    let Some(playlist) = Playlist::parse(&text) else { return };
    assert!(playlist.links(URL).unwrap_or_default().len() <= 100_000);
    let rewritten = playlist.rewritten(URL, &|url| Some(format!("/{url}")));
    for changed in [rewritten, playlist.with_rendition("best").ok().flatten()].iter().flatten() {
        assert!(Playlist::parse(changed).is_some());
    }
}

pub fn index_page(data: &[u8]) {
    let page = policy::index_page::Page::parse(&policy::text::readable(data), "http://host/a/");
    assert!(page.links.iter().chain(&page.embedded).all(|link| link.contains("://")));
}

pub fn aws_chunked(data: &[u8]) {
    let decode = |size: usize| {
        let (mut decoder, mut content) = (policy::aws_chunked::Decoder::new(None), Vec::new());
        for mut input in data.chunks(size).map(bytes::Bytes::copy_from_slice) {
            while let Some(piece) = decoder.next(&mut input).ok()? {
                content.extend(piece);
            }
        }
        Some((content, decoder.finish().ok()?))
    };
    assert_eq!(decode(1), decode(4096));
}
