//! One row, as its entity's `select` gave it.

use super::Node;
use crate::gateway::Rows;
use crate::http::model::{Entity, Field, Kind};

pub struct Record<'m> {
    pub entity: &'m Entity,
    /// The columns, and then the extras.
    pub cells: Vec<Node>,
}

impl<'m> Record<'m> {
    pub fn all(entity: &'m Entity, rows: &Rows, quotes_long: bool) -> impl Iterator<Item = Self> {
        rows.iter().map(move |row| {
            let cells = row.zip(&rows.types);
            let cells = cells.map(|(cell, oid)| Node::of_cell(Kind::of(*oid), cell, quotes_long));
            Self {
                entity,
                cells: cells.collect(),
            }
        })
    }

    fn cell(&self, place: Option<usize>) -> Node {
        let cell = place.and_then(|place| self.cells.get(place));
        cell.cloned().unwrap_or_default()
    }

    /// For an item of a list, its id.
    pub fn plain(&self, field: &Field) -> Node {
        self.cell(field.column.or(field.extra))
    }

    /// For an item of a list, `Id`, `Value` and `Tooltip`.
    pub fn nested(&self, field: &Field) -> Node {
        match self.plain(field) {
            id if field.item.is_some() && id != Node::Null => Node::object([
                ("Id", id),
                ("Value", self.cell(field.extra)),
                ("Tooltip", self.cell(field.extra.map(|place| place + 1))),
            ]),
            plain => plain,
        }
    }

    /// The field with this name, or null if there is none.
    pub fn named(&self, name: &str) -> Node {
        let field = self.entity.find(name);
        field.map(|field| self.plain(field)).unwrap_or_default()
    }
}
