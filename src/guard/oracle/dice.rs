//! Random choices that can be replayed with changes, which is how a failing case is made small.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Generators list the simplest choice first, so a tape with more zeros gives a simpler case.
pub struct Dice {
    source: Option<StdRng>,
    tape: Vec<usize>,
    used: usize,
}

impl Dice {
    pub fn seeded(seed: u64) -> Self {
        Self {
            source: Some(StdRng::seed_from_u64(seed)),
            tape: Vec::new(),
            used: 0,
        }
    }

    /// Gives these choices, and then zeros.
    pub fn replaying(tape: Vec<usize>) -> Self {
        Self {
            source: None,
            tape,
            used: 0,
        }
    }

    pub fn into_tape(mut self) -> Vec<usize> {
        self.tape.truncate(self.used);
        self.tape
    }

    pub fn below(&mut self, limit: usize) -> usize {
        if let Some(source) = &mut self.source {
            self.tape.push(source.random_range(0..limit));
        }
        self.used += 1;
        self.tape
            .get(self.used - 1)
            .map_or(0, |choice| choice % limit)
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }
}

/// Tapes that differ from this one only from `at` on, and are likely to give simpler cases.
pub fn simpler_at(tape: &[usize], at: usize) -> Vec<Vec<usize>> {
    let replaced = |length: usize, with: &[usize]| {
        [
            &tape[..at],
            with,
            tape.get(at + length..).unwrap_or_default(),
        ]
        .concat()
    };
    let cuts = [usize::MAX - at, 21, 13, 8, 6, 5, 4, 3, 2, 1];
    (cuts.into_iter())
        .flat_map(|length| [replaced(length, &[0]), replaced(length, &[])])
        .filter(|simpler| simpler != tape)
        .collect()
}
