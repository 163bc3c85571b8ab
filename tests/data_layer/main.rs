//! The verbs, keys, indexes and sequences that an application's data layer is made of.
//!
//! The model test and the history checker drive them at random. These pin down waits and errors.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod clear;
mod indexes;
mod keys;
mod queues;
mod renames;
mod sequences;

use pentimento::testing::SimFileSystem;
use pentimento::{Db, DbBuilder};

/// Opens the database of a simulated disk, with no background work.
fn open(fs: &SimFileSystem) -> Db {
    builder(fs).open("/db").unwrap()
}

fn builder(fs: &SimFileSystem) -> DbBuilder {
    Db::builder().file_system(fs.shared()).manual_maintenance()
}
