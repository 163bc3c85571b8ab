//! Incremental backups, and restoring from them to any commit.
//!
//! A backup is a series of *runs*. Each is a *base*, which has the data files of every commit so far,
//! or an *increment*, which has the log's frames since the run before.
//!
//! ```text
//!   commits   1 ........ 40 | 41 ... 55 | 56 ... 70 |  71 ... 90 expired  .. 95 | 96 ... 99
//!   runs           base     | increment | increment |         base              | increment
//!   restores to          40 ....................... 70                       95 ........ 99
//! ```
//!
//! A run only adds files, and counts once the file `BACKUP` has been replaced by one that includes it.

mod archive;
mod restore;
mod take;

pub use self::restore::{RestorePoint, ends_before, restore};
