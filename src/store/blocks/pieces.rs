//! Content on its way into blocks, kept as it arrived so that it is not copied before it is sealed.

use std::collections::VecDeque;

use bytes::{Buf, Bytes};

/// Bytes in the pieces in which they arrived.
#[derive(Clone, Default)]
pub struct Pieces {
    pieces: VecDeque<Bytes>,
    length: usize,
}

impl Pieces {
    pub fn push(&mut self, piece: Bytes) {
        self.length += piece.len();
        if !piece.is_empty() {
            self.pieces.push_back(piece);
        }
    }

    pub fn split_to(&mut self, count: usize) -> Self {
        let mut front = Self::default();
        while front.length < count && self.has_remaining() {
            front.push(self.pieces[0].slice(..self.chunk().len().min(count - front.length)));
            self.advance(front.pieces.back().map_or(0, Bytes::len));
        }
        front
    }
}

impl Buf for Pieces {
    fn remaining(&self) -> usize {
        self.length
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| piece)
    }

    fn advance(&mut self, mut count: usize) {
        while count > 0
            && let Some(front) = self.pieces.front_mut()
        {
            let step = count.min(front.len());
            front.advance(step);
            count -= step;
            self.length -= step;
            self.pieces.pop_front_if(|front| front.is_empty());
        }
    }
}
