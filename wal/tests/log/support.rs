//! Shorthands for a log in the root of a simulated file system.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use pentimento_base::{CommitClock, Durability, Result};
use pentimento_wal::fs::SimFileSystem;
use pentimento_wal::{Log, LogOptions, MappedWrite, Recovery, Segment, Start, segment_file_name};

pub const SYNC: Durability = Durability::Sync;
pub const BUFFERED: Durability = Durability::Buffered;
pub const DEFERRED: Durability = Durability::Deferred;
pub const LARGE_SEGMENT_BYTES: u64 = 32 << 20;
/// Sizes from `docs/format.md`.
pub const SEGMENT_HEADER_BYTES: usize = 64;
pub const FRAME_HEADER_BYTES: usize = 32;

pub type Published = Arc<CommitClock>;

pub fn path_of(segment: u64) -> PathBuf {
    Path::new("/").join(segment_file_name(segment))
}

pub fn create_with(fs: &SimFileSystem, options: LogOptions, published: Published) -> Result<Log> {
    Log::create(fs.root(), Start::FIRST, options, published)
}

pub fn new_log(segment_bytes: u64) -> (SimFileSystem, Log) {
    let fs = SimFileSystem::new(1);
    let log = create_with(&fs, LogOptions::new(segment_bytes), Published::default()).unwrap();
    (fs, log)
}

pub fn scan(fs: &SimFileSystem) -> Result<Recovery> {
    Recovery::scan(fs.root(), Start::FIRST)
}

pub fn reopen(fs: &SimFileSystem) -> Log {
    scan(fs).unwrap().into_log(LogOptions::new(4096), Published::default()).unwrap()
}

pub fn payloads(recovery: &Recovery) -> Vec<Vec<u8>> {
    let mut payloads = Vec::new();
    let collect = |it: &Segment| {
        payloads.extend(it.frames().map(|frame| frame.payload.into()));
        Ok(())
    };
    recovery.for_each_segment(collect).map(|()| payloads).unwrap()
}

pub fn replay(fs: &SimFileSystem) -> Vec<Vec<u8>> {
    payloads(&scan(fs).unwrap())
}

pub fn commit(log: &Log, payload: &[u8], durability: Durability) -> Result<u64> {
    let sequence = log.append(payload, durability, MappedWrite::Allowed, |_| ())?;
    log.wait_published(sequence, || ()).map(|()| sequence)
}

/// A copy of `fs` in which one file has been changed.
pub fn altered(fs: &SimFileSystem, path: &Path, alter: impl FnOnce(&mut Vec<u8>)) -> SimFileSystem {
    let copy = fs.copy();
    let mut bytes = copy.read_file(path).unwrap();
    alter(&mut bytes);
    copy.write_file(path, bytes);
    copy
}
