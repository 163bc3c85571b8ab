//! Pentimento's write-ahead log, and the file-system traits that all its I/O goes through.
//!
//! The log holds opaque payloads, numbered without gaps, in numbered segment files. Its owner locks
//! the directory, and keeps a [`Start`] somewhere durable, such as a manifest:
//!
//! | To | Call |
//! |---|---|
//! | make a log | [`Log::create`], then record the `Start` |
//! | reopen it | [`Recovery::scan`], replay its segments, and unless read-only [`Recovery::into_log`] |
//! | commit | [`Log::append`], then [`Log::wait_published`] |
//! | free space | [`Log::sealed_segments`], [`Log::read_segment`], record [`SegmentInfo::next_start`], [`Log::remove_before`] |
//! | verify or salvage | [`Survey::take`] |
//!
//! `docs/format.md` has the byte layouts and what is assumed of the disk.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

mod chain;
mod directory;
mod error;
mod format;
pub mod fs;
mod gathering;
mod group;
mod log;
mod recovery;
mod segment;
mod sleeper;
mod strays;
mod survey;
mod writer;

pub use directory::{segment_file_name, segment_number};
pub use error::{Error, ErrorKind, Result, describe_failure};
pub use log::{Log, LogOptions};
pub use recovery::Recovery;
pub use segment::{Frame, Frames, Segment, SegmentInfo, Start};
pub use survey::{Survey, TornTail};
