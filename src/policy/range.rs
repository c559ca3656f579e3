//! Range and Content-Range (RFC 9110 §14). Spans are half-open; only the headers are inclusive.

use std::fmt;
use std::ops::Range;

use http::{HeaderMap, StatusCode, header};
use smallvec::SmallVec;

use super::fields;

pub const MAX_RANGES: usize = 256;

pub type Span = Range<u64>;
pub type Spans = SmallVec<[Span; 1]>;

/// One range as asked for, before the length is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spec {
    Bounded { first: u64, last: u64 },
    From(u64),
    Suffix(u64),
}

impl Spec {
    pub fn resolve(self, length: u64) -> Option<Span> {
        let span = match self {
            Self::Bounded { first, last } => first..last.saturating_add(1).min(length),
            Self::From(first) => first..length,
            Self::Suffix(count) => length.saturating_sub(count)..length,
        };
        (span.start < span.end).then_some(span)
    }

    /// Whether it names only bytes that exist, and not all of them.
    pub fn is_proper_part_of(self, length: u64) -> bool {
        let overshoots = matches!(self, Self::Bounded { last, .. } if last >= length);
        !overshoots && self.resolve(length).is_some_and(|span| span != (0..length))
    }

    /// This widening of `own`, less what could reach beyond the object.
    pub fn with_end_of(self, own: Self) -> Self {
        match (self, own) {
            (Self::Bounded { first, .. }, Self::Bounded { last, .. }) => {
                Self::Bounded { first, last }
            }
            (Self::Suffix(_), _) => own,
            _ => self,
        }
    }

    /// The least range that holds this one and all the blocks it touches.
    pub fn widen(self, block: u64) -> Self {
        // Origins commonly refuse numbers that do not fit a signed 64-bit integer.
        const LARGEST: u64 = 1 << 62;
        match self {
            Self::Bounded { first, last } if last < LARGEST => Self::Bounded {
                first: first - first % block,
                last: last - last % block + block - 1,
            },
            Self::Bounded { first, .. } | Self::From(first) => {
                Self::From(first.min(LARGEST) / block * block)
            }
            Self::Suffix(count) => Self::Suffix(count.min(LARGEST) + block - 1),
        }
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bounded { first, last } => write!(f, "bytes={first}-{last}"),
            Self::From(first) => write!(f, "bytes={first}-"),
            Self::Suffix(count) => write!(f, "bytes=-{count}"),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct TooManyRanges;

/// The ranges of a request; none means the whole representation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ranges(pub SmallVec<[Spec; 1]>);

impl Ranges {
    /// A malformed header, or one in another unit, is ignored (RFC 9110 §14.2).
    pub fn parse(text: &str) -> Result<Self, TooManyRanges> {
        let list = match text.split_once('=') {
            Some((unit, list)) if unit.trim().eq_ignore_ascii_case("bytes") => list,
            _ => return Ok(Self::default()),
        };
        let items = list.split(',').map(str::trim).filter(|item| !item.is_empty());
        let specs: Option<SmallVec<_>> = items.take(MAX_RANGES + 1).map(parse_spec).collect();
        match specs.unwrap_or_default() {
            specs if specs.len() > MAX_RANGES => Err(TooManyRanges),
            specs => Ok(Self(specs)),
        }
    }

    /// The satisfiable spans in the order asked. Where any overlap, all are sorted and merged, so
    /// that no request can cost more than the whole representation.
    pub fn resolve(&self, length: u64) -> Spans {
        let spans: Spans = self.0.iter().filter_map(|spec| spec.resolve(length)).collect();
        if spans.len() < 2 {
            return spans;
        }
        let mut sorted = spans.clone();
        sorted.sort_by_key(|span| span.start);
        let mut merged = Spans::new();
        for span in sorted {
            match merged.last_mut() {
                Some(last) if span.start < last.end => last.end = last.end.max(span.end),
                _ => merged.push(span),
            }
        }
        if merged.len() == spans.len() { spans } else { merged }
    }
}

fn parse_spec(text: &str) -> Option<Spec> {
    match text.split_once('-')? {
        ("", count) => Some(Spec::Suffix(fields::number(count)?)),
        (first, "") => Some(Spec::From(fields::number(first)?)),
        (first, last) => {
            let first = fields::number(first)?;
            let last = fields::number(last)?;
            (first <= last).then_some(Spec::Bounded { first, last })
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    /// None in the answer to an unsatisfiable range.
    pub span: Option<Span>,
    pub length: Option<u64>,
}

impl ContentRange {
    pub fn parse(text: &str) -> Option<Self> {
        let (unit, rest) = text.trim().split_once([' ', '='])?;
        let (span, length) =
            rest.trim().split_once('/').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
        let length = if length == "*" {
            None
        } else {
            Some(fields::number(length).filter(|&length| length < u64::MAX)?)
        };
        let span = match span {
            "*" if length.is_some() => None,
            _ => match parse_spec(span)? {
                Spec::Bounded { first, last } if last < length.unwrap_or(u64::MAX) => {
                    Some(first..last + 1)
                }
                _ => return None,
            },
        };
        Some(Self { span, length })
    }

    pub fn of(headers: &HeaderMap) -> Option<Self> {
        Self::parse(fields::text(headers, header::CONTENT_RANGE)?)
    }
}

impl ContentRange {
    /// Appends the header's value to `text`. Each range hit needs one, and `fmt` is slow at it.
    pub fn show<'a>(&self, text: &'a mut String) -> &'a str {
        let [mut first, mut last, mut length] = [itoa::Buffer::new(); 3];
        match &self.span {
            Some(span) => text.extend([
                "bytes ",
                first.format(span.start),
                "-",
                last.format(span.end - 1),
                "/",
            ]),
            None => text.push_str("bytes */"),
        }
        text.push_str(self.length.map_or("*", |known| length.format(known)));
        text
    }
}

impl fmt::Display for ContentRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.show(&mut String::new()))
    }
}

