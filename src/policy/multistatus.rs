//! Editing a WebDAV multistatus document as it streams by (RFC 4918 §13). What is not edited keeps its bytes.

use quick_xml::Reader;
use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;

/// The most that is held of one member.
const MAX_MEMBER: usize = 8 << 20;
/// Bytes that are read again as each piece comes. More wait until they have doubled.
const ALWAYS_REREAD: usize = 64 << 10;

pub trait Editor {
    /// Whether the member with this `href` stays.
    fn keeps(&mut self, _href: &str) -> bool {
        true
    }

    /// What to put in the place of any `href`.
    fn rename(&self, _href: &str) -> Option<String> {
        None
    }

    /// Members to add after the last.
    fn additions(&mut self) -> String {
        String::new()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Prolog,
    Members,
    After,
    /// It is not what it should be, so the rest passes as it is.
    Lost,
}

pub struct Rewriter<E> {
    editor: E,
    position: Position,
    held: Vec<u8>,
    /// How much was held when it was last found to end within an element.
    unfinished: usize,
}

impl<E: Editor> Rewriter<E> {
    pub fn new(editor: E) -> Self {
        Self { editor, position: Position::Prolog, held: Vec::new(), unfinished: 0 }
    }

    /// Takes a piece of any size, and returns what is ready.
    pub fn feed(&mut self, piece: &[u8]) -> Vec<u8> {
        self.held.extend_from_slice(piece);
        if self.unfinished > ALWAYS_REREAD && self.held.len() < 2 * self.unfinished {
            return Vec::new();
        }
        self.edit_held()
    }

    /// The rest, and whether the editor has seen the whole document.
    pub fn finish(&mut self) -> (Vec<u8>, bool) {
        let mut rest = self.edit_held();
        rest.append(&mut self.held);
        (rest, self.position == Position::After)
    }

    fn edit_held(&mut self) -> Vec<u8> {
        let (held, mut ready) = (std::mem::take(&mut self.held), Vec::new());
        let mut rest = &held[..];
        while let Some(used) = self.edit_next(rest, &mut ready) {
            rest = &rest[used..];
        }
        if rest.len() > MAX_MEMBER && self.position != Position::After {
            self.position = Position::Lost;
        }
        match self.position {
            Position::After | Position::Lost => ready.extend_from_slice(rest),
            Position::Prolog | Position::Members => self.held = rest.to_vec(),
        }
        self.unfinished = self.held.len();
        ready
    }

    /// Edits up to the end of the next tag of the root, or of its next child. None if that has yet to come.
    fn edit_next(&mut self, text: &[u8], ready: &mut Vec<u8>) -> Option<usize> {
        if matches!(self.position, Position::After | Position::Lost) {
            return None;
        }
        let mut reader = Reader::from_reader(text);
        let config = reader.config_mut();
        (config.check_end_names, config.allow_unmatched_ends) = (false, true);
        let (mut depth, mut content_start, mut hrefs) = (0, 0, Vec::new());
        loop {
            let event = reader.read_event().ok()?;
            let end = text.len() - reader.get_ref().len();
            let tag_start = || text[..end].iter().rposition(|&byte| byte == b'<').unwrap_or(0);
            match event {
                Event::Eof => return None,
                Event::Start(_) if self.position == Position::Prolog => {
                    self.position = Position::Members;
                    ready.extend_from_slice(&text[..end]);
                    return Some(end);
                }
                Event::Empty(root) if self.position == Position::Prolog => {
                    ready.extend_from_slice(&text[..end - 2]);
                    let (added, name) = (self.editor.additions(), root.name().into_inner());
                    ready.extend(format!(">{added}</{name}>").bytes());
                    self.position = Position::After;
                    return Some(end);
                }
                Event::End(_) if depth == 0 => {
                    ready.extend_from_slice(&text[..tag_start()]);
                    ready.extend(self.editor.additions().bytes());
                    self.position = Position::After;
                    return Some(tag_start());
                }
                Event::Start(_) => (depth, content_start) = (depth + 1, end),
                Event::End(tag) => {
                    depth -= 1;
                    if tag.local_name().into_inner() == "href" && content_start > 0 {
                        hrefs.push((content_start..tag_start(), depth == 1));
                    }
                    content_start = 0;
                    if depth == 0 {
                        self.edit_member(&text[..end], &hrefs, ready);
                        return Some(end);
                    }
                }
                _ => {}
            }
        }
    }

    /// Each of `hrefs` is where one's content lies, and whether it names the member itself.
    fn edit_member(
        &mut self,
        text: &[u8],
        hrefs: &[(std::ops::Range<usize>, bool)],
        ready: &mut Vec<u8>,
    ) {
        let own = hrefs.iter().find(|(_, is_own)| *is_own);
        let own = own.and_then(|(place, _)| content(&text[place.clone()]));
        if own.is_some_and(|href| !self.editor.keeps(&href)) {
            return;
        }
        let mut copied = 0;
        for (place, _) in hrefs {
            if let Some(new) =
                content(&text[place.clone()]).and_then(|href| self.editor.rename(&href))
            {
                ready.extend_from_slice(&text[copied..place.start]);
                ready.extend(escape(new).bytes());
                copied = place.end;
            }
        }
        ready.extend_from_slice(&text[copied..]);
    }
}

fn content(raw: &[u8]) -> Option<String> {
    let raw = str::from_utf8(raw).ok()?.trim();
    match raw.strip_prefix("<![CDATA[").and_then(|rest| rest.strip_suffix("]]>")) {
        Some(literal) => Some(literal.to_owned()),
        None => Some(unescape(raw).map_or_else(|_| raw.to_owned(), String::from)),
    }
}
