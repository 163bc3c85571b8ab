//! The change stream, incremental backups, restores and live readers, tested through the API.
//!
//! Random tests print their seed. Set `PENTIMENTO_SEED` to repeat a run, or to try another.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod backups;
mod live;
mod mirrored;
mod positions;
mod processes;
mod refusals;
mod retention;
mod stream;
mod support;
mod tasks;
