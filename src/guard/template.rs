//! Secured SQL with slots for whatever differs between statements of one shape.
//!
//! While SQL is being put together it is a plain string, in which a slot is a few characters
//! between two NULs. No name or constant can hold a NUL, so nothing can pass for a slot.

use std::fmt::{self, Write};
use std::sync::atomic::AtomicI32;

use foldhash::HashMap;

use super::command::Traits;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Slot {
    /// One of the statement's constants.
    Literal(usize),
    /// One of the user's values, by its place in the identity.
    User(usize),
    /// The result of one of [`Traits::ids`].
    Id(usize),
}

impl Slot {
    /// The slot, where a parameter of this type would mean just the same.
    pub fn liftable(self, type_sql: &str) -> String {
        let plain = self.to_string();
        format!("{}:{type_sql}\0", plain.trim_end_matches('\0'))
    }

    fn parse(text: &str) -> Option<(Self, Option<&str>)> {
        let (slot, type_sql) = text
            .split_once(':')
            .map_or((text, None), |(a, b)| (a, Some(b)));
        let (kind, number) = slot.split_at_checked(1)?;
        let make = match kind {
            "L" => Self::Literal,
            "U" => Self::User,
            "I" => Self::Id,
            _ => return None,
        };
        Some((make(number.parse().ok()?), type_sql))
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Literal(number) => write!(f, "\0L{number}\0"),
            Self::User(number) => write!(f, "\0U{number}\0"),
            Self::Id(number) => write!(f, "\0I{number}\0"),
        }
    }
}

/// All that is known of a statement but its SQL.
#[derive(Debug, Default)]
pub struct Draft {
    pub traits: Traits,
    /// Constants whose values shaped the SQL, so that it serves no other values.
    pub pinned: Vec<usize>,
    /// Every key in an error about a duplicate or a missing parent is one that the client sent.
    pub shows_keys: bool,
    /// The name in `EXECUTE name (…)`, of which this is the bracketed list.
    pub executes: Option<String>,
    /// SQL with slots for [`Traits::after`].
    pub after: Vec<String>,
}

#[derive(Debug)]
pub struct Template {
    pub traits: Traits,
    pub sql: Text,
    pub lifted: Option<LiftedText>,
    pub shows_keys: bool,
    pub executes: Option<String>,
    pub pace: AtomicI32,
}

/// SQL, and the offsets in it at which slots are filled.
#[derive(Debug, Default)]
pub struct Text {
    fixed: String,
    slots: Vec<(usize, Slot)>,
}

/// SQL with a parameter for each slot.
#[derive(Debug, Default)]
pub struct LiftedText {
    pub sql: String,
    pub values: Vec<Slot>,
}

/// Past this many, parameters cost Postgres more than a plan does.
const MAX_LIFTED: usize = 200;

impl Template {
    pub fn new(sql: &str, draft: Draft) -> Self {
        let liftable = draft.traits.shareable && draft.traits.parameters == 0;
        Self {
            sql: Text::new(sql),
            lifted: liftable.then(|| LiftedText::new(sql)).flatten(),
            traits: draft.traits,
            shows_keys: draft.shows_keys,
            executes: draft.executes,
            pace: AtomicI32::new(0),
        }
    }

    /// Roughly the memory that it holds.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.sql.fixed.capacity()
            + self.sql.slots.capacity() * size_of::<(usize, Slot)>()
            + self.lifted.as_ref().map_or(0, |lifted| {
                lifted.sql.capacity() + size_of_val(&*lifted.values)
            })
            + size_of_val(&*self.traits.ids)
            + size_of_val(&*self.traits.sets)
    }
}

/// Each run of fixed text, with the slot that follows it.
fn pieces(sql: &str) -> impl Iterator<Item = (&str, Option<(Slot, Option<&str>)>)> {
    let mut parts = sql.split('\0');
    std::iter::from_fn(move || Some((parts.next()?, parts.next().and_then(Slot::parse))))
}

impl Text {
    pub fn new(sql: &str) -> Self {
        let mut text = Self::default();
        for (fixed, slot) in pieces(sql) {
            text.fixed.push_str(fixed);
            text.slots
                .extend(slot.map(|(slot, _)| (text.fixed.len(), slot)));
        }
        text.fixed.shrink_to_fit();
        text.slots.shrink_to_fit();
        text
    }

    pub fn write(&self, out: &mut String, mut fill: impl FnMut(Slot, &mut String)) {
        let mut from = 0;
        for &(at, slot) in &self.slots {
            out.push_str(&self.fixed[from..at]);
            fill(slot, out);
            from = at;
        }
        out.push_str(&self.fixed[from..]);
    }
}

impl LiftedText {
    fn new(sql: &str) -> Option<Self> {
        let (mut lifted, mut numbers) = (Self::default(), HashMap::default());
        for (fixed, slot) in pieces(sql) {
            lifted.sql.push_str(fixed);
            let Some((slot, type_sql)) = slot else {
                continue;
            };
            let type_sql = type_sql.filter(|_| lifted.values.len() < MAX_LIFTED)?;
            // One number for each value, or GROUP BY would not know a mask from its twin.
            let number = numbers.entry((slot, type_sql)).or_insert_with(|| {
                lifted.values.push(slot);
                lifted.values.len()
            });
            _ = write!(lifted.sql, "${number}::{type_sql}");
        }
        Some(lifted)
    }
}
