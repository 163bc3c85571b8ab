//! Pentimento's write-ahead log, and the file-system traits that all its I/O goes through.
//!
//! The log holds opaque payloads, numbered without gaps, in numbered segment files. Its owner locks
//! the directory, and keeps a [`Start`] somewhere durable, such as a manifest:
//!
//! - To make a log: [`Log::create`], and then record the `Start`.
//! - To reopen it: [`Recovery::scan`], replay its segments, and unless read-only
//!   [`Recovery::into_log`].
//! - To commit: [`Log::append`], and then [`Log::wait_published`].
//! - To free space: [`Log::sealed_segments`], [`Log::read_segment`], record
//!   [`SegmentInfo::next_start`], and [`Log::remove_before`].
//! - To follow it, from any process: [`LogReader`].
//! - To verify or salvage: [`LogContents::read`].
//!
//! `docs/format.md` has the byte layouts and what is assumed of the disk.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![deny(unsafe_code)]

mod commit_delay;
mod contents;
mod copy;
mod directory;
pub mod errors;
mod format;
mod frame_search;
pub mod fs;
mod group_commit;
mod listener;
mod log;
mod open_segment;
mod reader;
mod recovery;
mod retained;
mod segment;
mod segment_list;
mod streamed;
mod sync_waiters;
mod writer;
mod zeroed_room;

pub use contents::{LogContents, TornTail};
pub use copy::SegmentCopy;
pub use directory::{remove_if_present, segment_file_name, segment_number};
pub use listener::LogListener;
pub use log::{Log, LogOptions, MappedWrite};
pub use reader::{LogReader, Next};
pub use recovery::Recovery;
pub use segment::{Frame, Frames, Segment, SegmentInfo, Start};
pub use streamed::{Sink, Streamed};
pub use sync_waiters::SyncWaiters;
