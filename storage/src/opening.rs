//! The commits of one writable opening: the notes that they carry, and their positions.
//!
//! # Invariants
//!
//! 1. Every commit carries the opening's epoch until one that does has been published, and so does
//!    the frame that stands for a refused one. So the epoch is
//!    on disk no later than any of its commits, and costs no I/O of its own.
//! 2. `internal` has each run of internal commits from before it is published, until the clock has
//!    passed it. Whoever asks about a commit reads the clock under that mutex.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use pentimento_base::{CommitClock, Result, Timestamp};

use crate::batch::Batch;
use crate::history::History;
use crate::note::{Epoch, Note, WallTime};
use crate::position::Position;

// In `Opening::notes`. A commit that carries the epoch records its time too.
const EPOCH: u8 = 1;
const TIME: u8 = 2;

pub struct Opening {
    pub epoch: Epoch,
    /// The position when the database was opened.
    start: Position,
    /// What each commit must carry.
    notes: AtomicU8,
    /// The first commit of each run, and the one after its last.
    internal: Mutex<BTreeMap<u64, u64>>,
    clock: Arc<CommitClock>,
}

impl Opening {
    /// `history` must cover every commit so far.
    pub fn new(
        history: &History,
        epoch: Epoch,
        clock: Arc<CommitClock>,
        records_time: bool,
    ) -> Self {
        let notes = AtomicU8::new(if records_time { EPOCH | TIME } else { EPOCH });
        Self { epoch, start: history.position(), notes, internal: Mutex::default(), clock }
    }

    /// Makes every later commit record its time.
    pub fn record_time(&self) {
        self.notes.fetch_or(TIME, Relaxed);
    }

    /// Adds the notes to a batch that is about to be appended.
    #[inline]
    pub fn annotate(&self, batch: &mut Batch) {
        let notes = self.notes.load(Relaxed);
        if notes != 0 {
            self.add_notes(batch, notes);
        }
    }

    #[inline(never)]
    fn add_notes(&self, batch: &mut Batch, notes: u8) {
        if notes & EPOCH != 0 {
            Note::Epoch(self.epoch).encode(&mut batch.payload);
        }
        Note::Time(WallTime::now()).encode(&mut batch.payload);
    }

    /// Called after each commit that is published, and not refused.
    #[inline]
    pub fn note_published(&self) {
        if self.notes.load(Relaxed) & EPOCH != 0 {
            self.notes.fetch_and(!EPOCH, Relaxed);
        }
    }

    /// Called for a commit that is internal or was refused, before the clock passes it.
    #[cold]
    pub fn note_internal(&self, Timestamp(commit): Timestamp) {
        let mut runs = self.internal.lock();
        let end = runs.remove(&(commit + 1)).unwrap_or(commit + 1);
        match runs.range_mut(..=commit).next_back() {
            Some((_, earlier_end)) if *earlier_end >= commit => {
                *earlier_end = end.max(*earlier_end)
            }
            _ => _ = runs.insert(commit, end),
        }
        let now = self.clock.now();
        runs.retain(|_, end| *end > now.0);
    }

    /// The position of the newest commit that the change stream shows, at the time which `read_clock`
    /// gives.
    pub fn position_at(&self, read_clock: impl FnOnce() -> Result<Timestamp>) -> Result<Position> {
        let runs = self.internal.lock();
        let now = read_clock()?;
        let run = runs.range(..=now.0).next_back().filter(|(_, end)| now.0 < **end);
        let commit = run.map_or(now, |(first, _)| Timestamp(first - 1));
        Ok(match commit < self.epoch.first {
            true => self.start,
            false => Position { epoch: self.epoch.id, commit, ..self.start },
        })
    }
}
