//! One request on a data listener: checks, routing, access, and the last touches to its response.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body_util::BodyExt;

use super::access::{self, Guard, Pass};
use super::connection::MAX_HEADER_BYTES;
use super::route::{self, Route};
use super::{Peer, pelican, url_mode};
use crate::cache::{Ask, Engine, Problem, Purpose, Response};
use crate::config::{Namespace, Source, below, split_url};
use crate::origin::{BoxError, Origin};
use crate::policy::directives::Directives;
use crate::policy::range::MAX_RANGES;
use crate::policy::request::Request;
use crate::policy::scope::Action;
use crate::policy::{fields, path};
use crate::upkeep::Upkeep;

pub struct Proxy {
    pub(super) engine: Arc<Engine>,
    pub upkeep: Upkeep,
    guards: Vec<(Arc<Origin>, Guard)>,
    has_federation: bool,
}

impl super::Handler for Arc<Proxy> {
    const LOGGED: bool = true;

    fn handle(
        &self,
        request: http::Request<hyper::body::Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response> + Send {
        self.answer(request, peer)
    }
}

/// What access checks leave to be done.
#[derive(Default)]
struct Cleared {
    /// The client's token, where the origin needs it too.
    token: Option<String>,
    protected: bool,
    token_in_query: bool,
}

impl Proxy {
    pub fn new(engine: &Arc<Engine>, upkeep: Upkeep) -> Arc<Self> {
        let guards = engine
            .origins
            .iter()
            .filter_map(|origin| Some((origin.clone(), Guard::of(origin)?)))
            .collect();
        let has_federation = engine.origins.iter().any(|origin| origin.pelican().is_some());
        Arc::new(Self { engine: engine.clone(), upkeep, guards, has_federation })
    }

    pub(super) fn guard(&self, origin: &Arc<Origin>) -> Option<&Guard> {
        self.guards.iter().find(|(guarded, _)| Arc::ptr_eq(guarded, origin)).map(|(_, guard)| guard)
    }

    /// A move or copy must not reach what another rule protects. Only the path is judged, as an
    /// origin may pay no heed to the host.
    fn confine(&self, head: &Parts, route: &Route) -> Result<(), Problem> {
        let namespace = &route.origin.namespace;
        if self.guards.is_empty() || !matches!(namespace.source, Source::Http(_)) {
            return Ok(());
        }
        let stays = |destination: &HeaderValue| {
            let asked = namespace.origin_url(route.target.path());
            let url = path::resolve(&asked, destination.as_bytes())?;
            let rest = below(split_url(&url).1, split_url(namespace.source.base()).1)?;
            let target = format!("{}{rest}", namespace.prefix).parse().ok()?;
            Some(Arc::ptr_eq(&self.engine.resolve(target).ok()?.origin, &route.origin))
        };
        if head.headers.get_all("destination").iter().all(|value| stays(value) == Some(true)) {
            return Ok(());
        }
        Err(Problem::new(StatusCode::FORBIDDEN, "the Destination lies outside this namespace"))
    }

    pub async fn answer<B>(&self, request: http::Request<B>, peer: Peer) -> Response
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let (engine, (mut head, body)) = (&self.engine, request.into_parts());
        if let Err(problem) = check(engine, &head) {
            return problem.response();
        }
        if self.has_federation
            && let Some(response) = Box::pin(pelican::control(self, &mut head, peer)).await
        {
            return response;
        }
        let mut route = match route::find(engine, &head, peer) {
            Ok(route) => route,
            Err(problem) => return problem.response(),
        };
        let cleared = match self.guard(&route.origin) {
            Some(guard) => Box::pin(clear(guard, &mut head, &mut route)).await,
            None => clear_open(&head, &route, peer),
        };
        let cleared = cleared.and_then(|cleared| self.confine(&head, &route).map(|()| cleared));
        let (origin, forward) = (route.origin.clone(), route.forward);
        let wishes = origin.pelican().map(|_| pelican::Wishes::take(&mut head.headers));
        let (ask, cleared) = match cleared
            .and_then(|mut cleared| Ok((ask(head, route, cleared.token.take())?, cleared)))
        {
            Ok(admitted) => admitted,
            Err(problem) => return problem.response(),
        };
        let upload = || (!body.is_end_stream()).then(|| body.map_err(Into::into).boxed_unsync());
        // Boxed, or each hit would pay for moving the state of all that may follow.
        let mut response = match wishes {
            Some(wishes) => Box::pin(wishes.answer(engine, ask, upload())).await,
            None if self.upkeep.uploads.concerns(&ask) => {
                Box::pin(self.upkeep.uploads.answer(ask, upload())).await
            }
            None => match engine.answer_at_once(&ask) {
                Some(hit) => hit,
                None => Box::pin(engine.answer(ask, upload())).await,
            },
        };
        if !forward
            && (response.status().is_redirection()
                || matches!(response.status().as_u16(), 201 | 202))
        {
            localise(response.headers_mut(), &origin.namespace);
        }
        if origin.namespace.is_url_mode() {
            url_mode::clean_response(response.headers_mut());
        }
        if cleared.protected {
            keep_from_shared_caches(response.headers_mut(), cleared.token_in_query);
        }
        response
    }
}

