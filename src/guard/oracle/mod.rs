//! The guard's promise as a property test, on a real Postgres.
//!
//! A read must give what it gives on a copy that holds only what the user may see, and a write must
//! end as it does under row security. For a longer or another run:
//!
//! ```sh
//! TURNSTILE_ORACLE_CASES=100000 TURNSTILE_ORACLE_SEED=7 cargo test --lib keeps_its_promise -- --nocapture
//! ```

mod dice;
mod generate;
mod native;
mod outcome;
mod rig;
mod world;

use std::collections::BTreeSet;

use super::Safeguard;
use dice::Dice;
use rig::{Rig, Verdict};
use world::World;

const CASES_IN_A_WORLD: u64 = 50;

/// A run stops at this many different kinds of failure.
const MOST_FINDINGS: usize = 8;

#[derive(Debug, Default)]
struct Tally {
    reads: u64,
    writes: u64,
    /// Those of both that gave or changed a row.
    telling: u64,
    void: u64,
}

/// A case on which the guard and the reference differ.
struct Finding {
    tape: Vec<usize>,
    sql: String,
    difference: String,
    secured: String,
}

impl Finding {
    /// Tells one fault from another well enough to report each once.
    fn kind(&self) -> String {
        self.difference
            .split(['"', '[', '('])
            .next()
            .unwrap_or_default()
            .to_owned()
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Runs a test on a thread with the stack that the guard needs.
fn on_big_stack(test: impl AsyncFnOnce() + Send + 'static) {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
    };
    let thread = std::thread::Builder::new().stack_size(super::STACK_BYTES);
    if let Err(panic) = thread
        .spawn(move || runtime().block_on(test()))
        .unwrap()
        .join()
    {
        std::panic::resume_unwind(panic);
    }
}

/// Each case has a seed of its own, and a world that of its first case.
fn dice(seed: u64, case: u64) -> Dice {
    Dice::seeded(seed << 32 | case)
}

async fn enter_world(rig: &mut Rig, seed: u64, first_case: u64) -> World {
    let mut dice = dice(!seed, first_case);
    let world = World::random(&mut dice);
    rig.load(&world, &mut dice).await;
    world
}

async fn try_case(rig: &Rig, world: &World, mut dice: Dice, tally: &mut Tally) -> Option<Finding> {
    let case = generate::case(world, &mut dice);
    match rig.judge(&case).await {
        Verdict::Void => tally.void += 1,
        Verdict::Agreed { is_telling } => {
            *if case.native.is_some() {
                &mut tally.writes
            } else {
                &mut tally.reads
            } += 1;
            tally.telling += u64::from(is_telling);
        }
        Verdict::Differed {
            difference,
            secured,
        } => {
            return Some(Finding {
                tape: dice.into_tape(),
                sql: case.sql,
                difference,
                secured,
            });
        }
    }
    None
}

/// The shortest statement that we can find with the same kind of fault.
async fn shrink(rig: &Rig, world: &World, mut best: Finding) -> Finding {
    let mut at = 0;
    while at < best.tape.len() {
        let mut shorter = None;
        for tape in dice::simpler_at(&best.tape, at) {
            if generate::case(world, &mut Dice::replaying(tape.clone()))
                .sql
                .len()
                < best.sql.len()
            {
                let found =
                    try_case(rig, world, Dice::replaying(tape), &mut Tally::default()).await;
                shorter = found.filter(|found| found.kind() == best.kind());
            }
            if shorter.is_some() {
                break;
            }
        }
        match shorter {
            Some(found) => best = found,
            None => at += 1,
        }
    }
    best
}

fn report(case: u64, world: &World, finding: &Finding) -> String {
    let Finding {
        sql,
        difference,
        secured,
        ..
    } = finding;
    let (policy, rows) = (world.policy(), world.all_rows());
    format!("CASE {case}: {sql}\nGOT {difference}\nRAN {secured}\n{policy}{rows}")
}

#[test]
fn the_guard_keeps_its_promise() {
    let cases = setting("TURNSTILE_ORACLE_CASES", 500);
    let seed = setting("TURNSTILE_ORACLE_SEED", 1);
    on_big_stack(async move || {
        let mut rig = Rig::new().await;
        let (mut tally, mut kinds) = (Tally::default(), BTreeSet::new());
        let mut world = enter_world(&mut rig, seed, 0).await;
        for case in 0..cases {
            if case > 0 && case % CASES_IN_A_WORLD == 0 {
                world = enter_world(&mut rig, seed, case).await;
            }
            let finding = try_case(&rig, &world, dice(seed, case), &mut tally).await;
            if let Some(finding) = finding.filter(|found| !kinds.contains(&found.kind())) {
                let finding = shrink(&rig, &world, finding).await;
                println!("{}", report(case, &world, &finding));
                kinds.insert(finding.kind());
            }
            if kinds.len() == MOST_FINDINGS {
                break;
            }
            if case % 1000 == 999 {
                println!("after {} cases: {tally:?}", case + 1);
            }
        }
        println!("seed {seed}: {tally:?}");
        assert!(
            kinds.is_empty(),
            "the guard differs from the reference: {kinds:?}"
        );
        assert!(
            tally.void < cases / 10 && tally.telling > cases / 3,
            "the cases test too little"
        );
    });
}

/// The first case that fails without a safeguard. It must pass with it.
async fn first_to_miss(rig: &mut Rig, safeguard: Safeguard) -> Option<u64> {
    for first in (0..5_000).step_by(CASES_IN_A_WORLD as usize) {
        let world = enter_world(rig, 1, first).await;
        let fails = async |rig: &Rig, case| {
            try_case(rig, &world, dice(1, case), &mut Tally::default())
                .await
                .is_some()
        };
        rig.switch_off(Some(safeguard));
        for case in first..first + CASES_IN_A_WORLD {
            if fails(rig, case).await {
                rig.switch_off(None);
                return (!fails(rig, case).await).then_some(case);
            }
        }
    }
    None
}

#[test]
fn the_oracle_notices_each_safeguard_that_is_switched_off() {
    use Safeguard::*;
    on_big_stack(async || {
        let mut rig = Rig::new().await;
        for safeguard in [
            RowFilter,
            Mask,
            LeakGuard,
            NewRowCheck,
            ParentRule,
            UpsertCheck,
        ] {
            let case = first_to_miss(&mut rig, safeguard).await;
            println!("{safeguard:?}: case {case:?}");
            assert!(case.is_some(), "no case needs {safeguard:?}");
        }
    });
}
