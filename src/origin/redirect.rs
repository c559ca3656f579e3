//! Following redirects, and remembering what the hops on the way said.

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};

use super::call::{RedirectChain, ResolvedUrl};
use super::failure::Failure;
use super::transport::{Hop, Reply, Transport};
use crate::config::{Namespace, Redirects};
use crate::policy::cookies::Jar;
use crate::policy::directives::Directives;
use crate::policy::head::stated_lifetime;
use crate::policy::header_kind::HeaderKind;
use crate::policy::playlist::{has_playlist_name, has_playlist_type};
use crate::policy::target::Target;
use crate::policy::{date, hub, path};

pub const MAX_REDIRECTS: usize = 10;

/// Only these go to another origin. Any other header, whatever its name, may be a credential.
pub(super) fn without_credentials(headers: &HeaderMap) -> HeaderMap {
    let harmless = |name: &HeaderName| {
        let text = name.as_str();
        ["accept", "if-", "want-"].iter().any(|prefix| text.starts_with(prefix))
            || matches!(
                text,
                "range"
                    | "user-agent"
                    | "via"
                    | "cache-control"
                    | "referer"
                    | "origin"
                    | "icy-metadata"
                    | "x-ms-version"
            )
            || HeaderKind::of(name) == HeaderKind::Selecting
    };
    headers
        .iter()
        .filter(|(name, value)| harmless(name) && !value.is_sensitive())
        .map(|(name, value)| match *name {
            header::REFERER => (name.clone(), without_token(value)),
            _ => (name.clone(), value.clone()),
        })
        .collect()
}

/// The referring page may have been read through this proxy, with a token in its query.
fn without_token(referer: &HeaderValue) -> HeaderValue {
    let has_token =
        |query| ["authz", "access_token"].iter().any(|name| path::parameter(query, name).is_some());
    let parts = referer.to_str().ok().and_then(|url| url.split_once('?'));
    let page = parts.filter(|(_, query)| has_token(query)).and_then(|(page, _)| page.parse().ok());
    page.unwrap_or_else(|| referer.clone())
}

pub(super) struct Follower<'a> {
    pub transport: &'a Transport,
    pub namespace: &'a Namespace,
}

