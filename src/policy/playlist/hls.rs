//! HLS (RFC 8216).

use std::ops::Range;

use super::links::{Kind, Link, Links, MOST_LINK_BYTES};
use super::{Edit, Rendition, Variables, choose};
use crate::policy::path;

const VARIANT: &str = "#EXT-X-STREAM-INF";
const MOST_VARIABLES: usize = 256;

/// Without the white space around it.
#[derive(Clone, Copy)]
struct Line<'a> {
    start: usize,
    text: &'a str,
}

pub struct Playlist<'a> {
    pub(super) text: &'a str,
    lines: Vec<Line<'a>>,
    pub(super) imported: Variables,
}

impl<'a> Line<'a> {
    fn span(&self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    /// None for a link.
    fn tag(&self) -> Option<&'a str> {
        self.text.split(':').next().filter(|tag| tag.starts_with('#'))
    }

    /// An attribute's value, without its quotes.
    fn attribute(&self, name: &str) -> Option<Self> {
        let mut rest = self.text.split_once(':')?.1;
        loop {
            let (own, after) = rest.split_once('=')?;
            let (from, end) = after.strip_prefix('"').map_or((after, ','), |quoted| (quoted, '"'));
            let (value, after) = from.split_once(end).unwrap_or((from, ""));
            if own.trim_matches([',', ' ']) == name {
                return Some(Self { start: self.span().end - from.len(), text: value });
            }
            rest = after;
        }
    }

    fn text_of(&self, name: &str) -> Option<&'a str> {
        Some(self.attribute(name)?.text)
    }
}

