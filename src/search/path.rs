//! The syntax of a path: `ticket.cust_id:company.(sale->contact_id).amount`.

use crate::error::SqlError;

const MAX_PATH_BYTES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    /// A table, a key or a field.
    pub name: &'a str,
    /// In `(table->name)`, the table that holds the key.
    pub holder: Option<&'a str>,
    /// A colon stands before it.
    pub is_inner: bool,
}

/// Never empty. A name may hold spaces, and in double quotes also `.` and `:`.
pub fn segments(path: &str) -> Result<Vec<Segment<'_>>, SqlError> {
    if path.len() > MAX_PATH_BYTES {
        return Err(SqlError::syntax(format!(
            "a path can be at most {MAX_PATH_BYTES} bytes long"
        )));
    }
    let malformed = || {
        SqlError::syntax(format!(
            "{path:?} is not a path such as table.key.field or table.(other->key).field"
        ))
    };
    let (mut segments, mut rest, mut is_inner) = (Vec::new(), path, false);
    loop {
        let (holder, name, after) = segment(rest.trim_start()).ok_or_else(malformed)?;
        segments.push(Segment {
            name,
            holder,
            is_inner,
        });
        let mut after = after.trim_start().chars();
        is_inner = match after.next() {
            None => return Ok(segments),
            Some('.') => false,
            Some(':') => true,
            Some(_) => return Err(malformed()),
        };
        rest = after.as_str();
    }
}

fn segment(text: &str) -> Option<(Option<&str>, &str, &str)> {
    if let Some(inside) = text.strip_prefix('(') {
        let (step, after) = inside.split_once(')')?;
        let (holder, key) = step.split_once("->")?;
        Some((
            Some(holder.trim().trim_matches('"')),
            key.trim().trim_matches('"'),
            after,
        ))
    } else if let Some(inside) = text.strip_prefix('"') {
        inside
            .split_once('"')
            .map(|(name, after)| (None, name, after))
    } else {
        let (name, after) = text.split_at(text.find(['.', ':']).unwrap_or(text.len()));
        (!name.is_empty()).then(|| (None, name.trim_end(), after))
    }
}
