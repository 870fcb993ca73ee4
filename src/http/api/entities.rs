//! Reading, making, changing and deleting one entity.

use axum::http::{HeaderName, StatusCode, header};
use chrono::{DateTime, NaiveDateTime, Utc};

use super::{Call, Failure, Outcome, empty};
use crate::error::{SqlError, SqlState};
use crate::http::document::{Changes, Node, Record, Save};
use crate::http::model::{Entity, Field, Kind};
use crate::http::odata::Key;
use crate::policy::Value;

impl<'a> Call<'a> {
    pub(super) async fn get(&mut self, key: &Key<'a>, is_flat: bool) -> Outcome {
        let record = self.read(key).await?;
        if self.has_changed(&record, header::IF_MODIFIED_SINCE) == Some(false) {
            return Ok(empty(StatusCode::NOT_MODIFIED));
        }
        self.show(record, Some(key), is_flat).await
    }

    /// What a new row would get, with this user as its owner.
    pub(super) async fn default(&mut self, entity: &'a Entity) -> Outcome {
        let defaults = entity
            .columns
            .iter()
            .map(|it| it.default.as_deref().unwrap_or("NULL"));
        let sql = format!("SELECT {}", defaults.collect::<Vec<_>>().join(", "));
        self.run(&format!("SELECT 1 FROM {} LIMIT 0", entity.sql))
            .await?;
        let rows = self.run(&sql).await?;
        let record = Record::all(entity, &rows, self.request.style.quotes_long).next();
        let mut record = record.ok_or_else(|| missing(entity))?;
        let unsaved = entity.sole_key().filter(|key| key.kind.is_integer());
        for (column, value) in [
            (unsaved.and_then(|key| key.column), Some(&Value::Integer(0))),
            (entity.owner, Some(&self.user.id)),
            (entity.group, self.user.group.as_ref()),
        ] {
            if let (Some(column), Some(value)) = (column, value) {
                let (kind, text) = (entity.columns[column].kind, value.to_string());
                record.cells[column] = match value {
                    Value::Integer(_) if kind.is_number() => Node::Number(text),
                    _ => text.into(),
                };
            }
        }
        self.show(record, None, false).await
    }

    pub(super) async fn post(&mut self, entity: &'a Entity) -> Outcome {
        let body = self.document().await?;
        self.create(entity, body).await
    }

    pub(super) async fn create(&mut self, entity: &'a Entity, body: Node) -> Outcome {
        let changes = self.changes(entity, Save::Create, body).await?;
        self.begin().await?;
        match self.insert(entity, changes).await? {
            Some(key) => self.show_saved(&key).await,
            None => Self::done(),
        }
    }

    pub(super) async fn put(&mut self, key: &Key<'a>, how: fn(Vec<Node>) -> Save) -> Outcome {
        let body = self.document().await?;
        self.save(key, how, body).await?;
        self.show_saved(key).await
    }

    pub(super) async fn save(
        &mut self,
        key: &Key<'a>,
        how: fn(Vec<Node>) -> Save,
        body: Node,
    ) -> Outcome<()> {
        let seen = self.lock(key).await?;
        let changes = self.changes(key.entity, how(seen.cells), body).await?;
        self.update(key, changes).await
    }

    pub(super) async fn changes(&self, entity: &Entity, how: Save, body: Node) -> Outcome<Changes> {
        let (model, position) = (self.model.clone(), entity.position);
        let bytes = how.size() + body.size();
        let work = move || how.changes(&model, &model.entities[position], body);
        Ok(self.api.work(bytes, work).await??)
    }

    pub(super) async fn delete(&mut self, key: &Key<'a>) -> Outcome {
        self.begin().await?;
        let seen = self.read(key).await?;
        self.check_unmodified(&seen)?;
        let sql = format!(
            "DELETE FROM {} AS t0 WHERE {}",
            key.entity.sql,
            key.condition("t0")
        );
        match self.run(&sql).await?.count {
            0 => Err(self.unreached(key, "delete").await),
            _ => Self::done(),
        }
    }

