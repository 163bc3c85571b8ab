//! Epoch-based reclamation: memory that left a shared structure is freed once no reader can be
//! looking at it.
//!
//! This stands in for `crossbeam-epoch`, whose deferred frees belong to threads and can be neither
//! counted against a budget nor drained by another thread. Here they sit in a [`Bag`], a plain
//! value.
//!
//! # Invariants
//!
//! 1. A reader publishes the epoch that it saw, then fences, and only then follows pointers.
//! 2. A batch is stamped by stepping the epoch, after its items became unreachable. A reader that
//!    saw a later epoch, or whose pin a collector missed after its own fence, cannot reach them.
//! 3. One thread at a time uses a [`Participant`].

use std::collections::VecDeque;
use std::ptr::NonNull;

use pentimento_base::sync::atomic::{AtomicU64, Ordering, fence};
use pentimento_base::sync::{CachePadded, fence_after_rmw};

// A participant's word is one of these two, or twice the epoch that it is pinned at.
const VACANT: u64 = u64::MAX;
const UNPINNED: u64 = u64::MAX - 1;
/// Added to a pin that was made on entering a gate, and that no guard owns yet.
const UNOWNED: u64 = 1;

/// A database's epoch counter.
#[derive(Debug, Default)]
pub(crate) struct Epoch(CachePadded<AtomicU64>);

impl Epoch {
    #[inline]
    fn pin_word(&self) -> u64 {
        self.0.load(Ordering::Acquire) * 2
    }
}

/// One party's pin, and its share of the memory counts. A share may be negative, since one party
/// frees what another made.
#[derive(Debug)]
pub(crate) struct Participant {
    pinned_at: AtomicU64,
    pub bytes: Tally,
    pub records: Tally,
    pub versions: Tally,
}

/// A count with one writer.
#[derive(Debug, Default)]
pub(crate) struct Tally(
    // No protocol rests on it, so models are spared its interleavings.
    std::sync::atomic::AtomicI64,
);

impl Tally {
    #[inline]
    pub fn get(&self) -> i64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set(&self, count: i64) {
        self.0.store(count, Ordering::Relaxed);
    }

    #[inline]
    pub fn add(&self, change: i64) {
        self.set(self.get() + change);
    }
}

impl Participant {
    pub fn new() -> Self {
        let [bytes, records, versions] = Default::default();
        Self { pinned_at: AtomicU64::new(VACANT), bytes, records, versions }
    }

    /// Keeps whatever this party can reach from being freed.
    #[inline]
    pub fn pin<'a>(&'a self, epoch: &'a Epoch) -> Guard<'a> {
        let word = self.pinned_at.load(Ordering::Relaxed);
        let guard =
            Guard { participant: self, epoch, outermost: word >= UNPINNED || word & UNOWNED != 0 };
        if word >= UNPINNED {
            guard.enter();
        } else {
            self.pinned_at.store(word & !UNOWNED, Ordering::Release);
        }
        guard
    }

    /// The locking half of a [`Gate`](super::Gate).
    #[inline]
    pub(super) fn try_occupy(&self, pin_in: Option<&Epoch>) -> bool {
        let word = pin_in.map_or(UNPINNED, |epoch| epoch.pin_word() | UNOWNED);
        let taken =
            self.pinned_at.compare_exchange(VACANT, word, Ordering::SeqCst, Ordering::Relaxed);
        if pin_in.is_some() {
            fence_after_rmw();
        }
        taken.is_ok()
    }

    #[inline]
    pub(super) fn vacate(&self) {
        self.pinned_at.store(VACANT, Ordering::Release);
    }
}

/// A pin. Never hold one across a wait, file I/O or a user's code: see [`Guard::unpinned`].
#[derive(Debug)]
pub(crate) struct Guard<'a> {
    pub(super) participant: &'a Participant,
    epoch: &'a Epoch,
    outermost: bool,
}

