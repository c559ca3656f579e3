//! The two kinds of answer that are changed on their way out, so that their reader stays with the
//! cache: playlists, and the Hub's. What is stored remains the origin's own.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use super::service::Proxy;
use crate::cache::{Body, Engine, Located, Request, Response, set_content_range, unsatisfiable};
use crate::policy::head::remove_body_digests;
use crate::policy::playlist::{MAX_BYTES, Playlist, has_playlist_name, has_playlist_type};
use crate::policy::range::{ContentRange, Spec};
use crate::policy::{fields, hub, text};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Subject {
    Playlist,
    HubListing,
    /// Only its type can show it to be a playlist.
    Other,
}

#[derive(Clone, Copy)]
pub struct Transform {
    subject: Subject,
    /// The client knows objects by their proxy paths.
    uses_paths: bool,
    is_read: bool,
    rewrites_playlists: bool,
    is_head: bool,
    /// The request now asks for all of the body with no coding, and the client wants `range` of that.
    is_widened: bool,
    range: Option<Spec>,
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
        let transform = Self {
            subject,
            uses_paths: !forward,
            is_read,
            rewrites_playlists: request.namespace().rewrites_playlists
                && !request.head.from_run
                && !is_copier(&request.head.headers),
            is_head,
            is_widened: false,
            range: None,
        };
        Some(if transform.reads_body() { transform.widened(request) } else { transform })
    }

    fn widened(self, request: &mut Request) -> Self {
        let is_certain = !request.head.headers.contains_key(header::IF_RANGE);
        let ranges = request.widen_to_plain_whole().0;
        if self.is_head {
            request.method = Method::GET;
        }
        let range = ranges.first().copied().filter(|_| is_certain && ranges.len() == 1);
        Self { is_widened: true, range, ..self }
    }

    /// For a playlist that only its answer showed to be one. None unless it must be asked for again to be read.
    pub fn widened_for(self, request: &mut Request, answer: &Response) -> Option<Self> {
        let is_due = self.reads_body()
            && !self.is_widened
            && answer.status().is_success()
            && (self.is_head || !is_whole_and_plain(answer));
        is_due.then(|| self.widened(request))
    }

    pub fn is_for_playlist(&self) -> bool {
        self.subject == Subject::Playlist
    }

    fn reads_body(&self) -> bool {
        self.subject == Subject::HubListing || (self.is_for_playlist() && self.rewrites_playlists)
    }

    /// True if `apply_to_body` must follow.
    pub fn apply_to_head(
        &mut self,
        engine: &Engine,
        request: &Request,
        response: &mut Response,
    ) -> bool {
        let headers = response.headers_mut();
        hub::steer_response(headers);
        match self.subject {
            Subject::HubListing if self.uses_paths => keep_next_page_here(engine, request, headers),
            Subject::Other if self.is_read && has_playlist_type(headers) => {
                self.subject = Subject::Playlist
            }
            _ => {}
        }
        self.subject != Subject::Other
    }

    pub async fn apply_to_body(
        self,
        proxy: &Proxy,
        object: &Located,
        mut response: Response,
    ) -> Response {
        if !self.reads_body() {
            return response;
        }
        let is_readable = is_whole_and_plain(&response)
            && fields::content_length(response.headers())
                .is_none_or(|length| length <= MAX_BYTES as u64);
        let status = response.body().status;
        if is_readable && let Some(mut bytes) = response.body_mut().peek(MAX_BYTES).await {
            let may_change = !forbids_change(response.headers());
            if let Some(changed) = self.changed(proxy, object, &bytes).filter(|_| may_change) {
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

    fn changed(&self, proxy: &Proxy, object: &Located, bytes: &[u8]) -> Option<Bytes> {
        if self.subject == Subject::HubListing {
            return hub::steer_listing(bytes).map(Bytes::from);
        }
        let url = object.url();
        let place = |url: &str| {
            proxy.engine.proxy_path(&object.origin, url).filter(|path| !path.starts_with("//"))
        };
        let rewrite = |text: &str| {
            let playlist = Playlist::parse(text)?;
            proxy.lookahead.learn(&proxy.engine, object, playlist.links(&url).unwrap_or_default());
            self.uses_paths.then(|| playlist.rewritten(&url, &place))?
        };
        text::edited(bytes, rewrite).map(Bytes::from)
    }
}

fn is_whole_and_plain(response: &Response) -> bool {
    let is_whole = match ContentRange::of(response.headers()) {
        Some(ContentRange { span: Some(span), length }) => {
            span.start == 0 && length == Some(span.end)
        }
        _ => response.status() == StatusCode::OK,
    };
    is_whole && fields::content_coding(response.headers()).is_empty()
}

/// The Hub's client follows that link as it stands, so it must be absolute.
fn keep_next_page_here(engine: &Engine, request: &Request, headers: &mut HeaderMap) {
    let scheme = if engine.config.tls.is_some() { "https" } else { "http" };
    let moved = || {
        let (next, site) =
            (hub::next_page(headers)?, fields::text(&request.head.headers, header::HOST)?);
        let here = format!("{scheme}://{site}{}", engine.proxy_path(&request.origin, next)?);
        fields::text(headers, header::LINK)?.replacen(next, &here, 1).parse().ok()
    };
    if let Some(link) = moved() {
        headers.insert(header::LINK, link);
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
