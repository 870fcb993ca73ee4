//! Makes a dictionary from the catalog and the policy. An entry that no longer fits is left out.

use std::collections::HashMap;

use super::fragment::{Fragment, Row, sole_name};
use super::{Column, Counter, Dictionary, Identity, Kind, Link, Meaning, On, Table, find};
use crate::catalog::{self, Catalog, Oid, Relation, RelationKind, types};
use crate::policy::{self, Policy, Right, Security, SequenceMode, User};

impl Dictionary {
    /// For one user. Any user can read the catalog's names; what only the policy and the counters
    /// tell is given only for the tables that this one has some right to.
    pub(crate) fn new(policy: &Policy, catalog: &Catalog, user: &User) -> Self {
        let role = policy.roles.get(&user.role);
        let usable = policy.tables.iter().filter(|(name, table)| {
            table.security != Security::Role
                || role.is_some_and(|role| role.tables.contains_key(*name))
        });
        let usable: Vec<_> = usable
            .filter_map(|(name, _)| catalog.listed(name))
            .map(|relation| relation.oid)
            .collect();
        let may_bypass = role.is_some_and(|role| role.has(Right::Bypass));
        let is_usable = |relation: &Relation| may_bypass || usable.contains(&relation.oid);
        Self {
            tables: tables(policy, catalog, is_usable),
            secured_aggregates: policy.search.secured_aggregates,
            user: Identity {
                name: user.name.clone(),
                id: user.id.to_string(),
                group: user
                    .group
                    .as_ref()
                    .map(ToString::to_string)
                    .unwrap_or_default(),
                role: user.role.clone(),
            },
        }
    }

    /// With every entry of the policy, for no user.
    pub(crate) fn whole(policy: &Policy, catalog: &Catalog) -> Self {
        Self {
            tables: tables(policy, catalog, |_| true),
            secured_aggregates: policy.search.secured_aggregates,
            user: Identity::default(),
        }
    }
}

fn tables(policy: &Policy, catalog: &Catalog, is_usable: impl Fn(&Relation) -> bool) -> Vec<Table> {
    let has_rows = |relation: &&Relation| {
        !matches!(
            relation.kind,
            RelationKind::Sequence | RelationKind::Composite
        )
    };
    let mut relations: Vec<_> = catalog
        .relations()
        .filter(|relation| !relation.is_system())
        .filter(has_rows)
        .collect();
    relations.sort_by_key(|relation| (&relation.schema, &relation.name));
    let positions = relations
        .iter()
        .enumerate()
        .map(|(index, relation)| (relation.oid, index))
        .collect();
    let builder = Builder {
        policy,
        catalog,
        positions,
    };
    let tables = relations.into_iter().map(|relation| {
        let mut table = builder.table(relation);
        if is_usable(relation) {
            builder.add_policy(&mut table, relation);
        }
        table
    });
    tables.collect()
}

struct Builder<'a> {
    policy: &'a Policy,
    catalog: &'a Catalog,
    positions: HashMap<Oid, usize>,
}

impl Builder<'_> {
    fn table(&self, relation: &Relation) -> Table {
        Table {
            schema: relation.schema.clone(),
            name: relation.name.clone(),
            spellings: vec![relation.policy_name()],
            columns: relation
                .columns
                .iter()
                .map(|column| self.column(column))
                .collect(),
            primary_key: relation.primary_key.clone(),
            counter: None,
            fields: Vec::new(),
            links: self.foreign_keys(relation),
        }
    }

    fn column(&self, column: &catalog::Column) -> Column {
        let kind = match self.catalog.type_of(column.type_oid) {
            Some(found) if found.category == 'S' => Kind::Text,
            _ if matches!(column.type_oid, types::INT2 | types::INT4 | types::INT8) => {
                Kind::Integer
            }
            _ => Kind::Other,
        };
        let has_default = column.default.is_some() || column.is_identity || column.is_generated;
        Column {
            name: column.name.clone(),
            kind,
            has_default,
        }
    }

    /// A key of several columns goes by the name of each. The narrowest key of a name comes first.
    fn foreign_keys(&self, relation: &Relation) -> Vec<Link> {
        let mut keys: Vec<_> = relation.foreign_keys.iter().collect();
        keys.sort_by_key(|key| key.columns.len());
        let links = keys.into_iter().flat_map(|key| {
            key.columns.iter().filter_map(|name| {
                let pairs = key
                    .columns
                    .iter()
                    .cloned()
                    .zip(key.target_columns.iter().cloned());
                Some(Link {
                    name: name.clone(),
                    target: *self.positions.get(&key.target)?,
                    on: On::Columns(pairs.collect()),
                })
            })
        });
        links.collect()
    }

    fn add_policy(&self, table: &mut Table, relation: &Relation) {
        let entries = &self.policy.dictionary;
        let is_this = |written: &str| {
            self.relation(written)
                .is_some_and(|found| found.oid == relation.oid)
        };
        table.spellings.extend(
            entries
                .tables
                .iter()
                .filter(|(_, real)| is_this(real))
                .map(|(other, _)| other.clone()),
        );
        table.counter = self.catalog.counter_of(relation).map(|name| Counter {
            is_gapless: self.policy.sequences.mode(&name) == SequenceMode::Gapless,
            name,
        });
        let links = entries.links.iter().filter(|link| is_this(&link.table));
        table
            .links
            .splice(..0, links.filter_map(|link| self.link(link, relation)));
        for field in entries.fields.iter().filter(|field| is_this(&field.table)) {
            let real = sole_name(&field.expression).and_then(|name| {
                let columns = table.columns.iter().map(|column| &column.name);
                let names = columns.chain(table.links.iter().map(|link| &link.name));
                find(names.map(|known| (known, known)), &name).cloned()
            });
            let expression = || {
                Fragment::new(
                    &field.expression,
                    &[Row {
                        relation,
                        names: vec![&relation.name],
                    }],
                )
            };
            let meaning = real
                .map(Meaning::Alias)
                .or_else(|| expression().map(Meaning::Expression));
            table
                .fields
                .extend(meaning.map(|meaning| (field.name.clone(), meaning)));
        }
    }

    fn relation(&self, written: &str) -> Option<&Relation> {
        self.catalog.listed(written).or_else(|| {
            self.catalog
                .listed(self.policy.dictionary.tables.get(written)?)
        })
    }

    fn link(&self, link: &policy::Link, holder: &Relation) -> Option<Link> {
        let target = self.relation(&link.target)?;
        let on = match (&link.on, target.primary_key.as_slice()) {
            // From a table to itself, only the link's own name can mean the far row.
            (Some(condition), _) => On::Condition(Fragment::new(
                condition,
                &[
                    Row {
                        relation: holder,
                        names: vec![&holder.name],
                    },
                    Row {
                        relation: target,
                        names: vec![&target.name, &link.name],
                    },
                ],
            )?),
            (None, [key]) => {
                On::Columns(vec![(holder.column(&link.name)?.name.clone(), key.clone())])
            }
            (None, _) => return None,
        };
        Some(Link {
            name: link.name.clone(),
            target: *self.positions.get(&target.oid)?,
            on,
        })
    }
}
