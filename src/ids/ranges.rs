//! A set of free ids, kept as sorted runs.

use std::ops::Range;

/// Runs this short serve no lease, so only a few of them are kept.
const SCRAP: i64 = super::stock::LEAST_ROOM;
const MOST_RUNS_WITH_SCRAPS: usize = 16;
const MOST_RUNS: usize = 1024;

/// No run is empty, and no two touch.
#[derive(Debug, Default)]
pub struct FreeIds {
    runs: Vec<Range<i64>>,
    total: i64,
}

impl FreeIds {
    pub fn total(&self) -> i64 {
        self.total
    }

    /// Removes up to `most` ids from the lowest run that has at least `least`.
    pub fn take(&mut self, least: i64, most: i64) -> Option<Range<i64>> {
        let index = self.runs.iter().position(|run| length(run) >= least)?;
        Some(self.cut(index, most))
    }

    /// Removes up to `most` ids from the run that begins at `start`.
    pub fn take_at(&mut self, start: i64, most: i64) -> Option<Range<i64>> {
        let index = self
            .runs
            .binary_search_by_key(&start, |run| run.start)
            .ok()?;
        Some(self.cut(index, most))
    }

    fn cut(&mut self, index: usize, most: i64) -> Range<i64> {
        let run = &mut self.runs[index];
        let taken = run.start..run.start + most.min(length(run));
        run.start = taken.end;
        if run.is_empty() {
            self.runs.remove(index);
        }
        self.total -= length(&taken);
        taken
    }

    /// Adds ids that are not in the set.
    pub fn add(&mut self, mut ids: Range<i64>) {
        if ids.is_empty() {
            return;
        }
        self.total += length(&ids);
        let mut index = self.runs.partition_point(|run| run.start < ids.start);
        if self
            .runs
            .get(index)
            .is_some_and(|next| next.start == ids.end)
        {
            ids.end = self.runs.remove(index).end;
        }
        if index > 0 && self.runs[index - 1].end == ids.start {
            index -= 1;
            ids.start = self.runs.remove(index).start;
        }
        self.runs.insert(index, ids);
    }

    /// Bounds the set's size, and so the time that [`Self::take`] needs, at the price of a gap.
    pub fn prune(&mut self) {
        if self.runs.len() <= MOST_RUNS_WITH_SCRAPS {
            return;
        }
        self.runs.retain(|run| length(run) > SCRAP);
        self.runs.drain(..self.runs.len().saturating_sub(MOST_RUNS));
        self.total = self.runs.iter().map(length).sum();
    }

    /// The highest run, if it ends at `end`.
    pub fn tail(&self, end: i64) -> Option<Range<i64>> {
        self.runs.last().filter(|run| run.end == end).cloned()
    }

    pub fn clear(&mut self) {
        self.runs.clear();
        self.total = 0;
    }
}

pub fn length(ids: &Range<i64>) -> i64 {
    ids.end - ids.start
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_merge() {
        let mut free = FreeIds::default();
        for ids in [20..30, 0..10, 10..20] {
            free.add(ids);
        }
        assert_eq!(free.take(30, 40), Some(0..30));
        assert_eq!(free.total(), 0);
    }

    #[test]
    fn a_run_that_is_too_short_is_kept_for_a_smaller_request() {
        let mut free = FreeIds::default();
        free.add(0..3);
        free.add(10..20);
        assert_eq!(free.take(5, 5), Some(10..15));
        assert_eq!(free.take(1, 1), Some(0..1));
        assert_eq!(free.take_at(16, 1), None);
        assert_eq!(free.take_at(15, 6), Some(15..20));
    }

    #[test]
    fn the_set_stays_bounded() {
        let mut free = FreeIds::default();
        for start in (0..5_000).map(|n| n * 100) {
            free.add(start..start + 1 + start % 300 / 10);
            free.prune();
        }
        assert!(free.runs.len() <= MOST_RUNS);
        assert_eq!(free.total(), free.runs.iter().map(length).sum::<i64>());
    }
}
