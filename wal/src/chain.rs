//! The live segments, and the syncs that make them durable.
//!
//! A segment is *current*, then *full* (it has a successor, but nothing was synced for that), then
//! *sealed*. Sealing is left to whoever next needs durability, so that it delays no buffered commit.
//!
//! Invariants:
//! 1. A seal is written only once its segment, the successor's header and both directory entries
//!    are on disk. So recovery may insist on all of them.
//! 2. `synced` covers a frame only once the frame, and the seal of every earlier segment, is on disk.
//! 3. Syncs run one at a time, and none follows a failed one: the system reports a lost page once,
//!    so a second sync could succeed without it.
//! 4. `syncing` is taken before `segments`, which is never held across I/O.

use std::collections::VecDeque;
use std::sync::Arc;

use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::{AtomicU64, Ordering};

use crate::directory::{Directory, SegmentFile};
use crate::error::Result;
use crate::format::Mark;
use crate::segment::SegmentInfo;

#[derive(Debug)]
pub struct Chain {
    pub directory: Directory,
    segments: Mutex<Segments>,
    /// Held while syncing. Keeps the first failure that leaves the disk in doubt.
    syncing: Mutex<Result<()>>,
    /// The last frame in the files.
    written: AtomicU64,
    synced: AtomicU64,
    /// The size of the full and the sealed segments.
    finished_bytes: AtomicU64,
}

#[derive(Debug)]
struct Segments {
    sealed: VecDeque<SegmentInfo>,
    full: VecDeque<Full>,
    current: Arc<SegmentFile>,
}

#[derive(Clone, Debug)]
struct Full {
    info: SegmentInfo,
    file: Arc<SegmentFile>,
    successor: Arc<SegmentFile>,
}

impl Chain {
    /// A chain that is wholly on disk, and ends with `last_sequence`.
    pub fn new(
        directory: Directory,
        sealed: Vec<SegmentInfo>,
        current: Arc<SegmentFile>,
        last_sequence: u64,
    ) -> Self {
        Self {
            directory,
            syncing: Mutex::new(Ok(())),
            written: AtomicU64::new(last_sequence),
            synced: AtomicU64::new(last_sequence),
            finished_bytes: AtomicU64::new(sealed.iter().map(|info| info.bytes).sum()),
            segments: Mutex::new(Segments {
                sealed: sealed.into(),
                full: VecDeque::new(),
                current,
            }),
        }
    }

    /// The last frame known to be on disk.
    pub fn synced(&self) -> u64 {
        self.synced.load(Ordering::Acquire)
    }

    pub fn note_written(&self, sequence: u64) {
        self.written.store(sequence, Ordering::Release);
    }

    pub fn finished_bytes(&self) -> u64 {
        self.finished_bytes.load(Ordering::Relaxed)
    }

    pub fn current(&self) -> Arc<SegmentFile> {
        self.segments.lock().current.clone()
    }

    pub fn sealed(&self) -> Vec<SegmentInfo> {
        self.segments.lock().sealed.iter().copied().collect()
    }

    /// Ends the current segment at `info` and starts its successor, syncing nothing.
    pub fn extend(&self, info: SegmentInfo) -> Result<Arc<SegmentFile>> {
        let successor = Arc::new(self.directory.create(info.next_start())?);
        let mut segments = self.segments.lock();
        let file = std::mem::replace(&mut segments.current, successor.clone());
        segments.full.push_back(Full { info, file, successor: successor.clone() });
        self.finished_bytes.fetch_add(info.bytes, Ordering::Relaxed);
        Ok(successor)
    }

    /// Seals the segments that are full now.
    pub fn seal(&self) -> Result<()> {
        self.syncing(|| self.seal_full().map(drop))
    }

    /// Makes the frames written so far durable.
    pub fn sync(&self) -> Result<()> {
        let written = self.written.load(Ordering::Acquire);
        self.syncing(|| {
            let current = self.seal_full()?;
            if self.synced() >= written {
                return current.check_present();
            }
            current.sync()?;
            self.synced.store(written, Ordering::Release);
            Ok(())
        })
    }

    /// For the writer: cuts the current segment to `bytes`, so that no crash brings back the rest.
    pub fn cut_back(&self, bytes: u64) -> Result<()> {
        self.syncing(|| self.current().trim_and_sync(bytes))
    }

    /// Makes everything durable, and records that the log ends at `info`.
    pub fn close(&self, info: SegmentInfo) -> Result<()> {
        self.syncing(|| {
            let current = self.seal_full()?;
            current.trim_and_sync(info.bytes)?;
            self.synced.store(info.last_sequence, Ordering::Release);
            current.mark(Mark { last_sequence: info.last_sequence, sealed: false })
        })
    }

    pub fn remove_before(&self, number: u64) -> Result<()> {
        for info in self.sealed().iter().take_while(|info| info.number < number) {
            self.directory.remove(info.number)?;
            if self.segments.lock().sealed.pop_front_if(|oldest| oldest == info).is_some() {
                self.finished_bytes.fetch_sub(info.bytes, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    fn syncing(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut outcome = self.syncing.lock();
        outcome.clone()?;
        // A mark that found no room reads as none, so the seal can be tried again.
        work().inspect_err(|error| {
            if !error.may_pass() {
                *outcome = Err(error.clone());
            }
        })
    }

    /// Returns the segment that was current on entry, having sealed all before it.
    fn seal_full(&self) -> Result<Arc<SegmentFile>> {
        let (full, current) = {
            let segments = self.segments.lock();
            (segments.full.clone(), segments.current.clone())
        };
        for Full { info, file, successor } in full {
            // The successor goes first, while it holds little but its header.
            successor.sync()?;
            self.directory.sync()?;
            file.trim_and_sync(info.bytes)?;
            file.mark(Mark { last_sequence: info.last_sequence, sealed: true })?;
            self.synced.store(info.last_sequence, Ordering::Release);
            let mut segments = self.segments.lock();
            segments.full.pop_front();
            segments.sealed.push_back(info);
        }
        Ok(current)
    }
}
