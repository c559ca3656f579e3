//! What a token's scopes allow: the WLCG profile's `storage.*`, and SciTokens' `read` and `write`.

use http::Method;
use percent_encoding::percent_decode_str;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    /// Learn an object's size and checksum, which any scope on it allows.
    Stat,
    Create,
    MakeDirectory,
    /// Overwrite, delete or evict. It includes `Create` but not `Read`.
    Modify,
}

impl Action {
    /// As `of`, with the distinctions that only a token's scopes make.
    pub fn in_detail(method: &Method) -> Self {
        match method.as_str() {
            "HEAD" => Self::Stat,
            "MKCOL" => Self::MakeDirectory,
            _ => Self::of(method),
        }
    }

    pub fn only_reads(self) -> bool {
        matches!(self, Self::Read | Self::Stat)
    }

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
            "storage.read" | "read" => action.only_reads(),
            "storage.create" => !matches!(action, Action::Read | Action::Modify),
            "storage.modify" | "write" => action != Action::Read,
            "storage.stage" => action == Action::Stat,
            _ => false,
        };
        let covers = match within(path, granted) {
            // A final slash names a directory, which may not be made a file.
            Some("") => action != Action::Create || !granted.ends_with('/'),
            Some(_) => true,
            // What lies in a directory cannot be made without those that lead to it.
            None => action == Action::MakeDirectory && within(granted, path).is_some(),
        };
        fits && granted.starts_with('/') && covers
    })
}

/// The WLCG profile has a token refused whole if one of its storage scopes has no path.
pub fn lacks_a_path(scopes: &str) -> bool {
    let has_path =
        |scope: &str| scope.split_once(':').is_some_and(|(_, path)| path.starts_with('/'));
    scopes.split(' ').any(|scope| scope.starts_with("storage.") && !has_path(scope))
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
            ("storage.create:/a", Action::Stat, "/a/x", true),
            ("storage.modify:/a", Action::Stat, "/b", false),
            ("storage.create:/a/b", Action::MakeDirectory, "/a/", true),
            ("storage.create:/a/b", Action::MakeDirectory, "/a/c", false),
            ("storage.create:/a/b", Action::Create, "/a", false),
            ("storage.create:/a/b", Action::Create, "/a/b", true),
            ("storage.create:/a/b/", Action::Create, "/a/b", false),
            ("storage.create:/a/b/", Action::MakeDirectory, "/a/b", true),
        ] {
            assert_eq!(allows(scopes, action, path), allowed, "{scopes} {action:?} {path}");
        }
    }
}
