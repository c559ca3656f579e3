//! The two kinds of answer that are changed on their way out, so that their reader stays with the
//! cache: playlists, and the Hub's. What is stored remains the origin's own.

use std::borrow::Cow;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::service::Proxy;
use crate::cache::{Body, Engine, Located, Request, Response, set_content_range, unsatisfiable};
use crate::policy::head::remove_body_digests;
use crate::policy::playlist::{MAX_BYTES, Playlist, has_playlist_name, has_playlist_type};
use crate::policy::range::{ContentRange, Spec};
use crate::policy::{fields, hub};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Subject {
    Playlist,
    HubListing,
    /// Only its type can show it to be a playlist.
    Other,
}

pub struct Transform {
    object: Located,
    subject: Subject,
    /// The client knows objects by their proxy paths.
    uses_paths: bool,
    reads_playlists: bool,
    is_head: bool,
    range: Option<Spec>,
    /// The cache's host, as the client wrote it.
    site: Option<String>,
}

fn forbids_change(headers: &HeaderMap) -> bool {
    fields::list(headers, header::CACHE_CONTROL)
        .any(|item| item.eq_ignore_ascii_case("no-transform"))
}

/// These compare a file with its listing, and want it as it is.
fn is_copier(headers: &HeaderMap) -> bool {
    const COPIERS: [&str; 6] = ["rclone/", "Wget/", "aria2/", "davfs2/", "lftp/", "pelican-"];
    fields::text(headers, header::USER_AGENT)
        .is_some_and(|agent| COPIERS.iter().any(|name| agent.starts_with(name)))
}

impl Transform {
    /// Makes the request ask for all of a body that may have to be read.
    pub fn plan(request: &mut Request, forward: bool) -> Option<Self> {
        if request.head.is_signed() || forbids_change(&request.head.headers) {
            return None;
        }
        hub::steer_request(&mut request.head.headers);
        let (path, is_head) = (request.target.path(), request.is_head());
        let is_read = (is_head || request.method == Method::GET) && !request.head.verbatim;
        let subject = match () {
            () if is_read && has_playlist_name(path) => Subject::Playlist,
            () if !is_head && hub::is_listing(path) => Subject::HubListing,
            () => Subject::Other,
        };
        let mut transform = Self {
            object: request.located(),
            subject,
            uses_paths: !forward,
            reads_playlists: is_read
                && request.namespace().rewrites_playlists
                && !request.head.from_run
                && !is_copier(&request.head.headers),
            is_head,
            range: None,
            site: None,
        };
        if subject == Subject::HubListing {
            transform.site = fields::text(&request.head.headers, header::HOST).map(str::to_owned);
        }
        if transform.has_whole_body() {
            let is_certain = !request.head.headers.contains_key(header::IF_RANGE);
            let ranges = request.widen_to_plain_whole().0;
            transform.range = ranges.first().copied().filter(|_| is_certain && ranges.len() == 1);
            if is_head {
                request.method = Method::GET;
            }
        }
        Some(transform)
    }

    pub fn is_for_playlist(&self) -> bool {
        self.subject == Subject::Playlist
    }

    fn has_whole_body(&self) -> bool {
        self.subject == Subject::HubListing || (self.is_for_playlist() && self.reads_playlists)
    }

    /// True if `apply_to_body` must follow.
    pub fn apply_to_head(&self, engine: &Engine, response: &mut Response) -> bool {
        let headers = response.headers_mut();
        hub::steer_response(headers);
        if self.subject == Subject::HubListing && self.uses_paths {
            self.keep_next_page_here(engine, headers);
        }
        self.has_whole_body()
            || (self.reads_playlists && !self.is_head && has_playlist_type(headers))
    }

