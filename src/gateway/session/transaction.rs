//! The transaction as the client sees it. `BEGIN` is only noted, and goes to Postgres with the
//! first statement that needs a connection, so a transaction that needs none takes none.

use super::{Session, Step};
use crate::error::{SqlError, SqlState};
use crate::guard::Kind;
use crate::protocol::reply::{self, Status};

#[derive(Default)]
pub(super) struct Transaction {
    pub status: Status,
    /// Postgres has not been told of it.
    pub owes_begin: bool,
    /// The proxy opened it, to hold one request's statements together, and will end it.
    pub implicit: bool,
    /// A rollback would undo a change of role.
    pub switched_role: bool,
}

impl Transaction {
    pub fn begin_implicitly(&mut self) {
        if self.status == Status::Idle {
            (self.status, self.owes_begin, self.implicit) = (Status::Open, true, true);
        }
    }

    /// A failed transaction takes nothing but a way out.
    pub fn admit(&self, kind: Kind) -> Result<(), SqlError> {
        let is_exit = match kind {
            Kind::Commit { .. } | Kind::Rollback { .. } => true,
            Kind::Savepoint => !self.owes_begin,
            Kind::Begin { .. } | Kind::CopyIn | Kind::Other => false,
        };
        if self.status != Status::Failed || is_exit {
            return Ok(());
        }
        let message =
            "current transaction is aborted, commands ignored until end of transaction block";
        Err(SqlError::new(SqlState::IN_FAILED_SQL_TRANSACTION, message))
    }
}

impl Session {
    /// Answers `BEGIN`, or the end of a transaction that Postgres never heard of.
    pub(super) fn control_locally(&mut self, kind: Kind) -> Step<bool> {
        let is_apart = self
            .server
            .as_ref()
            .is_none_or(|server| server.is_quiet() && server.replies.status == Status::Idle);
        let transaction = &mut self.transaction;
        let tag = match kind {
            Kind::Begin { plain: true, tag }
                if is_apart && (transaction.status == Status::Idle || transaction.implicit) =>
            {
                transaction.owes_begin = true;
                tag
            }
            Kind::Commit { chain } | Kind::Rollback { chain }
                if is_apart && transaction.owes_begin =>
            {
                let commits =
                    matches!(kind, Kind::Commit { .. }) && transaction.status == Status::Open;
                if commits && self.recipe.has_unread_raises() {
                    return Ok(false);
                }
                transaction.owes_begin = chain;
                if commits { "COMMIT" } else { "ROLLBACK" }
            }
            _ => return Ok(false),
        };
        self.note_control(kind);
        reply::complete(self.out(), tag);
        Ok(true)
    }

    /// Assumes that the statement succeeds. If it fails, ReadyForQuery puts the status right
    /// before anything else runs.
    pub(super) fn note_control(&mut self, kind: Kind) {
        match kind {
            Kind::Begin { .. } => {
                (self.transaction.status, self.transaction.implicit) = (Status::Open, false)
            }
            Kind::Commit { chain } | Kind::Rollback { chain } => {
                self.end_transaction();
                self.transaction.status = if chain { Status::Open } else { Status::Idle };
            }
            Kind::Savepoint => {
                self.transaction.status = Status::Open;
                self.doubt_what_rolls_back();
            }
            Kind::CopyIn | Kind::Other => {}
        }
    }

    pub(super) fn end_transaction(&mut self) {
        self.doubt_what_rolls_back();
        (self.transaction.implicit, self.transaction.switched_role) = (false, false);
        self.statements.close_portals();
        self.recipe.end_transaction();
        self.bypass.reconsider();
    }

    pub(super) fn doubt_what_rolls_back(&mut self) {
        self.settings.doubt();
        if let Some(server) = self
            .server
            .as_mut()
            .filter(|_| self.transaction.switched_role)
        {
            server.role = None;
        }
    }
}