fn check(engine: &Engine, head: &Parts) -> Result<(), Problem> {
    // hyper only bounds its buffer, which one large read can overshoot.
    let lines = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    if lines.sum::<usize>() > MAX_HEADER_BYTES {
        let detail = format!("a request may have at most {MAX_HEADER_BYTES} bytes of headers");
        return Err(Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, detail));
    }
    if head.method == Method::CONNECT {
        let detail = "a tunnel cannot be cached; ask for http://localhost:7878/https://host/path instead of setting https_proxy";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, detail));
    }
    if fields::list(&head.headers, header::VIA).any(|hop| hop.contains(&engine.pseudonym)) {
        let detail = "this request has passed through this proxy already; check the origin URL and the proxy variables";
        return Err(Problem::new(StatusCode::LOOP_DETECTED, detail));
    }
    Ok(())
}

/// `public` offers a namespace for reading, and not its origin's credentials for writing.
fn clear_open(head: &Parts, route: &Route, peer: Peer) -> Result<Cleared, Problem> {
    let namespace = &route.origin.namespace;
    if namespace.access.public
        && Action::of(&head.method) != Action::Read
        && !peer.is_on_this_machine()
        && namespace.holds_credentials()
    {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "this namespace is public for reading only; give it access_tokens to allow writes",
        ));
    }
    Ok(Cleared::default())
}

async fn clear(guard: &Guard, head: &mut Parts, route: &mut Route) -> Result<Cleared, Problem> {
    let (token, token_in_query) = access::take_token(&mut head.headers, &mut route.target);
    let action = Action::of(&head.method);
    let pass = guard.judge(token.as_deref(), action, route.target.path()).await?;
    // A move or copy reads its path and writes a second one, which could be any in the namespace.
    if matches!(head.method.as_str(), "COPY" | "MOVE") {
        guard.judge(token.as_deref(), Action::Read, route.target.path()).await?;
        guard.judge(token.as_deref(), Action::Modify, route.origin.namespace.label()).await?;
    } else {
        head.headers.remove("destination");
    }
    if pass == Pass::CreateOnly {
        head.headers.insert(header::IF_NONE_MATCH, HeaderValue::from_static("*"));
    }
    // What is fetched for everyone must be fetched as anyone.
    let is_shared = pass == Pass::Public && matches!(head.method, Method::GET | Method::HEAD);
    Ok(Cleared {
        token: token.filter(|_| route.origin.pelican().is_some() && !is_shared),
        protected: pass != Pass::Public,
        token_in_query,
    })
}

fn ask(
    mut head: Parts,
    Route { origin, target, forward }: Route,
    token: Option<String>,
) -> Result<Ask, Problem> {
    if origin.namespace.is_url_mode() {
        url_mode::clean_request(&mut head.headers);
    }
    // What the origin will not see must not choose a variant or a credential's copy either.
    if head.headers.contains_key(header::CONNECTION) {
        let create_only =
            head.headers.get(header::IF_NONE_MATCH).filter(|_| !head.method.is_safe()).cloned();
        fields::remove_hop_by_hop(&mut head.headers);
        create_only.into_iter().for_each(|condition| {
            _ = head.headers.entry(header::IF_NONE_MATCH).or_insert(condition)
        });
    }
    let too_many = |_| {
        Problem::new(
            StatusCode::RANGE_NOT_SATISFIABLE,
            format!("a request may have at most {MAX_RANGES} ranges"),
        )
    };
    let mut request = Request::new(head.headers, &origin.namespace.rules).map_err(too_many)?;
    // Range means something only to GET (RFC 9110 §14.2), but a signature may cover it anywhere.
    if head.method != Method::GET {
        request.ranges.0.clear();
    }
    if request.is_signed() {
        match head.uri.authority().and_then(|authority| authority.as_str().parse().ok()) {
            _ if origin.namespace.is_url_mode() && !forward => {
                drop(request.headers.remove(header::HOST))
            }
            Some(host) => drop(request.headers.entry(header::HOST).or_insert(host)),
            None => {}
        }
    }
    Ok(Ask { purpose: Purpose::Client, origin, method: head.method, target, request, token })
}

/// Keeps a client that is sent to another of the origin's URLs on the proxy.
fn localise(headers: &mut HeaderMap, namespace: &Namespace) {
    let path = fields::text(headers, header::LOCATION).and_then(|url| namespace.proxy_path(url));
    // Two slashes at the start would name a host.
    let path = path.map(|path| if path.starts_with("//") { format!("/.{path}") } else { path });
    if let Some(path) = path.and_then(|path| path.parse().ok()) {
        headers.insert(header::LOCATION, path);
    }
}

/// A cache downstream would share the answer if it saw no Authorization, or if the origin, knowing
/// nothing of this proxy's rules, called it public.
fn keep_from_shared_caches(headers: &mut HeaderMap, token_in_query: bool) {
    headers.remove("cdn-cache-control");
    if token_in_query || Directives::of_response(headers).shares_authorised() {
        headers.append(header::CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}
