//! The statements for one page of a list.

use super::query::Query;
use super::{Key, Options, filter, invalid};
use crate::error::SqlError;
use crate::http::model::{Hop, Kind, names};
use crate::policy::User;

pub const DEFAULT_PAGE: u32 = 100;
pub const LARGEST_PAGE: u32 = 1000;
const MOST_COLUMNS: usize = 500;

pub struct Page {
    /// Gives the key's cells and then those in `names`, and one row more if there is a next page.
    pub select: String,
    pub count: String,
    pub names: Vec<String>,
    pub top: u32,
    pub skip: u32,
}

impl<'m> Query<'m> {
    /// With an `origin`, only the rows that belong with that one.
    pub fn page(
        mut self,
        options: &Options,
        origin: Option<&Key<'m>>,
        user: &User,
    ) -> Result<Page, SqlError> {
        let (names, shown): (Vec<_>, Vec<_>) = self.columns(options)?.into_iter().unzip();
        let key = self
            .entity
            .key
            .iter()
            .map(|at| &self.entity.columns[*at].sql);
        let cells: Vec<_> = key.map(|name| format!("t0.{name}")).chain(shown).collect();

        let mut conditions = Vec::new();
        if let Some(origin) = origin {
            conditions.push(self.belonging(origin)?);
        }
        if let Some(text) = options.get("$filter") {
            conditions.push(self.condition(&filter::parse(text)?, user)?);
        }
        let order = options.items("$orderby").map(|item| self.sort_key(item));
        let mut order = order.collect::<Result<Vec<_>, _>>()?;
        order.extend(self.tie_breakers());

        let rows = self.tables()? + &clause(" WHERE ", &conditions, " AND ");
        let top = options
            .number("$top")?
            .unwrap_or(DEFAULT_PAGE)
            .min(LARGEST_PAGE);
        let skip = options.number("$skip")?.unwrap_or(0);
        let (cells, order) = (cells.join(", "), clause(" ORDER BY ", &order, ", "));
        Ok(Page {
            select: format!(
                "SELECT {cells} FROM {rows}{order} LIMIT {} OFFSET {skip}",
                top + 1
            ),
            count: format!("SELECT count(*) FROM {rows}"),
            names,
            top,
            skip,
        })
    }

    /// Each column's name and SQL.
    fn columns(&mut self, options: &Options) -> Result<Vec<(String, String)>, SqlError> {
        let mut paths: Vec<_> = options.items("$select").collect();
        if paths.len() > MOST_COLUMNS {
            let complaint = format!("$select takes at most {MOST_COLUMNS} columns");
            return Err(SqlError::limit(complaint));
        }
        let mut columns = match paths.is_empty() || paths.contains(&"*") {
            true => self.usual_columns(),
            false => Vec::new(),
        };
        paths.retain(|path| *path != "*" && !["PrimaryKey", "EntityName"].contains(path));
        let is_json_safe = options.switch("$jsonSafe")?;
        for path in paths {
            let name = match is_json_safe {
                true => path.replace(|c: char| !c.is_alphanumeric(), "_"),
                false => path.to_owned(),
            };
            let term = self.place(path).and_then(|place| self.shown(place))?;
            if columns.iter().all(|(known, _)| *known != name) {
                columns.push((name, term.kind.selected(term.sql)));
            }
        }
        Ok(columns)
    }

    fn usual_columns(&self) -> Vec<(String, String)> {
        let stored = self.entity.columns.iter().zip(&self.entity.fields);
        let light = stored.filter(|(column, _)| column.kind != Kind::Bytes);
        let named = light.map(|(column, field)| {
            let sql = column.kind.selected(format!("t0.{}", column.sql));
            (names::camel_case(&field.label), sql)
        });
        named.collect()
    }

    fn sort_key(&mut self, item: &str) -> Result<String, SqlError> {
        let (path, direction) = match item.rsplit_once(char::is_whitespace) {
            Some((path, word)) if word.eq_ignore_ascii_case("desc") => (path.trim_end(), " DESC"),
            Some((path, word)) if word.eq_ignore_ascii_case("asc") => (path.trim_end(), ""),
            _ => (item, ""),
        };
        let term = self.place(path).and_then(|place| self.shown(place))?;
        Ok(term.sql + direction)
    }

    fn belonging(&self, origin: &Key<'m>) -> Result<String, SqlError> {
        let ways = self.model.ways(origin.entity, self.entity);
        if ways.is_empty() {
            let (from, to) = (&origin.entity.label, &self.entity.label);
            return Err(invalid(format!("no key leads from {from} to {to}")));
        }
        let ways = ways.iter().map(|way| self.reached(origin, way));
        let ways = ways.collect::<Result<Vec<_>, _>>()?;
        Ok(format!("({})", ways.join(" OR ")))
    }

    fn reached(&self, origin: &Key, way: &[Hop]) -> Result<String, SqlError> {
        let mut tables = vec![format!("{} r0", origin.entity.sql)];
        let mut conditions = vec![origin.condition("r0")];
        for (index, hop) in way.iter().enumerate() {
            let is_last = index + 1 == way.len();
            let to = if is_last {
                "t0".into()
            } else {
                format!("r{}", index + 1)
            };
            conditions.push(self.model.join(*hop, &format!("r{index}"), &to)?);
            if !is_last {
                tables.push(format!("{} {to}", hop.to.sql));
            }
        }
        let (tables, conditions) = (tables.join(", "), conditions.join(" AND "));
        Ok(format!(
            "EXISTS (SELECT 1 FROM {tables} WHERE {conditions})"
        ))
    }
}

fn clause(keyword: &str, parts: &[String], joint: &str) -> String {
    match parts {
        [] => String::new(),
        _ => format!("{keyword}{}", parts.join(joint)),
    }
}
