//! What each isolation level promises, tested through the public API.
//!
//! Most tests run in every mode that they apply to, both in memory and on evicted rows. A failing
//! test's output ends with the mode and medium that it was in.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod attempt;
mod churn;
mod closures;
mod deadlocks;
mod detector;
mod drops;
mod empty_spans;
mod errors;
mod fairness;
mod garbage;
mod lifetime;
mod postgres;
mod predicates;
mod races;
mod range_locks;
mod read_ahead;
mod reads;
mod recorded;
mod row_locks;
mod savepoints;
mod scans;
mod swallowed_errors;
mod time_limits;
mod update_locks;
