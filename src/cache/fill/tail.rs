//! A flight's latest bytes, from which readers are served before the disk has them, or if it never will.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

use crate::policy::range::Span;

/// Consecutive pieces, each with its offset.
#[derive(Clone, Default)]
pub struct Tail(VecDeque<(u64, Bytes)>);

impl Tail {
    pub fn push(&mut self, offset: u64, bytes: Bytes) {
        self.0.push_back((offset, bytes));
    }

    /// Drops what lies before `start`.
    pub fn trim(&mut self, start: u64) {
        while let Some((offset, bytes)) = self.0.front_mut().filter(|(offset, _)| *offset < start) {
            let surplus = (start - *offset).min(bytes.len() as u64);
            bytes.advance(surplus as usize);
            *offset += surplus;
            self.0.pop_front_if(|(_, bytes)| bytes.is_empty());
        }
    }

    /// A start of `wanted`.
    pub fn piece(&self, wanted: &Span) -> Option<Bytes> {
        let index = self.0.partition_point(|(offset, _)| *offset <= wanted.start).checked_sub(1)?;
        let (offset, bytes) = self.0.get(index)?;
        let end = wanted.end.min(offset + bytes.len() as u64);
        (wanted.start < end)
            .then(|| bytes.slice((wanted.start - offset) as usize..(end - offset) as usize))
    }

    pub fn pieces(&self) -> impl Iterator<Item = Bytes> {
        self.0.iter().map(|(_, bytes)| bytes.clone())
    }
}
