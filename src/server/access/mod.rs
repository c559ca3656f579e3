//! Who may do what in a namespace. Every request is judged before the cache is looked at, so a
//! refusal says nothing of what is stored.

mod guard;
mod issuer;
mod jwt;
mod refusal;
mod token;

use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, StatusCode, header};

use super::listen::Peer;
use crate::cache::{Engine, Problem};
use crate::config::{Source, below, split_url};
use crate::origin::Origin;
use crate::policy::path;
use crate::policy::scope::Action;
pub use guard::{Grant, Guard};
pub use token::take_token;

/// What the rest of a request's handling needs to know of its access check.
#[derive(Default)]
pub struct Authorised {
    /// The client's token, where the origin needs it too.
    pub token: Option<String>,
    pub protected: bool,
    pub token_in_query: bool,
}

/// The guard of each protected namespace.
pub struct Guards(Vec<(Arc<Origin>, Guard)>);

impl Guards {
    pub fn new(origins: &[Arc<Origin>]) -> Self {
        Self(
            origins
                .iter()
                .filter_map(|origin| Some((origin.clone(), Guard::of(origin)?)))
                .collect(),
        )
    }

    pub fn of(&self, origin: &Arc<Origin>) -> Option<&Guard> {
        self.0.iter().find(|(guarded, _)| Arc::ptr_eq(guarded, origin)).map(|(_, guard)| guard)
    }

    /// Where the namespace is protected, this also takes the token out of the request.
    pub async fn authorise(
        &self,
        engine: &Engine,
        head: &mut Parts,
        origin: &Arc<Origin>,
        target: &mut PathAndQuery,
        peer: Peer,
    ) -> Result<Authorised, Problem> {
        let authorised = match self.of(origin) {
            // Boxed, or each hit in an open namespace would pay for moving its state.
            Some(guard) => Box::pin(authorise_guarded(guard, head, origin, target)).await?,
            None => authorise_open(head, origin, peer)?,
        };
        if !self.0.is_empty() {
            check_destination(engine, head, origin, target.path())?;
        }
        Ok(authorised)
    }
}

/// `public` offers a namespace for reading, and not its origin's credentials for writing.
fn authorise_open(head: &Parts, origin: &Origin, peer: Peer) -> Result<Authorised, Problem> {
    let namespace = &origin.namespace;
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
    Ok(Authorised::default())
}

async fn authorise_guarded(
    guard: &Guard,
    head: &mut Parts,
    origin: &Arc<Origin>,
    target: &mut PathAndQuery,
) -> Result<Authorised, Problem> {
    let (token, token_in_query) = take_token(&mut head.headers, target);
    let action = Action::in_detail(&head.method);
    let grant = guard.authorise(token.as_deref(), action, target.path()).await?;
    // A move or copy reads its path and writes a second one, which could be any in the namespace.
    if matches!(head.method.as_str(), "COPY" | "MOVE") {
        guard.authorise(token.as_deref(), Action::Read, target.path()).await?;
        guard.authorise(token.as_deref(), Action::Modify, origin.namespace.label()).await?;
    } else {
        head.headers.remove("destination");
    }
    if grant == Grant::CreateOnly {
        head.headers.insert(header::IF_NONE_MATCH, HeaderValue::from_static("*"));
    }
    // What is fetched for everyone must be fetched as anyone.
    let is_shared = grant == Grant::Public && matches!(head.method, Method::GET | Method::HEAD);
    Ok(Authorised {
        token: token.filter(|_| origin.pelican().is_some() && !is_shared),
        protected: grant != Grant::Public,
        token_in_query,
    })
}

/// A move or copy must not reach what another rule protects. Only the path is judged, as an
/// origin may pay no heed to the host.
fn check_destination(
    engine: &Engine,
    head: &Parts,
    origin: &Arc<Origin>,
    path: &str,
) -> Result<(), Problem> {
    let namespace = &origin.namespace;
    if !matches!(namespace.source, Source::Http(_)) {
        return Ok(());
    }
    let stays = |destination: &HeaderValue| {
        let asked = namespace.origin_url(path);
        let url = path::resolve(&asked, destination.as_bytes())?;
        let rest = below(split_url(&url).1, split_url(namespace.source.base()).1)?;
        let target = format!("{}{rest}", namespace.prefix).parse().ok()?;
        Some(Arc::ptr_eq(&engine.resolve(target).ok()?.origin, origin))
    };
    if head.headers.get_all("destination").iter().all(|value| stays(value) == Some(true)) {
        return Ok(());
    }
    Err(Problem::new(StatusCode::FORBIDDEN, "the Destination lies outside this namespace"))
}
