//! Turns the bytes of a configuration file into a tree that remembers its line numbers.
//! Scalars stay text, so `0660` and `off` mean what their setting says they mean.

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

pub const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 8;

#[derive(Debug, PartialEq)]
pub struct Node {
    pub line: usize,
    pub content: Content,
}

#[derive(Debug, PartialEq)]
pub enum Content {
    Nothing,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Key, Node)>),
}

#[derive(Debug, PartialEq)]
pub struct Key {
    pub line: usize,
    pub name: String,
}

/// A line number and what is wrong there.
pub type Fault = (usize, String);

pub fn parse(bytes: &[u8]) -> Result<Node, Fault> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err((1, "the file is larger than 1 MiB; is it the configuration file?".into()));
    }
    let text = decode(bytes)?;
    let mut tree = Tree { parser: Parser::new_from_str(&text), text: &text };
    let mut root = Node { line: 1, content: Content::Nothing };
    loop {
        match tree.next()? {
            (Event::StreamEnd, _) => return Ok(root),
            (Event::StreamStart | Event::DocumentStart | Event::DocumentEnd, _) => {}
            (event, line) => match tree.node(event, line, 0)? {
                Node { content: Content::Nothing, .. } => {}
                node if root.content == Content::Nothing => root = node,
                _ => {
                    return Err((
                        line,
                        "a second document starts here; remove the --- line above".into(),
                    ));
                }
            },
        }
    }
}

/// Decodes UTF-8 or UTF-16 and evens out what editors and web pages leave behind.
pub fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks::<2>();
        String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>())
            .ok()
            .filter(|text| rest.is_empty() && !text.contains('\0'))
            .ok_or((1, "the file is neither UTF-8 nor UTF-16; save it as UTF-8".to_owned()))
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace(['\u{a0}', '\u{202f}'], " ");
    match text.lines().position(|line| line.contains('\0')) {
        Some(index) => {
            Err((index + 1, "the file holds a NUL byte; save it as plain UTF-8 text".into()))
        }
        None => Ok(text),
    }
}

struct Tree<'a> {
    parser: Parser<std::str::Chars<'a>>,
    text: &'a str,
}

impl Tree<'_> {
    fn next(&mut self) -> Result<(Event, usize), Fault> {
        self.parser.next_token().map(|(event, mark)| (event, mark.line())).map_err(|error| {
            let line = error.marker().line();
            let near = self.text.lines().enumerate().skip(line.saturating_sub(2)).take(2);
            match near.filter(|(_, text)| text.trim_start_matches(' ').starts_with('\t')).last() {
                Some((index, _)) => {
                    (index + 1, "a tab indents this line; YAML needs spaces".into())
                }
                None => (
                    line,
                    format!(
                        "{}; check the indentation, and quote values that hold \": \"",
                        error.info()
                    ),
                ),
            }
        })
    }

    fn node(&mut self, event: Event, line: usize, depth: usize) -> Result<Node, Fault> {
        if depth > MAX_DEPTH {
            return Err((
                line,
                "this is nested deeper than any setting; check the indentation".into(),
            ));
        }
        let content = match event {
            Event::Scalar(text, style, ..) => scalar(text, style).map_err(|fault| (line, fault))?,
            Event::SequenceStart(..) => Content::List(self.list(depth + 1)?),
            Event::MappingStart(..) => Content::Map(self.map(depth + 1)?),
            _ => {
                return Err((
                    line,
                    "aliases are not supported; put shared values at the top level".into(),
                ));
            }
        };
        Ok(Node { line, content })
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Node>, Fault> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(items),
                (event, line) => items.push(self.node(event, line, depth)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Vec<(Key, Node)>, Fault> {
        let mut pairs = Vec::new();
        loop {
            let key = match self.next()? {
                (Event::MappingEnd, _) => return Ok(pairs),
                (Event::Scalar(name, ..), line) => Key { line, name },
                (_, line) => {
                    return Err((line, "a key must be a plain word; write key: value".into()));
                }
            };
            let (event, line) = self.next()?;
            pairs.push((key, self.node(event, line, depth)?));
        }
    }
}

fn scalar(text: String, style: TScalarStyle) -> Result<Content, String> {
    let plain = style == TScalarStyle::Plain;
    if text.contains('\u{fffd}') {
        // Comments may be in any code page, but a value's letters cannot be guessed.
        Err("this value is not UTF-8; save the file as UTF-8".into())
    } else if plain && text.starts_with(['“', '”', '„', '‘', '’', '«']) {
        Err("this value is in curly quotes; use straight ones".into())
    } else if plain && matches!(text.as_str(), "" | "~" | "null") {
        Ok(Content::Nothing)
    } else {
        Ok(Content::Text(text.trim().to_owned()))
    }
}
