//! A small XML document as a tree, with the place of each value in the text.

use std::ops::Range;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

const MAX_DEPTH: usize = 64;

#[derive(Debug, Default)]
pub struct Value {
    pub text: String,
    pub span: Range<usize>,
}

/// Names are without their prefixes.
#[derive(Debug, Default)]
pub struct Node {
    pub name: String,
    pub attributes: Vec<(String, Value)>,
    /// Empty where there are children.
    pub content: Value,
    pub span: Range<usize>,
    pub children: Vec<Node>,
}

impl Value {
    fn at(xml: &str, span: Range<usize>) -> Option<Self> {
        let raw = xml.get(span.clone())?;
        let text =
            match raw.trim().strip_prefix("<![CDATA[").and_then(|rest| rest.strip_suffix("]]>")) {
                Some(literal) => literal.to_owned(),
                // People leave the & of a query as it is.
                None => unescape(raw).map_or_else(|_| raw.replace("&amp;", "&"), String::from),
            };
        Some(Self { text, span })
    }
}

impl Node {
    /// The root, or None if the document is not well formed.
    pub fn parse(xml: &str) -> Option<Self> {
        let body = xml.trim_start_matches('\u{feff}');
        let (mut reader, offset) = (Reader::from_str(body), xml.len() - body.len());
        reader.config_mut().allow_dangling_amp = true;
        let mut open: Vec<Self> = Vec::new();
        loop {
            let start = offset + reader.buffer_position() as usize;
            let event = reader.read_event().ok()?;
            let end = offset + reader.buffer_position() as usize;
            let closed = match event {
                Event::Start(tag) if open.len() < MAX_DEPTH => {
                    open.push(Self::of_tag(xml, &tag, start..end)?);
                    continue;
                }
                Event::Empty(tag) => Self::of_tag(xml, &tag, start..end)?,
                Event::End(_) => {
                    let mut node = open.pop()?;
                    if node.children.is_empty() {
                        node.content = Value::at(xml, node.span.end..start)?;
                    }
                    node.span.end = end;
                    node
                }
                Event::Start(_) | Event::Eof => return None,
                _ => continue,
            };
            match open.last_mut() {
                Some(parent) => parent.children.push(closed),
                None => return Some(closed),
            }
        }
    }

    fn of_tag(xml: &str, tag: &BytesStart, span: Range<usize>) -> Option<Self> {
        let mut attributes = Vec::new();
        for attribute in tag.attributes().with_checks(false) {
            let attribute = attribute.ok()?;
            // The reader lends each value from the document itself.
            let start = attribute.value.as_ptr().addr().checked_sub(xml.as_ptr().addr())?;
            let value = Value::at(xml, start..start + attribute.value.len())?;
            attributes.push((attribute.key.local_name().into_inner().to_owned(), value));
        }
        Some(Self {
            name: tag.local_name().into_inner().to_owned(),
            attributes,
            span,
            ..Self::default()
        })
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.text.trim())
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    pub fn text_of(&self, child: &str) -> Option<&str> {
        Some(self.child(child)?.content.text.trim())
    }
}