impl Guard<'_> {
    #[inline]
    fn enter(&self) {
        if self.outermost {
            self.participant.pinned_at.store(self.epoch.pin_word(), Ordering::Release);
            fence(Ordering::SeqCst);
        }
    }

    #[inline]
    fn leave(&self) {
        if self.outermost {
            self.participant.pinned_at.store(UNPINNED, Ordering::Release);
        }
    }

    /// Runs something slow without the pin. Nothing borrowed under it survives this.
    pub fn unpinned<T>(&mut self, slow: impl FnOnce() -> T) -> T {
        /// Pins again even if `slow` unwinds, as destructors further up may use the guard.
        struct Repin<'a, 'g>(&'a Guard<'g>);
        impl Drop for Repin<'_, '_> {
            fn drop(&mut self) {
                self.0.enter();
            }
        }
        self.leave();
        let _repin = Repin(self);
        slow()
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}

struct Retired {
    item: NonNull<u8>,
    free: unsafe fn(NonNull<u8>),
}

// SAFETY: a retired item has no other owner, and every kind of item may be freed on any thread.
unsafe impl Send for Retired {}

/// Retired memory, waiting for its readers to leave.
#[derive(Default)]
pub(crate) struct Bag {
    /// Oldest first. The last `unstamped.items` of them are in no batch yet.
    items: VecDeque<Retired>,
    batches: VecDeque<(u64, Size)>,
    unstamped: Size,
}

#[derive(Clone, Copy, Default)]
struct Size {
    items: usize,
    /// As counted in [`Participant::bytes`].
    bytes: usize,
}

impl Bag {
    /// # Safety
    ///
    /// No new reader can reach `item`, it is retired only this once, and `free` frees it.
    #[inline]
    pub(super) unsafe fn retire<T>(
        &mut self,
        item: NonNull<T>,
        counted_bytes: usize,
        free: unsafe fn(NonNull<u8>),
    ) {
        self.items.push_back(Retired { item: item.cast(), free });
        self.unstamped.items += 1;
        self.unstamped.bytes += counted_bytes;
    }

    /// Retires a leaked `Box`.
    ///
    /// # Safety
    ///
    /// As for [`retire`](Self::retire).
    pub(super) unsafe fn retire_box<T>(&mut self, item: NonNull<T>) {
        // SAFETY: the caller's promise, and the item is a `Box<T>`.
        unsafe { self.retire(item, 0, |item| drop(Box::from_raw(item.cast::<T>().as_ptr()))) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// What freeing all of it will take off the memory count.
    pub fn bytes(&self) -> usize {
        self.batches.iter().map(|(_, size)| size.bytes).sum::<usize>() + self.unstamped.bytes
    }

    /// Whether enough has gathered to pay for a look at that many participants.
    #[inline]
    pub fn is_due(&self, participants: usize) -> bool {
        self.unstamped.items >= participants.max(64) || self.unstamped.bytes >= 128 << 10
    }

    /// Frees what no reader can be looking at, and counts that against `own`. `everyone` must yield
    /// every participant of `epoch`.
    pub fn collect<'a, I: Iterator<Item = &'a Participant>>(
        &mut self,
        (epoch, own): (&Epoch, &Participant),
        everyone: impl FnOnce() -> I,
    ) {
        if self.unstamped.items > 0 {
            let stamp = epoch.0.fetch_add(1, Ordering::SeqCst);
            fence_after_rmw();
            self.batches.push_back((stamp, std::mem::take(&mut self.unstamped)));
        } else {
            fence(Ordering::SeqCst);
        }
        let pins = everyone().map(|party| party.pinned_at.load(Ordering::Acquire));
        let oldest_pin = pins.min().unwrap_or(UNPINNED) / 2;
        while let Some((_, size)) = self.batches.pop_front_if(|(stamp, _)| *stamp < oldest_pin) {
            // SAFETY: invariant 2.
            unsafe { self.free_oldest(size.items) };
            own.bytes.add(-(size.bytes as i64));
        }
        if self.items.is_empty() {
            self.items.shrink_to(1024);
        }
    }

    /// # Safety
    ///
    /// Nobody can be looking at them.
    unsafe fn free_oldest(&mut self, count: usize) {
        for Retired { item, free } in self.items.drain(..count) {
            // SAFETY: the promises of this function's caller, and of `retire`'s.
            unsafe { free(item) };
        }
    }
}

/// A bag lives in its database's slots, and every guard borrows from those.
impl Drop for Bag {
    fn drop(&mut self) {
        // SAFETY: so no guard is left.
        unsafe { self.free_oldest(self.items.len()) };
    }
}
