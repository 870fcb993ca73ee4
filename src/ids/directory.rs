//! Finds a counter by any of its keys, without allocating.

use std::fmt;
use std::sync::Arc;

use foldhash::HashMap;

use super::Counter;

/// How a statement names a counter.
#[derive(Clone, Copy, Debug)]
pub enum CounterKey<'a> {
    /// Ignoring case, though a name spelled just so comes first.
    Name(&'a str),
    ExactName(&'a str),
    Id(i64),
    Number(i64),
}

impl fmt::Display for CounterKey<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) | Self::ExactName(name) => write!(f, "named \"{name}\""),
            Self::Id(id) => write!(f, "with id {id}"),
            Self::Number(number) => write!(f, "with table number {number}"),
        }
    }
}

#[derive(Default)]
pub struct Directory {
    counters: Vec<Arc<Counter>>,
    by_id: HashMap<i64, usize>,
    by_number: HashMap<i64, usize>,
    by_name: HashMap<String, usize>,
    /// Sorted by name in lower case.
    by_folded_name: Vec<(String, usize)>,
}

impl Directory {
    /// Where `counters` share a key, the first has it.
    pub fn new(counters: Vec<Arc<Counter>>) -> Self {
        let mut directory = Self::default();
        for (index, counter) in counters.iter().enumerate().rev() {
            let label = counter.label();
            directory.by_id.insert(label.id, index);
            directory
                .by_number
                .extend(label.number.map(|number| (number, index)));
            if let Some(name) = &label.name {
                directory.by_name.insert(name.clone(), index);
                directory
                    .by_folded_name
                    .push((folded(name).collect(), index));
            }
        }
        directory.by_folded_name.sort_unstable();
        Self {
            counters,
            ..directory
        }
    }

    pub fn counters(&self) -> &[Arc<Counter>] {
        &self.counters
    }

    pub fn find(&self, key: CounterKey<'_>) -> Option<&Arc<Counter>> {
        let index = match key {
            CounterKey::Name(name) => self.by_name.get(name).or_else(|| self.ignoring_case(name)),
            CounterKey::ExactName(name) => self.by_name.get(name),
            CounterKey::Id(id) => self.by_id.get(&id),
            CounterKey::Number(number) => self.by_number.get(&number),
        };
        self.counters.get(*index?)
    }

    fn ignoring_case(&self, name: &str) -> Option<&usize> {
        let names = &self.by_folded_name;
        let (found, index) =
            names.get(names.partition_point(|(known, _)| known.chars().lt(folded(name))))?;
        found.chars().eq(folded(name)).then_some(index)
    }
}

fn folded(name: &str) -> impl Iterator<Item = char> {
    name.chars().flat_map(char::to_lowercase)
}