impl Follower<'_> {
    /// Sends a GET or HEAD and follows the redirects that the namespace says to.
    pub async fn follow(
        &self,
        mut hop: Hop,
        validators_of: Option<&Target>,
    ) -> Result<Reply, Failure> {
        let first_url = hop.url.clone();
        let mut chain = RedirectChain::default();
        let mut carried = HeaderMap::new();
        let mut jar = Jar::default();
        let mut headers = std::mem::take(&mut hop.headers);
        let with_credentials = headers.iter().any(|(name, value)| {
            !value.is_sensitive() && HeaderKind::of(name) == HeaderKind::Credential
        });
        let own_cookies: Vec<_> = headers.get_all(header::COOKIE).iter().cloned().collect();
        let ignored = &self.namespace.ignore_query;
        for followed in 0..=MAX_REDIRECTS {
            chain.target = Target::of(&first_url, &hop.url, ignored, with_credentials);
            hop.headers = headers.clone();
            // A login service sends the client back, and a cookie belongs to its host.
            let outside = followed > 0 && !path::same_origin(&first_url, &hop.url);
            if !outside && !headers.contains_key(header::COOKIE) {
                hop.headers.extend(own_cookies.iter().map(|line| (header::COOKIE, line.clone())));
            }
            jar.add_to(&hop.url, &mut hop.headers);
            for (name, is_etag) in
                [(header::IF_NONE_MATCH, true), (header::IF_MODIFIED_SINCE, false)]
            {
                if validators_of
                    .is_some_and(|own| !own.shares_validators_with(&chain.target, is_etag))
                {
                    hop.headers.remove(name);
                }
            }
            let mut reply = self.transport.send(&hop, None).await?;
            if followed > 0
                && hop.method == Method::HEAD
                && matches!(reply.status.as_u16(), 403 | 405 | 501)
            {
                drop(reply);
                reply = self.head_by_get(&hop).await?;
            }
            let target =
                absolute_location(&mut reply, &hop.url).filter(|_| is_redirect(reply.status));
            let Some(target) = target.filter(|target| self.follows(&first_url, target, followed))
            else {
                if outside {
                    reply.headers.remove(header::SET_COOKIE);
                    chain.resolved_url = Some(ResolvedUrl {
                        url: hop.url.clone(),
                        guarded: hop.guarded,
                        target: chain.target.clone(),
                        cookie: hop.headers.get(header::COOKIE).cloned(),
                    });
                    // A cookie set on the way may stand for the credentials.
                    chain.cross_origin = !hop.headers.contains_key(header::COOKIE);
                }
                for (name, value) in &carried {
                    reply.headers.append(name, value.clone());
                }
                reply.redirects = chain;
                if followed > 0 && self.namespace.is_url_mode() && is_playlist(&reply, &hop.url) {
                    send_client_there(&mut reply, &hop.url);
                }
                return Ok(reply);
            };
            record_hop(&reply, outside, &mut chain, &mut carried);
            jar.receive(&hop.url, &reply.headers, reply.received_at);
            hop.guarded |= reply.from_public;
            if !path::same_origin(&hop.url, &target) {
                headers = without_credentials(&headers);
            }
            hop.url = target;
        }
        Err(Failure::BadAnswer(format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    fn follows(&self, first: &Uri, target: &Uri, followed: usize) -> bool {
        match self.namespace.redirects {
            Redirects::Never => false,
            Redirects::Always => true,
            // Once outside, the client can no longer be sent back in through the proxy.
            Redirects::CrossOrigin if followed > 0 => true,
            Redirects::CrossOrigin if self.namespace.is_url_mode() => {
                !path::same_origin(first, target)
            }
            Redirects::CrossOrigin => self.namespace.proxy_path(&target.to_string()).is_none(),
        }
    }

    /// A URL signed for GET refuses HEAD, so its headers come from a GET of one byte.
    async fn head_by_get(&self, head: &Hop) -> Result<Reply, Failure> {
        let mut get = Hop { method: Method::GET, ..head.clone() };
        get.headers.insert(header::RANGE, HeaderValue::from_static("bytes=0-0"));
        let mut reply = self.transport.send(&get, None).await?;
        let length =
            crate::policy::range::ContentRange::of(&reply.headers).and_then(|range| range.length);
        if let Some(length) = length.filter(|&length| reply.status.is_success() || length == 0) {
            reply.status = StatusCode::OK;
            reply.headers.remove(header::CONTENT_RANGE);
            reply.headers.insert(header::CONTENT_LENGTH, length.into());
            crate::policy::head::remove_body_digests(&mut reply.headers);
        }
        Ok(reply)
    }
}

fn is_redirect(status: StatusCode) -> bool {
    matches!(status.as_u16(), 301..=303 | 307 | 308)
}

/// Makes a reply's Location absolute, so that it means the same wherever the reply goes.
pub(super) fn absolute_location(reply: &mut Reply, asked: &Uri) -> Option<Uri> {
    let location = reply.headers.get(header::LOCATION)?;
    let target = path::resolve(&asked.to_string(), location.as_bytes())?;
    reply.headers.insert(header::LOCATION, target.parse().ok()?);
    target.parse().ok()
}

fn record_hop(reply: &Reply, outside: bool, chain: &mut RedirectChain, carried: &mut HeaderMap) {
    let stated = Directives::of_response(&reply.headers);
    let sent = date::of_header(&reply.headers, header::DATE).unwrap_or(reply.received_at / 1000);
    let lifetime = if stated.no_store || stated.no_cache {
        Some(0)
    } else {
        stated_lifetime(&reply.headers, &stated, sent)
    };
    chain.lifetime = chain.lifetime.into_iter().chain(lifetime).min();
    chain.is_temporary |= lifetime.is_none() && !matches!(reply.status.as_u16(), 301 | 308);
    chain.private |= stated.private;
    chain.forbids_stale |= stated.forbids_stale();
    for (name, value) in &reply.headers {
        let identifies = hub::describes_file(name, &reply.headers);
        if name == header::VARY
            || (identifies && !carried.contains_key(name))
            || (name == header::SET_COOKIE && !outside)
        {
            carried.append(name, value.clone());
        }
    }
}

fn is_playlist(reply: &Reply, url: &Uri) -> bool {
    reply.status.is_success()
        && (has_playlist_name(url.path()) || has_playlist_type(&reply.headers))
}

/// A playlist's relative links start from where it really is, so its reader must know that URL.
fn send_client_there(reply: &mut Reply, url: &Uri) {
    if let Ok(location) = url.to_string().parse() {
        reply.status = StatusCode::TEMPORARY_REDIRECT;
        reply.headers = HeaderMap::from_iter([
            (header::LOCATION, location),
            (header::CONTENT_LENGTH, 0.into()),
        ]);
    }
}
