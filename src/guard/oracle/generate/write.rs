//! Statements that change or lock rows.

use super::super::native::{Action, allows};
use super::super::world::{MASKABLE, ROWS, Table};
use super::query::output_list;
use super::{COLUMNS, Generator, Scope, Type, either};

/// The table that a statement changes.
struct Target<'a> {
    table: &'a Table,
    alias: String,
    sql: String,
    scope: Scope,
}

impl<'a> Generator<'a> {
    pub(super) fn write(&mut self) -> String {
        match self.dice.below(16) {
            12 | 13 => self.writing_cte(),
            14 => self.lock(),
            15 => self.merge(),
            _ => {
                let with = self.with(&Scope::default());
                let (change, scope) = self.change();
                let returning = match self.dice.below(4) {
                    0 | 1 => String::new(),
                    2 if !scope.rows.is_empty() => format!(" RETURNING {}.*", scope.rows[0]),
                    _ => self.returning(&scope).0,
                };
                with + &change + &returning
            }
        }
    }

    fn writing_cte(&mut self) -> String {
        let (change, scope) = self.change();
        let name = self.dice.pick(&["changed", "deal", "audience"]);
        if self.dice.one_in(4) {
            return format!("WITH {name} AS ({change}) SELECT 1");
        }
        let (returning, types) = self.returning(&scope);
        self.ctes.push((name, types));
        let types = self.types();
        format!(
            "WITH {name} AS ({change}{returning}) {}",
            self.select(&types, &Scope::default())
        )
    }

    fn returning(&mut self, scope: &Scope) -> (String, Vec<Type>) {
        let types = self.types();
        let values = types
            .iter()
            .map(|of| self.expression(*of, scope, 1))
            .collect();
        (format!(" RETURNING {}", output_list(values)), types)
    }

    /// A write up to its `RETURNING`, and what that may refer to.
    fn change(&mut self) -> (String, Scope) {
        let target = self.target();
        match self.dice.below(7) {
            0..=2 => {
                let (from, filter, known) = self.choose_rows(&target, "FROM");
                let assignments = self.assignments(&known);
                (
                    format!("UPDATE {} SET {assignments}{from}{filter}", target.sql),
                    known,
                )
            }
            3 => {
                let (using, filter, known) = self.choose_rows(&target, "USING");
                (format!("DELETE FROM {}{using}{filter}", target.sql), known)
            }
            4 => (self.insert_query(&target), target.scope),
            5 => (self.insert_values(&target, &COLUMNS, ROWS), target.scope),
            _ => (self.upsert(&target), target.scope),
        }
    }

