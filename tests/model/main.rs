//! Random programs, run on the engine and on an ordered map, must give the same results. Each
//! transaction uses the blocking API or the async one, at random.
//!
//! `PENTIMENTO_SEED` picks the programs, and `PENTIMENTO_PROGRAMS` says how many. A failure prints
//! the shortest failing program that proptest can find.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod followers;
mod index;
mod machine;
mod program;
mod scan;
mod unique;

use common::Medium;
use machine::Machine;
use proptest::test_runner::{Config, RngSeed, TestRunner};

fn check(medium: Medium, programs: u32) {
    let mut runner = TestRunner::new(Config {
        cases: common::setting("PENTIMENTO_PROGRAMS").unwrap_or(programs),
        rng_seed: RngSeed::Fixed(common::seed()),
        failure_persistence: None,
        max_shrink_iters: 500,
        ..Config::default()
    });
    let outcome = runner.run(&program::program(), |(mode, ops)| {
        let mut machine = Machine::new(medium, mode);
        ops.iter().for_each(|op| machine.apply(op));
        machine.finish();
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn an_in_memory_database_behaves_as_an_ordered_map() {
    check(Medium::Memory, 60);
}

#[test]
fn a_database_that_fits_its_budget_behaves_as_an_ordered_map() {
    check(Medium::Roomy, 40);
}

#[test]
fn a_database_evicted_after_every_step_behaves_as_an_ordered_map() {
    check(Medium::Evicted, 30);
}

#[test]
fn a_database_with_a_tiny_budget_and_its_own_maintenance_behaves_as_an_ordered_map() {
    check(Medium::Unattended, 30);
}
