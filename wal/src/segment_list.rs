//! The live segments, and the syncs that make them durable.
//!
//! A segment is *current* while frames are appended to it, *full* once it has a successor, and
//! *sealed* once both are synced and a mark in its header says so. Sealing is left to whoever next
//! needs durability, so that it delays no buffered commit. After its checkpoint a segment is
//! removed, or *retained* for readers of the log, up to a cap on their total size.
//!
//! Invariants:
//! 1. A seal is written only once its segment, the successor's header and both directory entries
//!    are on disk. So recovery may insist on all of them.
//! 2. `synced` covers a frame only once it, and the seal of every earlier segment, is on disk.
//! 3. Syncs run one at a time, and none follows a failed one: the system reports a lost page once,
//!    so a second sync could succeed without it.
//! 4. `syncing` is taken before `state`, which is never held across I/O.

use std::collections::VecDeque;
use std::sync::Arc;

use pentimento_base::Result;
use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::{AtomicU64, Ordering};

use crate::directory::{Directory, SegmentFile};
use crate::errors::WriteError;
use crate::format::Mark;
use crate::retained::Retained;
use crate::segment::{SegmentInfo, Start};

#[derive(Debug)]
#[repr(C, align(64))]
pub struct SegmentList {
    /// The sequence of the last frame that was written to the files.
    written: AtomicU64,
    /// The current segment's size. It is beside `written`, so that a write changes one cache line.
    current_bytes: AtomicU64,
    synced: AtomicU64,
    /// The size of the full and the sealed segments.
    finished_bytes: AtomicU64,
    /// The last segment as the log was opened, which recovery has trimmed and synced.
    at_opening: SegmentInfo,
    pub directory: Directory,
    state: Mutex<State>,
    /// Held while syncing. It keeps the first fatal error.
    syncing: Mutex<Result<()>>,
}

#[derive(Debug)]
struct State {
    retained: Retained,
    sealed: VecDeque<SegmentInfo>,
    full: VecDeque<FullSegment>,
    current: Arc<SegmentFile>,
}

#[derive(Clone, Debug)]
struct FullSegment {
    info: SegmentInfo,
    file: Arc<SegmentFile>,
    successor: Arc<SegmentFile>,
}

impl SegmentList {
    /// Takes over segments that are wholly on disk, the current one holding `extent`.
    pub fn new(
        directory: Directory,
        retained: Retained,
        sealed: Vec<SegmentInfo>,
        current: SegmentFile,
        extent: SegmentInfo,
    ) -> Self {
        let finished_bytes = sealed.iter().map(|info| info.bytes).sum();
        let (sealed, full, current) = (sealed.into(), VecDeque::new(), Arc::new(current));
        Self {
            at_opening: extent,
            directory,
            syncing: Mutex::new(Ok(())),
            written: AtomicU64::new(extent.last_sequence),
            current_bytes: AtomicU64::new(extent.bytes),
            synced: AtomicU64::new(extent.last_sequence),
            finished_bytes: AtomicU64::new(finished_bytes),
            state: Mutex::new(State { retained, sealed, full, current }),
        }
    }

    /// The last frame known to be on disk.
    #[inline]
    pub fn synced(&self) -> u64 {
        self.synced.load(Ordering::Acquire)
    }

    /// The last frame that was written to the files.
    pub fn written(&self) -> u64 {
        self.written.load(Ordering::Acquire)
    }

    /// Records what the current segment holds now. Only the thread that writes the log calls this.
    #[inline]
    pub fn note_written(&self, extent: &SegmentInfo) {
        self.written.store(extent.last_sequence, Ordering::Release);
        self.current_bytes.store(extent.bytes, Ordering::Relaxed);
    }

    pub fn current_bytes(&self) -> u64 {
        self.current_bytes.load(Ordering::Relaxed)
    }

    pub fn finished_bytes(&self) -> u64 {
        self.finished_bytes.load(Ordering::Relaxed)
    }

    pub fn largest_finished_bytes(&self) -> u64 {
        let state = self.state.lock();
        let finished = state.sealed.iter().chain(state.full.iter().map(|full| &full.info));
        finished.map(|info| info.bytes).max().unwrap_or(0)
    }

    pub fn current(&self) -> Arc<SegmentFile> {
        self.state.lock().current.clone()
    }

    pub fn sealed(&self) -> Vec<SegmentInfo> {
        self.state.lock().sealed.iter().copied().collect()
    }