    fn target(&mut self) -> Target<'a> {
        let table = self.any_table();
        let (alias, sql) = self.aliased(table.name);
        Target {
            scope: self.columns_of(Some(table), &alias),
            table,
            alias,
            sql,
        }
    }

    /// The joined tables, the filter, and the columns that have one value for each changed row.
    fn choose_rows(&mut self, target: &Target, keyword: &str) -> (String, String, Scope) {
        match self.dice.below(4) {
            2 => {
                let other = self.table();
                let both = target.scope.and(&other.scope);
                let (up, key) = (&target.scope.columns[3].sql, &other.scope.columns[0].sql);
                let filter = format!(" WHERE {key} = {up} AND {}", self.condition(&both));
                (format!(" {keyword} {}", other.sql), filter, both)
            }
            3 => {
                let others = self.sources(&Scope::default());
                let filter = self.filter(&others.scope.and(&target.scope));
                (
                    format!(" {keyword} {}", others.sql),
                    filter,
                    target.scope.and(&Scope::default()),
                )
            }
            1 => (
                String::new(),
                self.filter(&target.scope),
                target.scope.clone(),
            ),
            _ => {
                let (key, id) = (&target.scope.columns[0].sql, self.constant(Type::Integer));
                (
                    String::new(),
                    format!(" WHERE {key} = {id}"),
                    target.scope.clone(),
                )
            }
        }
    }

    /// Never both a masked column and one that its mask tests.
    fn assignments(&mut self, scope: &Scope) -> String {
        let (name, of) = self.dice.pick(&COLUMNS[1..]);
        let value = match self.dice.below(6) {
            0 | 1 => self.new_value(name, of),
            2 if MASKABLE.contains(&name) => {
                let index = COLUMNS
                    .iter()
                    .position(|(other, _)| *other == name)
                    .unwrap();
                scope.columns[index].sql.clone()
            }
            _ => self.expression(of, scope, 2),
        };
        match self.dice.below(8) {
            5 if name != "n" => {
                format!("{name} = {value}, n = {}", self.leaf(Type::Divisor, scope))
            }
            6 if name != "n" => format!("({name}, n) = ({value}, 2)"),
            7 if !["DEFAULT", "NULL"].contains(&&*value) => format!("({name}) = (SELECT {value})"),
            _ => format!("{name} = {value}"),
        }
    }

    /// Often one that is within the user's reach.
    fn new_value(&mut self, name: &str, of: Type) -> String {
        match name {
            "owner" | "team" => self
                .dice
                .pick(&["1", "1", "1", "2", "3", "NULL"])
                .to_owned(),
            "secret" | "note" if !self.dice.one_in(3) => {
                self.dice.pick(&["NULL", "DEFAULT"]).to_owned()
            }
            _ => self.constant(of),
        }
    }

    /// The rows' ids start somewhere in the eight after `after`.
    fn insert_values(&mut self, target: &Target, columns: &[(&str, Type)], after: usize) -> String {
        let first = after + 1 + self.dice.below(ROWS);
        let rows: Vec<_> = (first..=first + usize::from(self.dice.one_in(3)))
            .map(|id| {
                let values = columns[1..]
                    .iter()
                    .map(|(name, of)| self.new_value(name, *of));
                format!("({id}, {})", values.collect::<Vec<_>>().join(", "))
            })
            .collect();
        let names: Vec<_> = columns.iter().map(|(name, _)| *name).collect();
        let names = match names.len() == COLUMNS.len() && self.dice.one_in(2) {
            true => String::new(),
            false => format!(" ({})", names.join(", ")),
        };
        format!(
            "INSERT INTO {}{names} VALUES {}",
            target.sql,
            rows.join(", ")
        )
    }

    fn insert_query(&mut self, target: &Target) -> String {
        let query = self.query(&[Type::Integer, Type::Divisor], &Scope::default());
        let (owner, up) = (
            self.dice.pick(&["1", "id"]),
            self.dice.pick(&["secret", "1", "id"]),
        );
        format!(
            "INSERT INTO {} (id, owner, team, up, n, flag) SELECT \
             100 + row_number() OVER (ORDER BY id, secret), {owner}, id, {up}, secret, false FROM ({query}) picked",
            target.sql
        )
    }

    fn upsert(&mut self, target: &Target) -> String {
        let columns: Vec<_> = COLUMNS
            .into_iter()
            .filter(|(name, _)| !MASKABLE.contains(name))
            .collect();
        let after = self.dice.below(3);
        let insert = self.insert_values(target, &columns, after);
        if self.dice.one_in(4) {
            return format!(
                "{insert} ON CONFLICT{} DO NOTHING",
                self.dice.pick(&["", " (id)"])
            );
        }
        let mut proposed = self.columns_of(None, "excluded");
        proposed.columns.truncate(5);
        proposed.rows.clear();
        let scope = target.scope.and(&proposed);
        let mut sql = format!(
            "{insert} ON CONFLICT (id) DO UPDATE SET {}",
            self.assignments(&scope)
        );
        if self.dice.one_in(2) {
            // Row security tries the condition on a row out of reach. The guard must refuse first.
            let may_update = allows(self.world, target.table, Action::Update, &target.alias);
            let before = either("", &format!("CASE WHEN {may_update} THEN "));
            sql += &format!(
                " WHERE {before}{}{}",
                self.condition(&scope),
                either("", " ELSE true END")
            );
        }
        sql
    }

    fn lock(&mut self) -> String {
        let target = self.target();
        let (others, filter, scope) = self.choose_rows(&target, ",");
        let value = self.expression(Type::Integer, &scope, 1);
        let strength = self.dice.pick(&["UPDATE", "SHARE", "NO KEY UPDATE"]);
        format!(
            "SELECT {value} AS id FROM {}{others}{filter} FOR {strength} OF {}",
            target.sql, target.alias
        )
    }

    fn merge(&mut self) -> String {
        let target = self.target();
        let source = self.table();
        let both = target.scope.and(&source.scope);
        let own = source.scope.and(&Scope::default());
        format!(
            "MERGE INTO {} USING {} ON {} = {} + 2 WHEN MATCHED AND {} THEN UPDATE SET n = {} \
             WHEN NOT MATCHED THEN INSERT (id, owner, n) VALUES ({3} + 20, 1, {})",
            target.sql,
            source.sql,
            target.scope.columns[0].sql,
            source.scope.columns[0].sql,
            self.condition(&both),
            self.expression(Type::Divisor, &both, 1),
            self.expression(Type::Divisor, &own, 1),
        )
    }
}
