//! What a token's scopes allow: the WLCG profile's `storage.*`, and SciTokens' `read` and `write`.

use http::Method;
use percent_encoding::percent_decode_str;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Create,
    /// Overwrite, delete or evict. It includes `Create` but not `Read`.
    Modify,
}

impl Action {
    pub fn of(method: &Method) -> Self {
        match method.as_str() {
            "GET" | "HEAD" | "OPTIONS" | "PROPFIND" => Self::Read,
            "PUT" | "MKCOL" => Self::Create,
            _ => Self::Modify,
        }
    }
}

/// What follows `prefix` in `path`, on whole segments. Each segment is decoded by itself, so an
/// encoded slash never separates two.
pub fn within<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    prefix.split('/').filter(|segment| !segment.is_empty()).try_fold(path, |rest, wanted| {
        let rest = rest.strip_prefix('/')?;
        let (segment, after) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        percent_decode_str(segment).eq(percent_decode_str(wanted)).then_some(after)
    })
}

/// Whether a space-separated list of scopes allows an action on a path.
pub fn allows(scopes: &str, action: Action, path: &str) -> bool {
    scopes.split(' ').any(|scope| {
        let (name, granted) = scope.split_once(':').unwrap_or((scope, ""));
        let fits = match name {
            "storage.read" | "read" => action == Action::Read,
            "storage.create" => action == Action::Create,
            "storage.modify" | "write" => action != Action::Read,
            _ => false,
        };
        // The WLCG profile requires a path, so a scope without one grants nothing.
        fits && granted.starts_with('/') && within(path, granted).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_covers_whole_segments_and_its_own_action() {
        for (scopes, action, path, allowed) in [
            ("storage.read:/data", Action::Read, "/data/x", true),
            ("openid read:/data/", Action::Read, "/d%61ta", true),
            ("storage.read:/", Action::Read, "/anything", true),
            ("storage.read:/data", Action::Read, "/database", false),
            ("storage.read:/data", Action::Read, "/data%2Fx", false),
            ("storage.read:/data", Action::Read, "//data/x", false),
            ("storage.read", Action::Read, "/x", false),
            ("storage.read:/", Action::Create, "/x", false),
            ("storage.create:/", Action::Modify, "/x", false),
            ("storage.modify:/", Action::Create, "/x", true),
            ("storage.modify:/", Action::Read, "/x", false),
        ] {
            assert_eq!(allows(scopes, action, path), allowed, "{scopes} {action:?} {path}");
        }
    }
}
