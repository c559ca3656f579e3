//! Values that come from a file or a variable and must reach no log.

use std::fmt;
use std::path::{Path, PathBuf};

use http::{HeaderName, HeaderValue};
use zeroize::Zeroizing;

use super::layers::resolve_path;

#[derive(Clone)]
enum Part {
    Text(Zeroizing<String>),
    File(PathBuf),
}

/// Text with `${env:NAME}` and `${file:PATH}` in it. Files are read at each use, so they can rotate.
#[derive(Clone)]
pub struct Secret(Vec<Part>);

impl Secret {
    pub fn parse(mut text: &str, base: &Path) -> Result<Self, String> {
        let literal = |text: &str| Part::Text(Zeroizing::new(text.to_owned()));
        let mut parts = Vec::new();
        while let Some((before, rest)) = text.split_once("${") {
            let (reference, after) = rest.split_once('}').ok_or("a ${ is not closed; add the }")?;
            parts.push(literal(before));
            parts.push(match reference.split_once(':') {
                Some(("file", path)) => Part::File(resolve_path(path.trim(), base)?),
                Some(("env", name)) => match std::env::var(name.trim()) {
                    Ok(value) if !value.trim().is_empty() => literal(value.trim()),
                    _ => return Err(format!("the variable {name:?} is not set; export it first")),
                },
                _ => return Err("write a reference as ${env:NAME} or ${file:PATH}".into()),
            });
            text = after;
        }
        parts.push(literal(text));
        let secret = Self(parts);
        secret.reveal()?;
        Ok(secret)
    }

    pub fn in_file(path: &str, base: &Path) -> Result<Self, String> {
        let secret = Self(vec![Part::File(resolve_path(path, base)?)]);
        secret.reveal().map(|_| secret)
    }

    pub fn reveal(&self) -> Result<Zeroizing<String>, String> {
        let mut whole = Zeroizing::new(String::new());
        for part in &self.0 {
            match part {
                Part::Text(text) => whole.push_str(text),
                Part::File(path) => {
                    let read = std::fs::read_to_string(path).map(Zeroizing::new);
                    let text =
                        read.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
                    whole.push_str(text.trim_start_matches('\u{feff}').trim());
                }
            }
        }
        Ok(whole)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// A header added to requests to the origin.
#[derive(Clone, Debug)]
pub struct AddedHeader {
    pub name: HeaderName,
    value: Secret,
}

impl AddedHeader {
    pub fn parse(text: &str, base: &Path) -> Result<Self, String> {
        let form = "write a header as \"Name: value\"";
        let (name, value) = text.split_once(':').ok_or(form)?;
        let name: HeaderName = name.trim().parse().map_err(|_| form)?;
        if matches!(
            name.as_str(),
            "range" | "if-range" | "content-length" | "transfer-encoding" | "connection"
        ) {
            return Err(format!("{name} is set by the proxy itself; remove it"));
        }
        let header = Self { name, value: Secret::parse(value.trim(), base)? };
        header.value()?;
        Ok(header)
    }

    pub fn value(&self) -> Result<HeaderValue, String> {
        let mut value = HeaderValue::from_str(&self.value.reveal()?).map_err(|_| {
            format!("the value of {} holds a line break or a control character", self.name)
        })?;
        value.set_sensitive(true);
        Ok(value)
    }
}
