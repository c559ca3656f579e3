//! The framing that S3's SDKs put around an upload, with its signatures and its trailer.

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::sigv4::Signer;

const LONGEST_LINE: usize = 4096;
const MOST_TRAILERS: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    Framing,
    Signature,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expecting {
    Size,
    Data(u64),
    EndOfData,
    Trailer,
}

/// Each signature covers the one before it, the request's own being the first.
pub struct Chain {
    pub signer: Signer,
    pub previous: String,
}

pub struct Decoder {
    expecting: Expecting,
    line: Vec<u8>,
    chain: Option<Chain>,
    /// The current chunk's signature, and the hash of its data so far.
    chunk: (String, Sha256),
    trailers: Vec<(String, String)>,
}

impl Chain {
    fn advance(&mut self, expected: String, given: &str) -> Result<(), Fault> {
        let is_right = bool::from(expected.as_bytes().ct_eq(given.as_bytes()));
        self.previous = expected;
        if is_right { Ok(()) } else { Err(Fault::Signature) }
    }
}

impl Decoder {
    /// Without a chain, signatures are not looked at.
    pub fn new(chain: Option<Chain>) -> Self {
        let chunk = (String::new(), Sha256::new());
        Self { expecting: Expecting::Size, line: Vec::new(), chain, chunk, trailers: Vec::new() }
    }

    /// The next content in `input`, or None once that is used up.
    pub fn next(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, Fault> {
        while !input.is_empty() {
            if let Expecting::Data(left) = self.expecting {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                if self.chain.is_some() {
                    self.chunk.1.update(&data);
                }
                let left = left - data.len() as u64;
                self.expecting =
                    if left > 0 { Expecting::Data(left) } else { Expecting::EndOfData };
                return Ok(Some(data));
            }
            match input.get_u8() {
                b'\n' => self.end_line()?,
                _ if self.line.len() == LONGEST_LINE => return Err(Fault::Framing),
                byte => self.line.push(byte),
            }
        }
        Ok(None)
    }

    fn end_line(&mut self) -> Result<(), Fault> {
        let line = String::from_utf8(std::mem::take(&mut self.line)).map_err(|_| Fault::Framing)?;
        match (self.expecting, line.trim()) {
            (Expecting::Size, line) => {
                let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
                self.chunk = (signature.to_owned(), Sha256::new());
                self.expecting = match u64::from_str_radix(size, 16).map_err(|_| Fault::Framing)? {
                    0 => self.end_chunk().map(|()| Expecting::Trailer)?,
                    size => Expecting::Data(size),
                };
            }
            (Expecting::EndOfData, "") => {
                self.end_chunk()?;
                self.expecting = Expecting::Size;
            }
            (Expecting::Trailer, "") => {}
            (Expecting::Trailer, line) if self.trailers.len() < MOST_TRAILERS => {
                let (name, value) = line.split_once(':').ok_or(Fault::Framing)?;
                self.trailers.push((name.trim().to_ascii_lowercase(), value.trim().to_owned()));
            }
            _ => return Err(Fault::Framing),
        }
        Ok(())
    }

    fn end_chunk(&mut self) -> Result<(), Fault> {
        let Some(chain) = &mut self.chain else { return Ok(()) };
        let hash = hex::encode(self.chunk.1.clone().finalize());
        chain.advance(chain.signer.sign_chunk(&chain.previous, &hash), &self.chunk.0)
    }

    /// The trailer's fields, once the input has ended.
    pub fn finish(&mut self) -> Result<Vec<(String, String)>, Fault> {
        if !self.line.is_empty() {
            self.end_line()?;
        }
        if self.expecting != Expecting::Trailer {
            return Err(Fault::Framing);
        }
        let is_signature = |(name, _): &(String, String)| name == "x-amz-trailer-signature";
        let (signatures, fields): (Vec<_>, Vec<_>) =
            self.trailers.drain(..).partition(is_signature);
        if let Some(chain) = self.chain.as_mut().filter(|_| !fields.is_empty()) {
            let lines: String =
                fields.iter().flat_map(|(name, value)| [name, ":", value, "\n"]).collect();
            let given = signatures.first().map_or("", |(_, value)| value);
            chain.advance(chain.signer.sign_trailer(&chain.previous, &lines), given)?;
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::sigv4::sha256;

    fn decode(text: &str, step: usize, chain: Option<Chain>) -> Result<(String, usize), Fault> {
        let (mut decoder, mut content) = (Decoder::new(chain), Vec::new());
        for piece in text.replace('|', "\r\n").as_bytes().chunks(step) {
            let mut piece = Bytes::copy_from_slice(piece);
            while let Some(data) = decoder.next(&mut piece)? {
                content.extend(data);
            }
        }
        Ok((String::from_utf8(content).unwrap(), decoder.finish()?.len()))
    }

    #[test]
    fn framing_is_removed_however_it_is_cut() {
        for step in [1, 3, 100] {
            let framed = "3|hel|2|lo|0|x-amz-checksum-crc32:NhCmhg==||";
            assert_eq!(decode(framed, step, None), Ok(("hello".into(), 1)));
            for broken in ["5|hello|", "4|hello|0||", "x|", "5|hel"] {
                assert_eq!(decode(broken, step, None), Err(Fault::Framing), "{broken}");
            }
        }
    }

    #[test]
    fn an_altered_chunk_fails_its_signature() {
        let signer = Signer::new("secret", "20130524T000000Z", "20130524/r/s3/aws4_request");
        let chain = || Some(Chain { signer: signer.clone(), previous: "seed".into() });
        let first = signer.sign_chunk("seed", &sha256(b"hello"));
        let last = signer.sign_chunk(&first, &sha256(b""));
        let framed = format!("5;chunk-signature={first}|hello|0;chunk-signature={last}||");
        assert_eq!(decode(&framed, 7, chain()), Ok(("hello".into(), 0)));
        assert_eq!(decode(&framed.replace("hello", "jello"), 7, chain()), Err(Fault::Signature));
    }
}
