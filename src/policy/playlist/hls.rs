//! HLS (RFC 8216).

use std::ops::Range;

use super::{Edit, Kind, Link, Rendition, choose};
use crate::policy::path;

const VARIANT: &str = "#EXT-X-STREAM-INF";

/// Without the white space around it.
#[derive(Clone, Copy)]
struct Line<'a> {
    start: usize,
    text: &'a str,
}

pub struct Playlist<'a> {
    pub(super) text: &'a str,
    lines: Vec<Line<'a>>,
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
        lines.first()?.text.starts_with("#EXTM3U").then_some(Self { text, lines })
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
        let mut is_variant = false;
        self.lines.iter().filter_map(move |line| {
            let kind = match line.tag() {
                None if std::mem::take(&mut is_variant) => {
                    return Some((*line, Some(Kind::Playlist)));
                }
                None => return Some((*line, Some(Kind::Segment))),
                Some(VARIANT) => {
                    is_variant = true;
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

    pub(super) fn links(&self, url: &str) -> Vec<Link> {
        let link = |(reference, kind): (Line, Option<Kind>)| {
            Some(Link { kind: kind?, url: path::resolve_link(url, reference.text)?, track: 0 })
        };
        self.references().filter_map(link).collect()
    }

    pub(super) fn edits(
        &self,
        url: &str,
        respell: &dyn Fn(&str, &str) -> Option<String>,
    ) -> Vec<Edit> {
        self.references()
            .filter_map(|(link, _)| Some((link.span(), respell(url, link.text)?)))
            .collect()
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