    /// The Hub's client follows that link as it stands, so it must be absolute.
    fn keep_next_page_here(&self, engine: &Engine, headers: &mut HeaderMap) {
        let scheme = if engine.config.tls.is_some() { "https" } else { "http" };
        let moved = || {
            let next = hub::next_page(headers)?;
            let here = format!(
                "{scheme}://{}{}",
                self.site.as_ref()?,
                engine.proxy_path(&self.object.origin, next)?
            );
            fields::text(headers, header::LINK)?.replacen(next, &here, 1).parse().ok()
        };
        if let Some(link) = moved() {
            headers.insert(header::LINK, link);
        }
    }

    pub async fn apply_to_body(self, proxy: &Proxy, mut response: Response) -> Response {
        let headers = response.headers();
        let is_whole = match ContentRange::of(headers) {
            Some(ContentRange { span: Some(span), length }) => {
                span.start == 0 && length == Some(span.end)
            }
            _ => response.status() == StatusCode::OK,
        };
        let is_readable = is_whole
            && fields::content_coding(headers).is_empty()
            && fields::content_length(headers).is_none_or(|length| length <= MAX_BYTES as u64);
        let status = response.body().status;
        if is_readable && let Some(mut bytes) = response.body_mut().peek(MAX_BYTES).await {
            let may_change = !forbids_change(response.headers());
            if let Some(changed) = self.changed(proxy, &bytes).filter(|_| may_change) {
                bytes = changed;
                describe_changed(response.headers_mut(), bytes.len() as u64);
                *response.body_mut() = Body::whole(bytes.clone());
            }
            if let Some(range) = self.range {
                let Some(span) = range.resolve(bytes.len() as u64) else {
                    return status.stamp(unsatisfiable(bytes.len() as u64));
                };
                *response.status_mut() = StatusCode::PARTIAL_CONTENT;
                remove_body_digests(response.headers_mut());
                set_content_range(response.headers_mut(), &span, bytes.len() as u64);
                *response.body_mut() =
                    Body::whole(bytes.slice(span.start as usize..span.end as usize));
            }
        }
        if self.is_head {
            *response.body_mut() = Body::default();
        }
        response.body_mut().status = status;
        response
    }

    fn changed(&self, proxy: &Proxy, bytes: &[u8]) -> Option<Bytes> {
        if self.subject == Subject::HubListing {
            return hub::steer_listing(bytes).map(Bytes::from);
        }
        // Latin-1 has a character for every byte, so any other encoding comes back as it was.
        let utf8 = std::str::from_utf8(bytes).ok();
        let text =
            utf8.map_or_else(|| bytes.iter().copied().map(char::from).collect(), Cow::Borrowed);
        let (playlist, url) = (Playlist::parse(&text)?, self.object.url());
        proxy.lookahead.learn(
            &proxy.engine,
            &self.object,
            playlist.links(&url).unwrap_or_default(),
        );
        let place = |url: &str| {
            proxy.engine.proxy_path(&self.object.origin, url).filter(|path| !path.starts_with("//"))
        };
        let rewritten = self.uses_paths.then(|| playlist.rewritten(&url, &place))??;
        Some(if utf8.is_some() {
            rewritten.into()
        } else {
            rewritten.chars().map(|letter| letter as u8).collect()
        })
    }
}

/// The origin's checksums no longer hold, and its ETag holds only weakly.
fn describe_changed(headers: &mut HeaderMap, length: u64) {
    remove_body_digests(headers);
    let is_checksum = |name: &str| {
        matches!(name, "digest" | "repr-digest" | "x-goog-hash")
            || name.starts_with("x-amz-checksum-")
    };
    let checksums: Vec<_> =
        headers.keys().filter(|name| is_checksum(name.as_str())).cloned().collect();
    for name in checksums {
        headers.remove(name);
    }
    headers.insert(header::CONTENT_LENGTH, length.into());
    if headers.contains_key(header::CONTENT_RANGE) {
        set_content_range(headers, &(0..length), length);
    }
    let strong = fields::text(headers, header::ETAG).filter(|etag| !etag.starts_with("W/"));
    if let Some(weak) = strong.and_then(|etag| HeaderValue::try_from(format!("W/{etag}")).ok()) {
        headers.insert(header::ETAG, weak);
    }
}
