//! Where a dot path or a `parent` can lead: foreign keys, and the policy's `[dictionary]`.

use foldhash::HashMap;

use super::Snippet;
use super::build::{column, relation, unreadable};
use crate::catalog::{Catalog, Oid, Relation};
use crate::guard::syntax::tree::Expr;
use crate::policy::{self, Problem};

#[derive(Default)]
pub struct Dictionary {
    pub links: Vec<Link>,
    /// For each table, its links by their place in `links`. The policy's come first.
    links_from: HashMap<Oid, Vec<usize>>,
    fields: HashMap<Oid, Vec<(String, Field)>>,
    tables: Vec<(String, Oid)>,
}

/// A way from the rows of `holder` to those of `target`.
pub struct Link {
    pub name: String,
    pub holder: Oid,
    pub target: Oid,
    pub on: LinkOn,
}

pub enum LinkOn {
    /// Positions of the holder's columns, each with that of the target's column that it equals.
    Columns(Vec<(usize, usize)>),
    Condition(Box<Snippet<Expr>>),
}

pub enum Field {
    /// Another name for a column or a link.
    Alias(String),
    Expression(Box<Snippet<Expr>>),
}

/// An exact match wins. Otherwise case is ignored, as SuperOffice ignores it.
pub fn find_name<'a, T>(
    mut named: impl Iterator<Item = (&'a str, T)> + Clone,
    name: &str,
) -> Option<T> {
    let exact = named.clone().find(|(known, _)| *known == name);
    let folded = || named.find(|(known, _)| known.to_lowercase() == name.to_lowercase());
    exact.or_else(folded).map(|(_, found)| found)
}

impl Dictionary {
    pub(super) fn new(
        entries: &policy::Dictionary,
        catalog: &Catalog,
        problems: &mut Vec<Problem>,
    ) -> Self {
        let mut dictionary = Self::default();
        for (name, real) in &entries.tables {
            match relation(catalog, real, real.line) {
                Ok(relation) => dictionary.tables.push((name.clone(), relation.oid)),
                Err(problem) => problems.push(problem),
            }
        }
        problems.extend(
            entries
                .links
                .iter()
                .filter_map(|link| dictionary.add_link(link, catalog).err()),
        );
        for relation in catalog.relations() {
            dictionary.add_foreign_keys(relation, catalog);
        }
        problems.extend(
            entries
                .fields
                .iter()
                .filter_map(|field| dictionary.add_field(field, catalog).err()),
        );
        dictionary
    }

    /// The table that `[dictionary.tables]` gives this name.
    pub fn table(&self, name: &str) -> Option<Oid> {
        find_name(
            self.tables.iter().map(|(name, oid)| (name.as_str(), *oid)),
            name,
        )
    }

    pub fn field(&self, table: Oid, name: &str) -> Option<&Field> {
        find_name(
            self.fields
                .get(&table)?
                .iter()
                .map(|(name, field)| (name.as_str(), field)),
            name,
        )
    }

    pub fn fields(&self) -> impl Iterator<Item = (Oid, &Field)> {
        self.fields
            .iter()
            .flat_map(|(table, fields)| fields.iter().map(|(_, field)| (*table, field)))
    }

    pub fn field_names(&self, table: Oid) -> impl Iterator<Item = &str> {
        self.fields
            .get(&table)
            .into_iter()
            .flatten()
            .map(|(name, _)| name.as_str())
    }

    pub fn link_named(&self, table: Oid, name: &str) -> Option<usize> {
        find_name(self.links_of(table), name).or_else(|| match self.field(table, name)? {
            Field::Alias(real) => find_name(self.links_of(table), real),
            Field::Expression(_) => None,
        })
    }

    pub fn link_names(&self, table: Oid) -> impl Iterator<Item = &str> {
        self.links_of(table).map(|(name, _)| name)
    }

