//! The little XML that the listener reads and writes.

use http::{HeaderValue, header};
use quick_xml::Reader;
use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;

use crate::cache::{Body, Response};

pub const NAMESPACE: &str = r#"xmlns="http://s3.amazonaws.com/doc/2006-03-01/""#;

pub fn element(name: &str, text: &str) -> String {
    let text = escape(text).replace('\n', "&#10;").replace('\r', "&#13;");
    format!("<{name}>{text}</{name}>")
}

pub fn timestamp(milliseconds: u64) -> String {
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(milliseconds / 1000);
    humantime::format_rfc3339_millis(time).to_string()
}

pub fn response(root: String) -> Response {
    let document = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{root}");
    let length = document.len();
    let mut response = Response::new(Body::whole(document));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    response
}

pub struct Element<'a> {
    pub name: String,
    /// As it is written.
    pub inner: &'a str,
}

impl<'a> Element<'a> {
    /// None unless the document is well formed and its root has this name.
    pub fn root(document: &'a [u8], name: &str) -> Option<Self> {
        elements_in(str::from_utf8(document).ok()?)?.pop().filter(|root| root.name == name)
    }

    pub fn children(&self) -> Vec<Element<'a>> {
        elements_in(self.inner).unwrap_or_default()
    }

    pub fn text(&self) -> String {
        unescape(self.inner).unwrap_or_default().into_owned()
    }

    pub fn child_text(&self, name: &str) -> Option<String> {
        self.children().iter().find(|child| child.name == name).map(Element::text)
    }
}

fn elements_in(xml: &str) -> Option<Vec<Element<'_>>> {
    let xml = xml.trim_start_matches('\u{feff}');
    let (mut reader, mut elements) = (Reader::from_str(xml), Vec::new());
    loop {
        let (tag, inner) = match reader.read_event().ok()? {
            Event::Start(tag) => {
                let span = reader.read_to_end(tag.name()).ok()?;
                (tag, xml.get(span.start as usize..span.end as usize)?)
            }
            Event::Empty(tag) => (tag, ""),
            Event::Eof => return Some(elements),
            _ => continue,
        };
        elements.push(Element { name: tag.local_name().into_inner().to_owned(), inner });
    }
}
