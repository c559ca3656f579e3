//! Just enough HTTP/1.1 for both ends. It is written by hand so that tests can send what a
//! library would refuse or tidy up, and share no parser with the product.

use std::fmt;
use std::io::{self, BufRead, ErrorKind, Read, Write};

/// A TCP, Unix or TLS connection.
pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// Header fields in wire order, repeats included. Names match in any case.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.0.iter().filter(|(field, _)| field.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    pub fn add(&mut self, name: &str, value: impl ToString) {
        self.0.push((name.to_owned(), value.to_string()));
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.remove(name);
        self.add(name, value);
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(field, _)| !field.eq_ignore_ascii_case(name));
    }

    /// Reads fields up to and including the blank line.
    pub fn read(from: &mut impl BufRead) -> io::Result<Self> {
        let mut headers = Self::default();
        loop {
            let line = read_line(from)?;
            if line.is_empty() {
                return Ok(headers);
            }
            let (name, value) = line.split_once(':').ok_or(ErrorKind::InvalidData)?;
            headers.add(name, value.trim());
        }
    }
}

/// The wire form, with the blank line that ends it.
impl fmt::Display for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, value)| write!(f, "{name}: {value}\r\n"))?;
        f.write_str("\r\n")
    }
}

pub fn read_line(from: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    from.read_line(&mut line)?;
    Ok(line.strip_suffix("\r\n").ok_or(ErrorKind::UnexpectedEof)?.to_owned())
}

/// How a body ends, and how far it has been read.
pub enum Decoder {
    Length { left: u64 },
    Chunked { left_in_chunk: u64 },
    UntilClose,
}

impl Decoder {
    pub const EMPTY: Self = Self::Length { left: 0 };

    /// The framing that `headers` declare, if any.
    pub fn declared(headers: &Headers) -> Option<Self> {
        if headers.get("Transfer-Encoding") == Some("chunked") {
            return Some(Self::Chunked { left_in_chunk: 0 });
        }
        headers.get("Content-Length").map(|length| Self::Length { left: length.parse().unwrap() })
    }

    /// Appends to `body` until it is `goal` bytes long or has ended. A body that breaks off is an
    /// error, and what arrived before the break is kept.
    pub fn fill(
        &mut self,
        from: &mut impl BufRead,
        body: &mut Vec<u8>,
        goal: u64,
    ) -> io::Result<()> {
        while (body.len() as u64) < goal {
            let wanted = goal - body.len() as u64;
            match self {
                Self::Length { left: 0 } => break,
                Self::Length { left } => *left -= append(from, body, wanted.min(*left))?,
                Self::Chunked { left_in_chunk: left @ 0 } => {
                    *left = u64::from_str_radix(&read_line(from)?, 16).map_err(io::Error::other)?;
                    if *left == 0 {
                        Headers::read(from)?;
                        *self = Self::EMPTY;
                    }
                }
                Self::Chunked { left_in_chunk: left } => {
                    *left -= append(from, body, wanted.min(*left))?;
                    if *left == 0 {
                        read_line(from)?;
                    }
                }
                Self::UntilClose if from.fill_buf()?.is_empty() => *self = Self::EMPTY,
                Self::UntilClose => drop(append(from, body, wanted)?),
            }
        }
        Ok(())
    }
}

fn append(from: &mut impl BufRead, body: &mut Vec<u8>, at_most: u64) -> io::Result<u64> {
    let ready = from.fill_buf()?;
    let count = at_most.min(ready.len() as u64);
    if count == 0 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    body.extend_from_slice(&ready[..count as usize]);
    from.consume(count as usize);
    Ok(count)
}
