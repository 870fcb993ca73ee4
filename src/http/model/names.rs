//! How names are spelled, and how loosely they match.

use crate::error::{SqlError, SqlState};
use crate::policy::nearest;

/// Without case, underscores or spaces.
fn folded(name: &str) -> impl Iterator<Item = char> {
    let letters = name.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase)
}

pub fn fold(name: &str) -> String {
    folded(name).collect()
}

pub fn is_same(one: &str, other: &str) -> bool {
    folded(one).eq(folded(other))
}

pub fn pascal_case(name: &str) -> String {
    let words = name.split(|c: char| !c.is_alphanumeric());
    words
        .map(|word| recased(word, char::to_uppercase))
        .collect()
}

pub fn camel_case(name: &str) -> String {
    recased(name, char::to_lowercase)
}

fn recased<C: Iterator<Item = char>>(word: &str, first: fn(char) -> C) -> String {
    let mut letters = word.chars();
    let initial = letters.next().map(first).into_iter().flatten();
    initial.chain(letters).collect()
}

pub fn plural(name: &str) -> String {
    match name.strip_suffix('y') {
        Some(stem) if !stem.ends_with(['a', 'e', 'o', 'u']) => format!("{stem}ies"),
        _ if ["ss", "x", "ch", "sh", "us"]
            .iter()
            .any(|end| name.ends_with(end)) =>
        {
            format!("{name}es")
        }
        _ if name.ends_with('s') => name.to_owned(),
        _ => format!("{name}s"),
    }
}

/// What a key is a key to: `contact` for `contact_id`.
pub fn stem(key: &str) -> Option<&str> {
    let endings = ["_idx", "_id", "Idx", "Id", "ID"];
    (endings.iter()).find_map(|ending| key.strip_suffix(ending))
}

/// Leads from the names of things to their positions. An exact match wins, and then the first.
#[derive(Default)]
pub struct Index {
    exact: foldhash::HashMap<String, usize>,
    loose: foldhash::HashMap<String, usize>,
}

impl Index {
    pub fn add(&mut self, name: &str, position: usize) {
        self.exact.entry(name.to_owned()).or_insert(position);
        self.loose.entry(fold(name)).or_insert(position);
    }

    pub fn exactly(&self, name: &str) -> Option<usize> {
        self.exact.get(name).copied()
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        (self.exactly(name)).or_else(|| self.loose.get(&fold(name)).copied())
    }

    /// Adds a name, and gives what to call it: its PascalCase form, unless that is taken.
    pub fn label(&mut self, name: &str, position: usize) -> String {
        let pascal = pascal_case(name);
        let is_free = !pascal.is_empty() && self.exactly(&pascal).is_none_or(|at| at == position);
        let label = if is_free { pascal } else { name.to_owned() };
        self.add(&label, position);
        label
    }
}

pub fn unknown<'a>(
    code: SqlState,
    complaint: &str,
    name: &str,
    known: impl Iterator<Item = &'a str>,
) -> SqlError {
    let name: String = name.chars().take(100).collect();
    let advice = nearest(&name, known).map(|near| format!("; did you mean {near:?}?"));
    let advice = advice.unwrap_or_default();
    SqlError::new(code, format!("{complaint} {name:?}{advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_fold_alike_stay_apart() {
        let (mut index, names) = (Index::default(), ["unit_price", "unit price", "UnitPrice"]);
        for (position, name) in names.into_iter().enumerate() {
            index.add(name, position);
        }
        let labels: Vec<_> = (0..3).map(|at| index.label(names[at], at)).collect();
        assert_eq!(labels, names);
        assert_eq!(index.label("år_2_x", 3), "År2X");
        let found = ["UNITPRICE", "unit price", "år2x", "price"].map(|name| index.find(name));
        assert_eq!(found, [Some(0), Some(1), Some(3), None]);
    }
}
