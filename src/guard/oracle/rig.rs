//! Three databases that hold one world: guarded, cut down to what the user sees, and under row security.

use std::sync::Arc;

use tokio_postgres::Client;

use super::dice::Dice;
use super::generate::Case;
use super::native;
use super::outcome::{self, Outcome};
use super::world::World;
use crate::catalog::Catalog;
use crate::error::{SqlError, SqlState};
use crate::guard::{Command, Guard, Safeguard, Secured};
use crate::policy::Policy;
use crate::sandbox::Postgres;
use crate::store;

/// Each is switched off now and then, so that a leak which needs a certain plan gets it.
const PLANNER_SWITCHES: [&str; 5] = ["seqscan", "indexscan", "hashjoin", "nestloop", "mergejoin"];

pub struct Rig {
    guarded: Client,
    copy: Client,
    native: Client,
    /// The role that row security applies to.
    role: String,
    catalog: Arc<Catalog>,
    policy: Arc<Policy>,
    guard: Guard,
}

pub enum Verdict {
    /// Postgres itself does not take the statement, or the guard is known not to.
    Void,
    /// Both gave the same. `is_telling` if that was a row read or changed.
    Agreed {
        is_telling: bool,
    },
    Differed {
        difference: String,
        secured: String,
    },
}

impl Rig {
    pub async fn new() -> Self {
        let database = async || {
            let scratch = Postgres::shared().create_database().await.unwrap();
            let client = scratch.connect().await.unwrap();
            client
                .batch_execute(include_str!("schema.sql"))
                .await
                .unwrap();
            (client, format!("user_of_{}", scratch.database.name()))
        };
        let ((mut guarded, _), (copy, _), (native, role)) =
            (database().await, database().await, database().await);
        store::init(&mut guarded).await.unwrap();
        native
            .batch_execute(&format!("CREATE ROLE {role}; GRANT {role} TO CURRENT_USER"))
            .await
            .unwrap();
        let catalog = Arc::new(Catalog::load(&guarded).await.unwrap());
        let policy = Arc::<Policy>::default();
        let guard = Guard::new(policy.clone(), catalog.clone());
        Self {
            guarded,
            copy,
            native,
            role,
            catalog,
            policy,
            guard,
        }
    }

    pub async fn load(&mut self, world: &World, dice: &mut Dice) {
        self.policy = Arc::new(Policy::parse(&world.policy()).unwrap());
        assert_eq!(
            Guard::check(&self.policy, &self.catalog),
            [],
            "{}",
            world.policy()
        );
        self.switch_off(None);
        let mut guarded =
            world.all_rows() + "ANALYZE deal, firm, shift, \"Line Item\", part, memo;";
        for switch in PLANNER_SWITCHES {
            guarded += &format!("SET enable_{switch} = {};", !dice.one_in(4));
        }
        guarded += "SET plan_cache_mode = force_generic_plan";
        self.guarded.batch_execute(&guarded).await.unwrap();
        self.copy
            .batch_execute(&world.visible_rows())
            .await
            .unwrap();
        let native = world.all_rows() + &native::rules(world, &self.role);
        self.native.batch_execute(&native).await.unwrap();
    }

    /// Until the next world is loaded, the guard lacks this safeguard, or with `None`, none.
    pub fn switch_off(&mut self, safeguard: Option<Safeguard>) {
        let guard = Guard::new(self.policy.clone(), self.catalog.clone());
        self.guard = safeguard.into_iter().fold(guard, Guard::without);
    }

    pub async fn judge(&self, case: &Case) -> Verdict {
        let wanted = match &case.native {
            None => outcome::of_sql(&self.copy, &case.sql).await,
            Some(sql) => {
                outcome::of_write(&self.native, &self.role, outcome::of_sql(&self.native, sql))
                    .await
            }
        };
        let secured = self.secure(&case.sql);
        if wanted.as_ref().is_err_and(is_invalid) || self.is_excused(case, &secured) {
            return Verdict::Void;
        }
        let outcomes = match &secured {
            Err(refusal) => vec![Err(refusal.clone())],
            Ok(secured) => self.run(case, secured).await,
        };
        if wanted.is_ok() && outcomes.iter().all(|got| is_known_refusal(case, got)) {
            return Verdict::Void;
        }
        match outcomes
            .iter()
            .find_map(|got| outcome::difference(got, &wanted))
        {
            None => Verdict::Agreed {
                is_telling: wanted.is_ok_and(|effect| effect.count > 0),
            },
            Some(difference) => Verdict::Differed {
                difference,
                secured: secured.as_ref().map(outcome::text).unwrap_or_default(),
            },
        }
    }

    /// Often another user goes first, so that ours gets the statement from the cache if it can be shared.
    fn secure(&self, sql: &str) -> Result<Secured, SqlError> {
        let as_user = |name: &str| {
            let mut viewer = self.guard.viewer(&self.policy.users[name], "public");
            self.guard.secure(&mut viewer, sql)
        };
        if sql.len().is_multiple_of(3) {
            _ = as_user("peer");
        }
        match as_user("me")? {
            Command::Run(secured) => Ok(secured),
            other => panic!("{sql} gave {other:?}"),
        }
    }

    /// Before Postgres 17, `MERGE` has no `RETURNING` with which to check its rows.
    fn is_excused(&self, case: &Case, secured: &Result<Secured, SqlError>) -> bool {
        let is_unsupported = secured
            .as_ref()
            .is_err_and(|error| error.code == SqlState::FEATURE_NOT_SUPPORTED);
        is_unsupported && case.sql.starts_with("MERGE") && self.catalog.server_version < 170_000
    }

    async fn run(&self, case: &Case, secured: &Secured) -> Vec<Outcome> {
        let plain = outcome::of_secured(&self.guarded, secured);
        if case.native.is_some() {
            return vec![outcome::of_write(&self.guarded, "NONE", plain).await];
        }
        let mut outcomes = vec![plain.await];
        outcomes.extend(outcome::of_lifted(&self.guarded, secured).await);
        outcomes
    }
}

/// An upsert into the partitioned table holds its rows to the rules for both creating and updating.
fn is_known_refusal(case: &Case, got: &Outcome) -> bool {
    let is_upsert = case.sql.contains("INSERT INTO shift") && case.sql.contains("DO UPDATE");
    let is_about_a_new_row = |error: &SqlError| error.message.starts_with("new row for table");
    is_upsert && got.as_ref().is_err_and(is_about_a_new_row)
}

/// No generated statement should fail on the reference, other than by a right or a constraint.
fn is_invalid(error: &SqlError) -> bool {
    !["42501", "23", "21"]
        .iter()
        .any(|code| error.code.code().starts_with(code))
}