    /// Ends the current segment at `info` and starts its successor, syncing nothing.
    pub fn extend(&self, info: SegmentInfo) -> Result<Arc<SegmentFile>, WriteError> {
        let successor = Arc::new(self.directory.create(info.next_start())?);
        let mut state = self.state.lock();
        let file = std::mem::replace(&mut state.current, successor.clone());
        state.full.push_back(FullSegment { info, file, successor: successor.clone() });
        self.finished_bytes.fetch_add(info.bytes, Ordering::Relaxed);
        Ok(successor)
    }

    /// Seals the segments that are full now.
    pub fn seal(&self) -> Result<(), WriteError> {
        self.syncing(|| self.seal_full().map(drop))
    }

    /// Makes the frames written so far durable.
    pub fn sync(&self) -> Result<(), WriteError> {
        let written = self.written();
        self.syncing(|| {
            let current = self.seal_full()?;
            if self.synced() >= written {
                // Nothing needs a sync, but frames in a file that was deleted are not durable.
                return Ok(current.check_present()?);
            }
            current.sync()?;
            self.synced.store(written, Ordering::Release);
            Ok(())
        })
    }

    /// Durably cuts the current segment to `bytes`, so that no crash brings back a refused write.
    pub fn cut_back(&self, bytes: u64) -> Result<()> {
        self.syncing(|| Ok(self.current().trim_and_sync(bytes)?)).map_err(WriteError::into_error)
    }

    /// Makes everything durable, and records that the log ends at `info`.
    pub fn close(&self, info: SegmentInfo) -> Result<()> {
        let closed = self.syncing(|| {
            let current = self.seal_full()?;
            current.trim_and_sync(info.bytes)?;
            self.synced.store(info.last_sequence, Ordering::Release);
            current.mark(Mark { last_sequence: info.last_sequence, sealed: false })
        });
        closed.map_err(WriteError::into_error)
    }

    pub fn retained_bytes(&self) -> u64 {
        self.state.lock().retained.bytes
    }

    /// The first sequence of the oldest segment, retained or live.
    pub fn first_sequence(&self) -> u64 {
        let state = self.state.lock();
        let live = state.sealed.front().or(state.full.front().map(|full| &full.info));
        let live = live.map_or(state.current.header.first_sequence, |info| info.first_sequence);
        state.retained.start().map_or(live, |start| start.sequence)
    }

    /// Removes the sealed segments before this one. If the log retains segments, it keeps them
    /// instead, and removes the oldest that are over the cap.
    pub fn remove_before(&self, number: u64) -> Result<()> {
        let retains = self.state.lock().retained.max_bytes > 0;
        for info in self.sealed().iter().take_while(|info| info.number < number) {
            // A segment that cannot be removed stays sealed, so that the next checkpoint tries again.
            if !retains {
                self.directory.remove(info.number)?;
            }
            let mut state = self.state.lock();
            if state.sealed.pop_front_if(|oldest| oldest == info).is_some() {
                self.finished_bytes.fetch_sub(info.bytes, Ordering::Relaxed);
                let start = Start { segment: info.number, sequence: info.first_sequence };
                retains.then(|| state.retained.push(start, info.bytes));
            }
        }
        let excess = || self.state.lock().retained.excess();
        while let Some(oldest) = excess() {
            self.directory.remove(oldest)?;
            self.state.lock().retained.forget(oldest);
        }
        Ok(())
    }

    /// Runs `work` as the only thread that syncs, unless an earlier sync has failed (invariant 3).
    fn syncing(&self, work: impl FnOnce() -> Result<(), WriteError>) -> Result<(), WriteError> {
        let mut outcome = self.syncing.lock();
        outcome.clone()?;
        // Only a fatal error is remembered. If the system merely refuses to write a mark, the
        // segment stays unmarked, and that can be tried again.
        work().inspect_err(|error| {
            if let WriteError::Fatal(error) = error {
                *outcome = Err(error.clone());
            }
        })
    }

    /// Seals the full segments, and returns the segment that was current on entry.
    fn seal_full(&self) -> Result<Arc<SegmentFile>, WriteError> {
        let (full, current) = {
            let state = self.state.lock();
            (state.full.clone(), state.current.clone())
        };
        for FullSegment { info, file, successor } in full {
            // The successor is synced first, which is cheap while it holds little but its header.
            successor.sync()?;
            self.directory.sync()?;
            // A segment that has not grown since the log was opened is trimmed and synced already.
            if info != self.at_opening {
                file.trim_and_sync(info.bytes)?;
            }
            file.mark(Mark { last_sequence: info.last_sequence, sealed: true })?;
            self.synced.store(info.last_sequence, Ordering::Release);
            let mut state = self.state.lock();
            state.full.pop_front();
            state.sealed.push_back(info);
        }
        Ok(current)
    }
}
