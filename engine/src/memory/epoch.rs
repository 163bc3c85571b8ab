//! Epoch-based reclamation: unlinked memory is freed once no reader can be looking at it.
//!
//! The words are those of `crossbeam-epoch`. We do not use that crate, because its deferred frees
//! belong to threads, and can be neither counted against a budget nor run by another thread.
//!
//! # Invariants
//!
//! 1. A reader publishes the epoch that it saw, then fences, and only then follows pointers.
//! 2. A batch of retired items is sealed by advancing the epoch, after they became unreachable. So
//!    a reader that saw a later epoch, or whose pin the collector missed, cannot reach them.
//! 3. A [`Local`] has at most one [`Participant`] at a time, which alone touches its retired list.
//! 4. A local that is *parked* can have no participant. Every other one is in the set `awake`, so
//!    the collector need not read the pins of the many that a burst of transactions has left.
//! 5. A participant is pinned while it has any [`Guard`], and each guard borrows it.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::Arc;

use pentimento_base::DatabaseId;
use pentimento_base::sync::atomic::{AtomicU64, Ordering, fence};
use pentimento_base::sync::{CachePadded, fence_after_rmw};
use pentimento_base::work::{self, Work};

use super::retired::{Retired, RetiredList};
use crate::append_only::AppendOnly;
use crate::bit_set::BitSet;

// A pin holds one of these, or the epoch that its participant is pinned at.
const VACANT: u64 = u64::MAX;
const UNPINNED: u64 = u64::MAX - 1;
const PARKED: u64 = u64::MAX - 2;

/// A database's epoch, and the state of all who take part in it.
pub(super) struct Collector {
    pub database: DatabaseId,
    epoch: CachePadded<AtomicU64>,
    locals: AppendOnly<Arc<Local>>,
    pub awake: BitSet,
}

/// No reader can be looking at a batch of this database that was sealed before this epoch.
#[derive(Clone, Copy)]
pub(crate) struct SafeEpoch {
    database: DatabaseId,
    epoch: u64,
}

/// The state that one participant after another uses.
#[repr(align(128))]
pub(super) struct Local {
    pin: AtomicU64,
    index: usize,
    pub usage: MemoryUsage,
    retired: RefCell<RetiredList>,
}

// SAFETY: by invariant 3, one thread at a time uses `retired`, and `pin` orders them like a mutex.
unsafe impl Sync for Local {}

/// One participant's share of what memory holds. A share may be negative, because one participant
/// frees what another allocated.
#[derive(Default)]
pub(crate) struct MemoryUsage {
    pub bytes: Counter,
    pub records: Counter,
    pub versions: Counter,
}

/// A number that one thread at a time writes, and any may read. It orders no other memory, so loom
/// does not model it.
#[derive(Debug, Default)]
pub(crate) struct Counter(std::sync::atomic::AtomicI64);

impl Counter {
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

impl Collector {
    pub fn new() -> Self {
        let (epoch, locals) = (CachePadded::default(), AppendOnly::new());
        Self { database: DatabaseId::unique(), epoch, locals, awake: BitSet::new() }
    }

    pub fn register(&self) -> Arc<Local> {
        let (usage, retired) = Default::default();
        let (pin, index) = (AtomicU64::new(PARKED), || self.locals.len());
        let local = self.locals.push(|| Arc::new(Local { pin, index: index(), usage, retired }));
        self.unpark(local);
        Arc::clone(local)
    }

    #[inline]
    fn oldest_pin(&self) -> u64 {
        work::count(Work::Slots, || self.awake.cost());
        let pins = self.awake.iter().map(|at| self.locals.get(at).pin.load(Ordering::Acquire));
        pins.min().unwrap_or(UNPINNED)
    }

    /// Parks one of its locals, unless that has a participant.
    pub fn park(&self, local: &Local) {
        let mut awake = self.awake.lock();
        if local.pin.compare_exchange(VACANT, PARKED, Ordering::AcqRel, Ordering::Relaxed).is_ok() {
            awake.remove(local.index);
        }
    }

    /// Undoes [`park`](Self::park). The set changes first, so by invariant 1 a collector that
    /// misses the local there has unlinked nothing that its next participant can reach.
    pub fn unpark(&self, local: &Local) {
        let mut awake = self.awake.lock();
        if local.pin.load(Ordering::Relaxed) == PARKED {
            awake.insert(local.index);
            local.pin.store(VACANT, Ordering::Release);
        }
    }

    /// Becomes the participant of `local`, unless it has one. The same atomic instruction can pin
    /// it, until its first guard is dropped.
    ///
    /// # Safety
    ///
    /// `local` came from this collector's [`register`](Self::register).
    #[inline(always)]
    pub unsafe fn try_occupy<'a>(&'a self, local: &'a Local, pin: bool) -> Option<Participant<'a>> {
        let word = if pin { self.epoch.load(Ordering::Acquire) } else { UNPINNED };
        local.pin.compare_exchange(VACANT, word, Ordering::SeqCst, Ordering::Relaxed).ok()?;
        if pin {
            fence_after_rmw();
        }
        Some(Participant { collector: self, local, guards: Cell::new(0), is_pinned: pin.into() })
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        for local in self.locals.iter() {
            let mut retired = local.retired.borrow_mut();
            retired.seal(|| 0);
            // SAFETY: every participant and guard borrows the collector, so none is left.
            unsafe { retired.free_before(u64::MAX) };
        }
    }
}

/// The right to pin, and to free retired memory. It comes from locking an
/// [`EpochMutex`](super::EpochMutex).
pub(crate) struct Participant<'a> {
    collector: &'a Collector,
    local: &'a Local,
    /// This is wide enough never to wrap, however many guards are forgotten.
    guards: Cell<u64>,
    is_pinned: Cell<bool>,
}