/// Which bytes of the representation a 200 or 206 carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extent {
    Whole {
        length: Option<u64>,
    },
    Part {
        span: Span,
        length: Option<u64>,
    },
    /// Its labels contradict each other or the request, so no byte of it can be placed.
    Unusable,
}

impl Extent {
    pub fn of(status: StatusCode, headers: &HeaderMap, asked: Option<Spec>) -> Self {
        let body = fields::content_length(headers);
        let partial = status == StatusCode::PARTIAL_CONTENT;
        match (ContentRange::of(headers), asked) {
            (_, None) if !partial => Self::Whole { length: body },
            // Some origins label a part as 200, so the status is not looked at here.
            (Some(ContentRange { span: Some(span), length }), _)
                if body.is_none_or(|body| body == span.end - span.start) =>
            {
                let holds_start = match (asked, length) {
                    (Some(Spec::Bounded { first, .. } | Spec::From(first)), _) => {
                        span.contains(&first)
                    }
                    (Some(suffix), Some(length)) => {
                        suffix.resolve(length).is_some_and(|asked| span.contains(&asked.start))
                    }
                    (Some(_), None) => false,
                    (None, _) => span.start == 0,
                };
                // A 200 of unstated length may just as well be the whole with a stray label.
                if holds_start && (partial || body.is_some()) {
                    Self::Part { span, length }
                } else {
                    Self::Unusable
                }
            }
            _ if partial || headers.contains_key(header::CONTENT_RANGE) => Self::Unusable,
            // A 200 exactly as long as the range is more likely the range than the whole.
            (_, Some(Spec::Bounded { first, last }))
                if body.is_some_and(|body| body.checked_sub(1) == Some(last - first)) =>
            {
                Self::Unusable
            }
            (_, Some(Spec::Suffix(count))) if body == Some(count) => Self::Unusable,
            _ => Self::Whole { length: body },
        }
    }

    /// The length of the whole representation.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Whole { length } | Self::Part { length, .. } => *length,
            Self::Unusable => None,
        }
    }

    pub fn is_all(&self) -> bool {
        *self != Self::Unusable && self.span() == (0..self.length().unwrap_or(u64::MAX))
    }

    /// The end is `u64::MAX` for a body of unknown length.
    pub fn span(&self) -> Span {
        match self {
            Self::Whole { length } => 0..length.unwrap_or(u64::MAX),
            Self::Part { span, .. } => span.clone(),
            Self::Unusable => 0..0,
        }
    }
}

/// Whether this status, in answer to a range, may only mean that the origin takes no ranges.
pub fn may_refuse_ranges(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 405 | 406 | 416 | 501)
}

/// The part of `bytes`, which begin at `offset`, that lies in `wanted`.
pub fn clip(bytes: &bytes::Bytes, offset: u64, wanted: &Span) -> bytes::Bytes {
    let within = |at: u64| at.saturating_sub(offset).min(bytes.len() as u64) as usize;
    bytes.slice(within(wanted.start)..within(wanted.end.max(wanted.start)))
}