    /// The link of `holder` that has the name of `link` and leads to `target`.
    pub fn twin_leading_to(&self, link: usize, target: Oid) -> Option<usize> {
        let Link { holder, name, .. } = &self.links[link];
        let mut twins = self
            .links_of(*holder)
            .filter(|(other, _)| other == name)
            .map(|(_, twin)| twin);
        twins.find(|&twin| self.links[twin].target == target)
    }

    fn links_of(&self, table: Oid) -> impl Iterator<Item = (&str, usize)> + Clone {
        let places = self.links_from.get(&table).into_iter().flatten();
        places.map(|&place| (self.links[place].name.as_str(), place))
    }

    fn relation<'a>(
        &self,
        catalog: &'a Catalog,
        name: &str,
        line: usize,
    ) -> Result<&'a Relation, Problem> {
        relation(catalog, name, line).or_else(|problem| {
            self.table(name)
                .and_then(|oid| catalog.relation(oid))
                .ok_or(problem)
        })
    }

    fn push(&mut self, link: Link) {
        self.links_from
            .entry(link.holder)
            .or_default()
            .push(self.links.len());
        self.links.push(link);
    }

    fn add_link(&mut self, link: &policy::Link, catalog: &Catalog) -> Result<(), Problem> {
        let line = link.line;
        let (holder, target) = (
            self.relation(catalog, &link.table, line)?,
            self.relation(catalog, &link.target, line)?,
        );
        let on = match (&link.on, target.primary_key.as_slice()) {
            (Some(sql), _) => LinkOn::Condition(Box::new(
                Snippet::expression(sql, line).map_err(|error| unreadable(line, "on", &error))?,
            )),
            (None, [key]) => LinkOn::Columns(vec![(
                column(holder, &link.name, line)?,
                column(target, key, line)?,
            )]),
            (None, _) => {
                let problem = Problem::new(
                    line,
                    format!("{:?} has no primary key of one column", target.name),
                );
                return Err(problem.suggest("give the link a condition: { table = …, on = … }"));
            }
        };
        self.push(Link {
            name: link.name.clone(),
            holder: holder.oid,
            target: target.oid,
            on,
        });
        Ok(())
    }

    /// A key of several columns goes by the name of each. The narrowest key of a name comes first.
    fn add_foreign_keys(&mut self, holder: &Relation, catalog: &Catalog) {
        let mut keys: Vec<_> = holder.foreign_keys.iter().collect();
        keys.sort_by_key(|key| key.columns.len());
        for key in keys {
            let Some(target) = catalog.relation(key.target) else {
                continue;
            };
            let pair = |(own, other): (&String, &String)| {
                Some((holder.position(own)?, target.position(other)?))
            };
            let Some(pairs) = key
                .columns
                .iter()
                .zip(&key.target_columns)
                .map(pair)
                .collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            for name in &key.columns {
                let on = LinkOn::Columns(pairs.clone());
                self.push(Link {
                    name: name.clone(),
                    holder: holder.oid,
                    target: target.oid,
                    on,
                });
            }
        }
    }

    fn add_field(&mut self, field: &policy::Field, catalog: &Catalog) -> Result<(), Problem> {
        let relation = self.relation(catalog, &field.table, field.line)?;
        let parsed = Snippet::expression(&field.expression, field.line);
        let parsed = parsed.map_err(|error| unreadable(field.line, "the field", &error))?;
        let columns = relation.columns.iter().map(|column| column.name.as_str());
        let names = columns
            .chain(self.links_of(relation.oid).map(|(name, _)| name))
            .map(|name| (name, name));
        let meaning = match parsed
            .tree
            .bare_name()
            .and_then(|name| find_name(names, name))
        {
            Some(real) => Field::Alias(real.to_owned()),
            None => Field::Expression(Box::new(parsed)),
        };
        self.fields
            .entry(relation.oid)
            .or_default()
            .push((field.name.clone(), meaning));
        Ok(())
    }
}
