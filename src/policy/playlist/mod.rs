//! HLS and DASH playlists: their links, and changes that leave every other byte as it is.

mod dash;
mod hls;
mod links;
mod template;
mod variables;

use std::ops::Range;

use http::{HeaderMap, header};

use super::path;
pub use links::{Kind, Link};
pub use variables::Variables;

pub const MAX_BYTES: usize = 16 << 20;

/// Text to put in the place of a span.
type Edit = (Range<usize>, String);

pub enum Playlist<'a> {
    Hls(hls::Playlist<'a>),
    Dash(dash::Manifest<'a>),
}

pub fn has_playlist_name(path: &str) -> bool {
    let ends_with = |ending: &str| {
        path.get(path.len().saturating_sub(ending.len())..)
            .is_some_and(|own| own.eq_ignore_ascii_case(ending))
    };
    ends_with(".m3u8") || ends_with(".mpd")
}

pub fn has_playlist_type(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE).map_or(&[][..], |kind| kind.as_bytes());
    let kind = kind.split(|&byte| byte == b';').next().unwrap_or(kind).trim_ascii_end();
    let ends_with = |ending: &[u8]| {
        kind[kind.len().saturating_sub(ending.len())..].eq_ignore_ascii_case(ending)
    };
    ends_with(b"mpegurl") || ends_with(b"dash+xml")
}

impl<'a> Playlist<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        hls::Playlist::parse(text)
            .map(Self::Hls)
            .or_else(|| dash::Manifest::parse(text).map(Self::Dash))
    }

    /// Whether more segments are to come.
    pub fn is_live(&self) -> bool {
        match self {
            Self::Hls(playlist) => playlist.is_live(),
            Self::Dash(manifest) => manifest.is_live(),
        }
    }

    /// Gives it the variables of the playlist that named it.
    pub fn import(&mut self, outer: &Variables) {
        if let Self::Hls(playlist) = self {
            playlist.imported = outer.clone();
        }
    }

    /// Those that the playlists which it names may import.
    pub fn variables(&self, url: &str) -> Variables {
        match self {
            Self::Hls(playlist) => playlist.variables(url),
            Self::Dash(_) => Variables::default(),
        }
    }

    /// As absolute URLs, in the order of play. `url` is the playlist's own.
    pub fn links(&self, url: &str) -> Result<Vec<Link>, String> {
        match self {
            Self::Hls(playlist) => playlist.links(url),
            Self::Dash(manifest) => manifest.links(url),
        }
    }

    /// With each absolute or root-relative link as `place` spells it, given its URL. None if that changes nothing.
    pub fn rewritten(&self, url: &str, place: &dyn Fn(&str) -> Option<String>) -> Option<String> {
        let respell = |base: &str, link: &str| {
            let absolute = absolute(base, link)?;
            // A player that reads from the cache would look for a root-relative link there.
            place(&absolute)
                .or(absolute.starts_with("http").then_some(absolute))
                .filter(|new| new != link)
        };
        let (text, edits) = match self {
            Self::Hls(playlist) => (playlist.text, playlist.edits(url, &respell)),
            Self::Dash(manifest) => (manifest.text, manifest.edits(url, &respell)),
        };
        (!edits.is_empty()).then(|| apply(text, edits))
    }

    /// Without the other renditions, or None if there are no others.
    pub fn with_rendition(&self, choice: &str) -> Result<Option<String>, String> {
        let (text, edits) = match self {
            Self::Hls(playlist) => (playlist.text, playlist.cuts_for(choice)?),
            Self::Dash(manifest) => (manifest.text, manifest.cuts_for(choice)?),
        };
        Ok((!edits.is_empty()).then(|| apply(text, edits)))
    }
}

/// None for a relative link. Nothing is escaped, as a link may be a template.
fn absolute(base: &str, link: &str) -> Option<String> {
    let (scheme, rest) = base.split_once("://")?;
    match link {
        _ if link.starts_with("//") => path::canonical_url(&format!(
            "{}:{link}",
            if scheme == "http" { scheme } else { "https" }
        )),
        _ if link.starts_with('/') => {
            Some(format!("{scheme}://{}{link}", rest.split(['/', '?']).next()?))
        }
        _ => path::canonical_url(link),
    }
}

fn apply(text: &str, mut edits: Vec<Edit>) -> String {
    edits.sort_by_key(|(span, _)| span.start);
    let (mut edited, mut copied) = (String::with_capacity(text.len()), 0);
    for (span, new) in edits {
        if let Some(kept) = text.get(copied..span.start) {
            edited.extend([kept, &new]);
            copied = span.end;
        }
    }
    edited + &text[copied..]
}

#[derive(Clone)]
struct Rendition<'a> {
    bandwidth: u64,
    height: Option<u64>,
    name: &'a str,
}

/// The place of the one that `best`, `worst`, a height such as `720p`, a bandwidth or a name means.
fn choose(renditions: &[Rendition], choice: &str) -> Result<usize, String> {
    let lower = choice.trim().to_ascii_lowercase();
    let fits = |(_, own): &(usize, &Rendition)| {
        matches!(&*lower, "best" | "worst")
            || own.name == choice
            || own.bandwidth.to_string() == lower
            || own.height.is_some_and(|height| height.to_string() == lower.trim_end_matches('p'))
    };
    let fitting = renditions.iter().enumerate().filter(fits);
    let rank = |(_, own): &(usize, &Rendition)| (own.height.is_some(), own.bandwidth);
    let has_video = renditions.iter().any(|own| own.height.is_some());
    let chosen = match &*lower {
        "worst" => fitting.filter(|(_, own)| own.height.is_some() == has_video).min_by_key(rank),
        _ => fitting.max_by_key(rank),
    };
    chosen.map(|(place, _)| place).ok_or_else(|| {
        let name = |own: &Rendition| {
            own.height.map_or(own.bandwidth.to_string(), |height| format!("{height}p"))
        };
        let mut seen = std::collections::HashSet::new();
        let names = renditions.iter().map(name).filter(|name| seen.insert(name.clone()));
        let names: Vec<_> = names.take(20).collect();
        format!("it has no rendition {choice:?}; choose best, worst or one of {}", names.join(", "))
    })
}
