//! An object as written locally: runs of written bytes, with the origin's own in the gaps.

use serde::{Deserialize, Serialize};

use crate::policy::range::Span;
use crate::store::VersionId;

/// A run of the object's bytes, and where in a stored write they lie.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub span: Span,
    pub blob: VersionId,
    pub offset: u64,
}

impl Extent {
    fn clipped(&self, to: &Span) -> Option<Self> {
        let span = self.span.start.max(to.start)..self.span.end.min(to.end);
        (!span.is_empty()).then(|| Self {
            offset: self.offset + span.start - self.span.start,
            span,
            blob: self.blob,
        })
    }

    pub fn in_blob(&self) -> Span {
        self.offset..self.offset + self.span.end - self.span.start
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Piece {
    Written(Extent),
    Clean(Span),
}

/// In order, and never overlapping.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Extents(pub Vec<Extent>);

impl Extents {
    pub fn overlay(&mut self, new: Extent) {
        let part = |to: Span| self.0.iter().filter_map(move |old| old.clipped(&to));
        let before = part(0..new.span.start);
        let after = part(new.span.end..u64::MAX);
        self.0 = before.chain([new]).chain(after).collect();
    }

    pub fn pieces(&self, wanted: &Span) -> Vec<Piece> {
        let mut pieces = Vec::new();
        let mut at = wanted.start;
        for extent in self.0.iter().filter_map(|extent| extent.clipped(wanted)) {
            if at < extent.span.start {
                pieces.push(Piece::Clean(at..extent.span.start));
            }
            at = extent.span.end;
            pieces.push(Piece::Written(extent));
        }
        if at < wanted.end {
            pieces.push(Piece::Clean(at..wanted.end));
        }
        pieces
    }

    pub fn gaps(&self, wanted: &Span) -> Vec<Span> {
        self.pieces(wanted)
            .into_iter()
            .filter_map(|piece| if let Piece::Clean(span) = piece { Some(span) } else { None })
            .collect()
    }

    /// The written bytes, with neighbours joined.
    pub fn spans(&self) -> Vec<Span> {
        self.0
            .chunk_by(|a, b| a.span.end == b.span.start)
            .map(|run| run[0].span.start..run[run.len() - 1].span.end)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlays_agree_with_writing_into_an_array() {
        let mut random = fastrand::Rng::with_seed(8);
        let (mut extents, mut model) = (Extents::default(), [None; 200]);
        for write in 0..100 {
            let start = random.u64(..190);
            let span = start..start + random.u64(1..10);
            span.clone().for_each(|at| model[at as usize] = Some((write, at - start)));
            extents.overlay(Extent { span, blob: VersionId([write; 24]), offset: 0 });
            let wanted = random.u64(..100)..random.u64(100..200);
            let bytes = extents.pieces(&wanted).into_iter().flat_map(|piece| match piece {
                Piece::Clean(span) => span.map(|_| None).collect::<Vec<_>>(),
                Piece::Written(extent) => {
                    extent.in_blob().map(|offset| Some((extent.blob.0[0], offset))).collect()
                }
            });
            assert_eq!(
                bytes.collect::<Vec<_>>(),
                model[wanted.start as usize..wanted.end as usize]
            );
        }
    }
}
