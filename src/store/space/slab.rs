//! Numbered places that are used again. It grows by segments, so it is never copied whole, which
//! for a million items would need as much memory again.

use std::ops::{Index, IndexMut};

const SEGMENT: usize = 16_384;

pub struct Slab<T> {
    segments: Vec<Vec<Option<T>>>,
    vacant: Vec<u32>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { segments: Vec::new(), vacant: Vec::new() }
    }
}

impl<T> Slab<T> {
    pub fn insert(&mut self, item: T) -> u32 {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            if self.segments.last().is_none_or(|last| last.len() == SEGMENT) {
                self.segments.push(Vec::new());
            }
            let number = self.segments.len() - 1;
            self.segments[number].push(None);
            (number * SEGMENT + self.segments[number].len() - 1) as u32
        });
        self[slot] = Some(item);
        slot
    }

    pub fn remove(&mut self, slot: u32) -> Option<T> {
        let item = self[slot].take()?;
        self.vacant.push(slot);
        Some(item)
    }

    pub fn segment(&self, number: usize) -> Option<impl Iterator<Item = &T>> {
        Some(self.segments.get(number)?.iter().flatten())
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = Option<T>;

    fn index(&self, slot: u32) -> &Option<T> {
        &self.segments[slot as usize / SEGMENT][slot as usize % SEGMENT]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    fn index_mut(&mut self, slot: u32) -> &mut Option<T> {
        &mut self.segments[slot as usize / SEGMENT][slot as usize % SEGMENT]
    }
}
