//! From OData's query options to SQL. No I/O.

mod condition;
mod filter;
mod key;
mod operator;
mod page;
mod query;
#[cfg(test)]
mod tests;

pub use key::Key;
pub use page::{DEFAULT_PAGE, LARGEST_PAGE, Page};
pub use query::Query;

use super::model::names;
use crate::error::{SqlError, SqlState};

/// The last two are SuperOffice's, and change nothing here.
const KNOWN: [&str; 11] = [
    "$select",
    "$filter",
    "$orderby",
    "$top",
    "$skip",
    "$count",
    "$inlinecount",
    "$format",
    "$jsonSafe",
    "$mode",
    "$entities",
];

/// A URL's query. Names match in any letter case.
#[derive(Default)]
pub struct Options(Vec<(String, String)>);

impl Options {
    pub fn read(query: &str) -> Self {
        let pairs = form_urlencoded::parse(query.as_bytes());
        let pairs = pairs.map(|(name, value)| (name.trim().to_owned(), value.into_owned()));
        Self(pairs.collect())
    }

    /// An option that is misspelled or given twice would otherwise widen a search unnoticed.
    pub fn check(&self) -> Result<(), SqlError> {
        let mut seen = Vec::new();
        for (name, _) in self.0.iter().filter(|(name, _)| name.starts_with('$')) {
            match KNOWN.iter().find(|known| known.eq_ignore_ascii_case(name)) {
                Some(known) if seen.contains(&known) => {
                    return Err(invalid(format!("{known} is given twice")));
                }
                Some(known) => seen.push(known),
                None => {
                    let (code, known) = (SqlState::INVALID_PARAMETER_VALUE, KNOWN.into_iter());
                    return Err(names::unknown(code, "there is no option", name, known));
                }
            }
        }
        Ok(())
    }

    /// An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.0.iter().find(|it| it.0.eq_ignore_ascii_case(name))?;
        Some(found.1.as_str()).filter(|value| !value.trim().is_empty())
    }

    pub fn number(&self, name: &str) -> Result<Option<u32>, SqlError> {
        let wrong = |_| invalid(format!("{name} must be a whole number, 0 or more"));
        let number = self.get(name).map(|text| text.trim().parse::<u64>());
        let number = number.transpose().map_err(wrong)?;
        Ok(number.map(|number| number.try_into().unwrap_or(u32::MAX)))
    }

    pub fn switch(&self, name: &str) -> Result<bool, SqlError> {
        let text = self.get(name).unwrap_or("false").trim();
        match text.to_ascii_lowercase().as_str() {
            "true" | "1" | "allpages" => Ok(true),
            "false" | "0" | "none" => Ok(false),
            _ => Err(invalid(format!("{name} must be true or false"))),
        }
    }

    /// The items of an option such as `$select`.
    pub fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        let items = self.get(name).into_iter().flat_map(|list| list.split(','));
        items.map(str::trim)
    }

    /// The same query with another `$skip`.
    pub fn skipping(&self, rows: u64) -> String {
        let kept = self
            .0
            .iter()
            .filter(|it| !it.0.eq_ignore_ascii_case("$skip"));
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(kept)
            .append_pair("$skip", &rows.to_string());
        query.finish().replace("%24", "$").replace('+', "%20")
    }
}

pub fn invalid(message: impl Into<String>) -> SqlError {
    SqlError::new(SqlState::INVALID_PARAMETER_VALUE, message)
}

/// By JSON's grammar, which SQL's includes.
pub fn is_number(text: &str) -> bool {
    let ends_in_digit = text.ends_with(|c: char| c.is_ascii_digit());
    ends_in_digit
        && text.starts_with(|c: char| c == '-' || c.is_ascii_digit())
        && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}
