//! An ordered set in runs that are nearly full. A `BTreeSet` that is filled in order stays half empty.

const LONGEST_RUN: usize = 256;
const GROWTH: usize = 16;

/// No run is empty.
pub struct SortedSet<T>(Vec<Vec<T>>);

impl<T> Default for SortedSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Ord + Copy> SortedSet<T> {
    /// The first run that holds `value` or anything greater.
    fn run_from(&self, value: &T) -> usize {
        self.0.partition_point(|run| run.last() < Some(value))
    }

    pub fn insert(&mut self, value: T) {
        let number = self.run_from(&value).min(self.0.len().saturating_sub(1));
        let Some(run) = self.0.get_mut(number) else { return self.0.push(vec![value]) };
        let Err(index) = run.binary_search(&value) else { return };
        if run.len() == run.capacity() {
            run.reserve_exact(GROWTH);
        }
        run.insert(index, value);
        if run.len() > LONGEST_RUN {
            let rest = run.split_off(index.max(LONGEST_RUN / 2));
            run.shrink_to_fit();
            self.0.insert(number + 1, rest);
        }
    }

    /// False if it was not there.
    pub fn remove(&mut self, value: &T) -> bool {
        let number = self.run_from(value);
        let Some(run) = self.0.get_mut(number) else { return false };
        let Ok(index) = run.binary_search(value) else { return false };
        run.remove(index);
        if run.is_empty() {
            self.0.remove(number);
        } else if run.capacity() > 2 * run.len() + GROWTH {
            run.shrink_to_fit();
        }
        true
    }

    /// The least value that is greater than `bound`, if there is one.
    pub fn first_after(&self, bound: Option<&T>) -> Option<T> {
        let run = self.0.get(self.0.partition_point(|run| run.last() <= bound))?;
        run.get(run.partition_point(|value| Some(value) <= bound)).copied()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_b_tree() {
        let mut random = fastrand::Rng::with_seed(14);
        let (mut set, mut model) = (SortedSet::default(), BTreeSet::new());
        for step in 0..30_000 {
            let value = random.u32(..=step / 4);
            if random.bool() {
                let new = *random.choice(&[value, step / 4]).unwrap();
                set.insert(new);
                model.insert(new);
            } else {
                assert_eq!(set.remove(&value), model.remove(&value));
            }
            assert_eq!(set.first_after(Some(&value)), model.range(value + 1..).next().copied());
            assert_eq!(set.first_after(None), model.first().copied());
        }
        assert!(set.0.len() > 4);
    }
}