    pub(super) async fn read(&mut self, key: &Key<'a>) -> Outcome<Record<'a>> {
        self.find(key).await?.ok_or_else(|| missing(key.entity))
    }

    pub(super) async fn find(&mut self, key: &Key<'a>) -> Outcome<Option<Record<'a>>> {
        let entity = key.entity;
        let limit = if entity.has_primary_key {
            ""
        } else {
            " LIMIT 2"
        };
        let sql = format!("{} WHERE {}{limit}", entity.select, key.condition("t0"));
        let rows = self.run(&sql).await?;
        if rows.count > 1 {
            let message = format!("several rows of {} have this id", entity.label);
            return Err(SqlError::new(SqlState::CARDINALITY_VIOLATION, message).into());
        }
        Ok(Record::all(entity, &rows, self.request.style.quotes_long).next())
    }

    /// Begins a transaction that holds the row. The guard locks only what the user may change.
    pub(super) async fn lock(&mut self, key: &Key<'a>) -> Outcome<Record<'a>> {
        self.begin().await?;
        // A hidden row is 404, even to a role that may change no row at all.
        self.read(key).await?;
        let (table, condition) = (&key.entity.sql, key.condition("t0"));
        let sql = format!("SELECT 1 FROM {table} t0 WHERE {condition} FOR UPDATE");
        if self.run(&sql).await?.count == 0 {
            return Err(self.unreached(key, "change").await);
        }
        let seen = self.read(key).await?;
        self.check_unmodified(&seen).map(|()| seen)
    }

    /// Gives the new row's key, if the user can read it back.
    pub(super) async fn insert(
        &mut self,
        entity: &'a Entity,
        changes: Changes,
    ) -> Outcome<Option<Key<'a>>> {
        let (mut sql, parameters) = changes.insert(entity);
        if entity.is_readable && !entity.key.is_empty() {
            let key = entity.key.iter().map(|at| entity.columns[*at].sql.as_str());
            sql += &format!(" RETURNING {}", key.collect::<Vec<_>>().join(", "));
        }
        let rows = self.visit.run(&sql, &parameters).await?;
        Ok(Key::first_in(entity, &rows))
    }

    pub(super) async fn update(&mut self, key: &Key<'a>, changes: Changes) -> Outcome<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let (sql, parameters) = changes.update(key.entity, &key.condition("t0"));
        match self.visit.run(&sql, &parameters).await?.count {
            0 => Err(self.unreached(key, "change").await),
            _ => Ok(()),
        }
    }

    /// Why a write found no row: it is out of reach, or it cannot be seen at all.
    pub(super) async fn unreached(&mut self, key: &Key<'a>, action: &str) -> Failure {
        let message = format!("permission denied to {action} this {}", key.entity.label);
        match self.read(key).await {
            Ok(_) => SqlError::denied(message).into(),
            Err(failure) => failure,
        }
    }

    /// A trigger may have moved the row out of sight.
    pub(super) async fn show_saved(&mut self, key: &Key<'a>) -> Outcome {
        match self.find(key).await? {
            Some(record) => self.show(record, Some(key), false).await,
            None => Self::done(),
        }
    }

    /// `$select` leaves the other properties null.
    async fn show(&self, record: Record<'a>, key: Option<&Key<'a>>, is_flat: bool) -> Outcome {
        let entity = record.entity;
        let node = self.written(&record, key, is_flat)?;
        self.reply(format!("{}Entity", entity.label), node).await
    }

    fn written(&self, record: &Record, key: Option<&Key>, is_flat: bool) -> Outcome<Node> {
        let entity = record.entity;
        let selected = self
            .request
            .options
            .items("$select")
            .filter(|it| *it != "*");
        let selected = selected.map(|path| entity.field(path.split('/').next().unwrap_or(path)));
        let selected: Vec<&Field> = selected.collect::<Result<_, _>>()?;
        let properties = entity.properties().map(|field| {
            let is_wanted = selected.is_empty() || selected.iter().any(|it| it.name == field.name);
            let value = match is_flat {
                _ if !is_wanted => Node::Null,
                true => record.plain(field),
                false => record.nested(field),
            };
            (field.label.as_str(), value)
        });
        let links = key.filter(|_| !is_flat).map(|key| {
            let archive = self.url_of(entity);
            let own = format!("{archive}/{}", key.encoded());
            (
                "_Links",
                Node::object([("Self", own.into()), ("Archive", archive.into())]),
            )
        });
        Ok(Node::object(properties.chain(links)))
    }

    pub(super) fn url_of(&self, entity: &Entity) -> String {
        format!("{}/api/v1/{}", self.request.site(), entity.segment())
    }

    fn check_unmodified(&self, record: &Record) -> Outcome<()> {
        if self.has_changed(record, header::IF_UNMODIFIED_SINCE) != Some(true) {
            return Ok(());
        }
        let (status, code) = (StatusCode::PRECONDITION_FAILED, SqlState::OBJECT_IN_USE);
        Err(Failure::new(
            status,
            code,
            "the entity has changed since then",
        ))
    }

    /// `None` unless the request has this header and the entity an `UpdatedDate`.
    fn has_changed(&self, record: &Record, since: HeaderName) -> Option<bool> {
        let since = httpdate::parse_http_date(self.request.header(since)?).ok()?;
        let field = record.entity.find("UpdatedDate");
        let updated = record.plain(field.filter(|field| field.kind != Kind::Date)?);
        let updated = updated.as_text()?;
        let in_utc = || Some(updated.parse::<NaiveDateTime>().ok()?.and_utc());
        let updated = updated.parse::<DateTime<Utc>>().ok().or_else(in_utc)?;
        Some(updated.timestamp() > DateTime::<Utc>::from(since).timestamp())
    }
}

/// The same for a row that is hidden.
pub fn missing(entity: &Entity) -> Failure {
    Failure::not_found(format!("{} not found", entity.label))
}
