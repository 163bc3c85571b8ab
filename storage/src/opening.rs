//! The commits of one writable opening: the notes that they carry, and their positions.
//!
//! # Invariants
//!
//! 1. Every commit carries the opening's epoch until one that does has been published. So the epoch is
//!    on disk no later than any of its commits, and costs no I/O of its own.
//! 2. `internal` has each run of internal commits from before it is published, until the clock has
//!    passed it. Whoever asks about a commit reads the clock under that mutex.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use pentimento_base::{CommitClock, Result, Timestamp};

use crate::batch::Batch;
use crate::history::History;
use crate::note::{Epoch, Note, WallTime};
use crate::position::{Position, unique_id};

// In `Opening::notes`. A commit that carries the epoch records its time too.
const EPOCH: u8 = 1;
const TIME: u8 = 2;

pub struct Opening {
    pub epoch: Epoch,
    /// The position when the database was opened.
    start: Position,
    /// What each commit must carry.
    notes: AtomicU8,
    internal: Mutex<VecDeque<Range<u64>>>,
    pub clock: Arc<CommitClock>,
}

impl Opening {
    /// `history` must cover every commit so far.
    pub fn new(history: &History, clock: Arc<CommitClock>, records_time: bool) -> Self {
        let epoch = Epoch { id: unique_id(), first: Timestamp(clock.now().0 + 1) };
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

    /// Called as an internal commit gets its timestamp, and so in their order.
    #[cold]
    pub fn note_internal(&self, commit: Timestamp) {
        let mut runs = self.internal.lock();
        match runs.back_mut() {
            Some(run) if run.end == commit.0 => run.end += 1,
            _ => runs.push_back(commit.0..commit.0 + 1),
        }
        let now = self.clock.now();
        runs.retain(|run| run.end > now.0);
    }

    /// The position of the newest commit that the change stream shows, at the time which `read_clock`
    /// gives.
    pub fn position_at(&self, read_clock: impl FnOnce() -> Result<Timestamp>) -> Result<Position> {
        let runs = self.internal.lock();
        let now = read_clock()?;
        let run = runs.iter().find(|run| run.contains(&now.0));
        let commit = run.map_or(now, |run| Timestamp(run.start - 1));
        Ok(match commit < self.epoch.first {
            true => self.start,
            false => Position { epoch: self.epoch.id, commit, ..self.start },
        })
    }
}