impl Participant<'_> {
    /// Keeps all that the participant can reach from being freed, until the guard is dropped.
    #[inline(always)]
    pub fn pin(&self) -> Guard<'_> {
        self.add_guard();
        Guard(self)
    }

    #[inline(always)]
    fn add_guard(&self) {
        self.guards.set(self.guards.get() + 1);
        if !self.is_pinned.replace(true) {
            self.local.pin.store(self.collector.epoch.load(Ordering::Acquire), Ordering::Release);
            fence(Ordering::SeqCst);
        }
    }

    #[inline(always)]
    fn remove_guard(&self) {
        self.guards.set(self.guards.get() - 1);
        if self.guards.get() == 0 {
            self.is_pinned.set(false);
            self.local.pin.store(UNPINNED, Ordering::Release);
        }
    }

    #[inline]
    pub fn has_retired(&self) -> bool {
        !self.local.retired.borrow().is_empty()
    }

    /// By how much freeing all of its retired memory will lower the usage.
    pub fn retired_bytes(&self) -> usize {
        self.local.retired.borrow().bytes()
    }

    /// Calls [`free_retired`](Self::free_retired) if enough has gathered to pay for it.
    #[inline]
    pub fn free_retired_if_due(&self) {
        // The first test is against constants, and spares most calls the count of the pins.
        let is_due = |pins| self.local.retired.borrow().is_due(pins);
        if is_due(0) && is_due(self.collector.awake.cost()) {
            self.free_retired();
        }
    }

    /// Frees whatever it has retired that no reader can be looking at.
    #[inline(never)]
    pub fn free_retired(&self) {
        let (collector, mut retired) = (self.collector, self.local.retired.borrow_mut());
        match retired.seal(|| collector.epoch.fetch_add(1, Ordering::SeqCst)) {
            true => fence_after_rmw(),
            false => fence(Ordering::SeqCst),
        }
        // SAFETY: invariant 2, and the promises of `retire`'s callers.
        let bytes = unsafe { retired.free_before(collector.oldest_pin()) };
        self.local.usage.bytes.add(-(bytes as i64));
    }

    /// Reads every pin once, on behalf of many calls of [`free_before`](Self::free_before).
    pub fn safe_epoch(&self) -> SafeEpoch {
        // The batches of earlier epochs were sealed before this load, and so before the pins are read.
        let now = self.collector.epoch.load(Ordering::Acquire);
        fence(Ordering::SeqCst);
        SafeEpoch { database: self.collector.database, epoch: self.collector.oldest_pin().min(now) }
    }

    /// Frees what it had sealed when `safe` was found, and seals the rest for a later call.
    pub fn free_before(&self, safe: SafeEpoch) {
        assert!(safe.database == self.collector.database, "the epoch is of another database");
        let mut retired = self.local.retired.borrow_mut();
        retired.seal(|| self.collector.epoch.fetch_add(1, Ordering::SeqCst));
        // SAFETY: what `SafeEpoch` stands for, and the promises of `retire`'s callers.
        let bytes = unsafe { retired.free_before(safe.epoch) };
        self.local.usage.bytes.add(-(bytes as i64));
    }
}

impl Drop for Participant<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.local.pin.store(VACANT, Ordering::Release);
    }
}

/// Proof that a participant is pinned. A pin holds back all freeing, so wrap each wait, file I/O
/// and call of a user's code in [`unpinned`](Self::unpinned).
pub(crate) struct Guard<'a>(&'a Participant<'a>);

impl Guard<'_> {
    /// Runs something slow without this guard's pin. Nothing borrowed from the guard survives it.
    pub fn unpinned<T>(&mut self, slow: impl FnOnce() -> T) -> T {
        /// Pins again even if `slow` unwinds, because destructors further up may use the guard.
        struct Repin<'a>(&'a Participant<'a>);
        impl Drop for Repin<'_> {
            fn drop(&mut self) {
                self.0.add_guard();
            }
        }
        self.0.remove_guard();
        let _repin = Repin(self.0);
        slow()
    }

    /// Panics if the guard is of another database, whose memory it would not protect.
    #[inline(always)]
    pub(super) fn assert_protects(&self, database: DatabaseId) {
        assert!(self.0.collector.database == database, "the guard is of another database");
    }

    #[inline]
    pub(super) fn usage(&self) -> &MemoryUsage {
        &self.0.local.usage
    }

    /// Has `item` freed once no reader can be looking at it. It counts for `bytes` until then.
    ///
    /// # Safety
    ///
    /// Only guards of this database could reach `item`, and no new one can. It is retired only this
    /// once, and `free` frees it.
    #[inline]
    pub(super) unsafe fn retire<T>(
        &self,
        item: NonNull<T>,
        bytes: usize,
        free: unsafe fn(NonNull<u8>),
    ) {
        self.0.local.retired.borrow_mut().push(Retired { item: item.cast(), free }, bytes);
    }

    /// Retires a leaked `Box`.
    ///
    /// # Safety
    ///
    /// As for [`retire`](Self::retire).
    pub(super) unsafe fn retire_box<T>(&self, item: NonNull<T>) {
        // SAFETY: the caller's promise, and the item is a `Box<T>`.
        unsafe { self.retire(item, 0, |item| drop(Box::from_raw(item.cast::<T>().as_ptr()))) }
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.remove_guard();
    }
}