impl<'a> Playlist<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let (mut lines, mut start) = (Vec::new(), 0);
        for raw in text.split_inclusive(['\n', '\r']) {
            let from = raw.trim_start_matches('\u{feff}').trim_start();
            if !from.is_empty() {
                lines.push(Line { start: start + raw.len() - from.len(), text: from.trim_end() });
            }
            start += raw.len();
        }
        let is_playlist = lines.first()?.text.starts_with("#EXTM3U");
        is_playlist.then(|| Self { text, lines, imported: Variables::default() })
    }

    fn has(&self, start: &str) -> bool {
        self.lines.iter().any(|line| line.text.starts_with(start))
    }

    pub(super) fn is_live(&self) -> bool {
        self.has("#EXT-X-TARGETDURATION")
            && !self.has("#EXT-X-ENDLIST")
            && !self.has("#EXT-X-PLAYLIST-TYPE:VOD")
    }

    /// Each link, with what it leads to. Those of low-latency streams only repeat others.
    fn references(&self) -> impl Iterator<Item = (Line<'a>, Option<Kind>)> {
        let mut next = Kind::Segment;
        self.lines.iter().filter_map(move |line| {
            let kind = match line.tag() {
                None => return Some((*line, Some(std::mem::replace(&mut next, Kind::Segment)))),
                Some(tag @ (VARIANT | "#EXT-X-GAP")) => {
                    next = if tag == VARIANT { Kind::Playlist } else { Kind::PossibleSegment };
                    return None;
                }
                Some("#EXT-X-MEDIA" | "#EXT-X-I-FRAME-STREAM-INF") => Some(Kind::Playlist),
                Some("#EXT-X-KEY" | "#EXT-X-SESSION-KEY" | "#EXT-X-SESSION-DATA") => {
                    Some(Kind::Key)
                }
                Some("#EXT-X-MAP") => Some(Kind::Segment),
                Some(tag) if tag.starts_with("#EXT-X-") => None,
                Some(_) => return None,
            };
            Some((line.attribute("URI")?, kind))
        })
    }

    fn definitions(&self) -> impl Iterator<Item = &Line<'a>> {
        self.lines.iter().filter(|line| line.tag() == Some("#EXT-X-DEFINE"))
    }

    pub(super) fn variables(&self, url: &str) -> Variables {
        let query = url.split_once('?').map_or("", |(_, query)| query);
        let mut variables = Variables::default();
        for line in self.definitions().take(MOST_VARIABLES) {
            if let Some((name, value)) = line.text_of("NAME").zip(line.text_of("VALUE")) {
                variables.define(name, value);
            } else if let Some(name) = line.text_of("IMPORT")
                && let Some(value) = self.imported.get(name)
            {
                variables.define(name, value);
            } else if let Some(name) = line.text_of("QUERYPARAM")
                && let Some(value) = path::parameter(query, name)
            {
                variables.define(name, &value);
            }
        }
        variables
    }

    pub(super) fn links(&self, url: &str) -> Result<Vec<Link>, String> {
        let (mut links, variables) = (Links::default(), self.variables(url));
        for (link, kind) in self.references() {
            if let Some(kind) = kind {
                links.add(url, &variables.fill(link.text), kind)?;
            }
        }
        Ok(links.all)
    }

    /// None at all if they would be too large.
    pub(super) fn edits(
        &self,
        url: &str,
        respell: &dyn Fn(&str, &str) -> Option<String>,
    ) -> Vec<Edit> {
        let variables = self.variables(url);
        let (mut edits, mut bytes) = (self.edits_for_importers(url, respell), 0);
        let keeps_variables = edits.is_empty();
        for (link, _) in self.references() {
            let filled = variables.fill(link.text);
            let new = respell(url, &filled)
                .or_else(|| (!keeps_variables && filled != link.text).then(|| filled.to_string()));
            bytes += new.as_ref().map_or(filled.len(), String::len);
            if bytes > MOST_LINK_BYTES {
                return Vec::new();
            }
            // A value from the query may hold anything.
            let new = new.filter(|new| !new.contains(['"', '\r', '\n']));
            edits.extend(new.map(|new| (link.span(), new)));
        }
        edits
    }

    /// A variant that imports a URL is read with no knowledge of it, so it is rewritten where it is defined.
    fn edits_for_importers(
        &self,
        url: &str,
        respell: &dyn Fn(&str, &str) -> Option<String>,
    ) -> Vec<Edit> {
        let edit = |line: &Line| {
            let value = line.attribute("VALUE").filter(|value| value.text.contains("://"))?;
            let new = respell(url, value.text)?;
            let new = if value.text.ends_with('/') { &new } else { new.trim_end_matches('/') };
            Some((value.span(), new.to_owned()))
        };
        let definitions =
            self.definitions().take(if self.has(VARIANT) { MOST_VARIABLES } else { 0 });
        definitions.filter_map(edit).collect()
    }

    /// The chosen variant keeps the groups of sound and subtitles that it names.
    pub(super) fn cuts_for(&self, choice: &str) -> Result<Vec<Edit>, String> {
        let (mut variants, mut tag) = (Vec::new(), None);
        for line in &self.lines {
            match line.tag() {
                Some(VARIANT) => tag = Some(line),
                Some(_) => {}
                None => variants.extend(tag.take().map(|tag| (tag, line))),
            }
        }
        if variants.is_empty() {
            return Ok(Vec::new());
        }
        let describe = |(tag, link): &(&Line<'a>, &Line<'a>)| Rendition {
            bandwidth: tag.text_of("BANDWIDTH").and_then(|text| text.parse().ok()).unwrap_or(0),
            height: tag.text_of("RESOLUTION").and_then(|size| size.split_once('x')?.1.parse().ok()),
            name: link.text,
        };
        let (chosen, _) =
            variants.remove(choose(&variants.iter().map(describe).collect::<Vec<_>>(), choice)?);
        let is_unused = |line: &&Line| match line.tag() {
            Some("#EXT-X-MEDIA") => {
                line.text_of("TYPE").and_then(|kind| chosen.text_of(kind))
                    != line.text_of("GROUP-ID")
            }
            tag => tag == Some("#EXT-X-I-FRAME-STREAM-INF"),
        };
        let others = variants.into_iter().flat_map(|(tag, link)| [tag, link]);
        Ok(others
            .chain(self.lines.iter().filter(is_unused))
            .map(|line| (line.span(), String::new()))
            .collect())
    }
}
