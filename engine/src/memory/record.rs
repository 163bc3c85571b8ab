//! A row's record: its lock word, its key, and the head of its chain of versions.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{
    NonNull, {self},
};

use pentimento_base::sync::atomic::{AtomicPtr, Ordering};
use pentimento_base::sync::{Canary, fence_after_rmw};
use pentimento_base::{Horizon, Timestamp};
use pentimento_isolation::locks::{LockWord, LockerId, Row};

use super::{Bag, Guard, Stamp, Version, heap, os, version};

/// A record's share of the two indexes, on average.
const INDEX_BYTES: usize = 60;

/// The key follows. With one of 16 bytes, a record is half a cache line.
#[repr(C)]
pub(super) struct Header {
    newest: AtomicPtr<version::Header>,
    word: LockWord,
    /// The key's length, above the flags. The lock word orders `LISTED`, and the others are hints,
    /// so models are spared it.
    length_and_flags: std::sync::atomic::AtomicU32,
    canary: Canary,
}

/// Its key is on a list for the garbage collector. Cleared only under the latch.
const LISTED: u32 = 1;
/// It was read since eviction last passed it.
const REFERENCED: u32 = 2;
/// Its slot in the hash index may hint at a version.
const HINTED: u32 = 4;
const FLAG_BITS: u32 = 3;

impl Header {
    #[inline]
    fn key_length(&self) -> usize {
        (self.length_and_flags.load(Ordering::Relaxed) >> FLAG_BITS) as usize
    }

    #[inline]
    fn has(&self, flag: u32) -> bool {
        self.length_and_flags.load(Ordering::Relaxed) & flag != 0
    }

    /// Returns whether that changed it. A flag that is right already costs no write.
    #[inline]
    fn raise(&self, flag: u32) -> bool {
        !self.has(flag) && self.length_and_flags.fetch_or(flag, Ordering::Relaxed) & flag == 0
    }

    /// As [`raise`](Self::raise).
    #[inline]
    fn lower(&self, flag: u32) -> bool {
        self.has(flag) && self.length_and_flags.fetch_and(!flag, Ordering::Relaxed) & flag != 0
    }
}

/// A record, valid for as long as the guard `'g`.
#[derive(Clone, Copy)]
pub(crate) struct Record<'g>(pub(super) NonNull<Header>, PhantomData<&'g Header>);

impl<'g> Record<'g> {
    /// A record with no versions, that nothing points to yet.
    pub(super) fn new(key: &[u8], guard: &'g Guard) -> Self {
        let header = heap::allocate(size_of::<Header>() + key.len()).cast::<Header>();
        // SAFETY: the block has room for the header and then the key.
        unsafe {
            header.write(Header {
                newest: AtomicPtr::new(ptr::null_mut()),
                word: LockWord::default(),
                length_and_flags: u32::try_from(key.len() << FLAG_BITS)
                    .expect("keys are limited")
                    .into(),
                canary: Canary::default(),
            });
            header.add(1).cast::<u8>().as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
        }
        let record = Self(header, PhantomData);
        guard.participant.records.add(1);
        guard.participant.bytes.add(record.counted_bytes() as i64);
        record
    }

    /// # Safety
    ///
    /// `header` is a record that stays allocated for `'g`.
    #[inline]
    pub(super) unsafe fn from_raw(header: NonNull<Header>) -> Self {
        Self(header, PhantomData)
    }

    #[inline]
    fn header(self) -> &'g Header {
        // SAFETY: access rules 1 and 2.
        let header = unsafe { self.0.as_ref() };
        header.canary.touch();
        header
    }

    #[inline]
    pub fn key(self) -> &'g [u8] {
        let length = self.header().key_length();
        // SAFETY: `new` wrote that many bytes after the header; access rule 5.
        unsafe { std::slice::from_raw_parts(self.0.add(1).cast().as_ptr(), length) }
    }

    #[inline]
    pub fn has_key(self, key: &[u8]) -> bool {
        // Most keys fit two overlapping words, which spares a call to `memcmp`.
        let ends = |key: &[u8]| key.first_chunk::<8>().copied().zip(key.last_chunk::<8>().copied());
        let own = self.key();
        match key.len() {
            8..=16 => own.len() == key.len() && ends(own) == ends(key),
            _ => own == key,
        }
    }

    #[inline]
    pub fn word(self) -> &'g LockWord {
        &self.header().word
    }

    /// `None` if the record is only there to be locked.
    #[inline]
    pub fn newest(self) -> Option<Version<'g>> {
        Version::follow(&self.header().newest)
    }

    /// Newest first.
    #[inline]
    pub fn versions(self) -> impl Iterator<Item = Version<'g>> {
        let mut link = &self.header().newest;
        std::iter::from_fn(move || {
            let version = Version::follow(link)?;
            link = &version.header().older;
            Some(version)
        })
    }

    #[inline]
    pub(super) fn prefetch(self) {
        os::prefetch(self.0.as_ptr());
        os::prefetch(self.0.as_ptr().wrapping_byte_add(size_of::<Header>() + 15));
    }

    /// Starts loading the newest version.
    #[inline]
    pub fn prefetch_newest(self) {
        if let Some(version) = self.newest() {
            os::prefetch(version.0.as_ptr());
        }
    }

    /// Returns true if the caller must now put its key on a garbage list.
    #[inline]
    pub fn enlist(self) -> bool {
        self.header().raise(LISTED)
    }

    /// Whether its key is on a garbage list.
    pub fn is_listed(self) -> bool {
        self.header().has(LISTED)
    }

    /// Notes a use, writing only if none is noted.
    #[inline]
    pub fn reference(self) {
        self.header().raise(REFERENCED);
    }

    /// Whether it was used since the last call.
    pub fn take_reference(self) -> bool {
        self.header().lower(REFERENCED)
    }

    /// Notes whether the hash index is to hint at a version. Returns whether it must be told.
    #[inline]
    pub(super) fn set_hinted(self, hinted: bool) -> bool {
        if hinted {
            self.header().raise(HINTED);
        }
        hinted || self.header().lower(HINTED)
    }

    /// Gives an empty chain its version from the data files. The caller holds the row in some way.
    pub fn load(self, commit: Timestamp, value: Option<&[u8]>, guard: &Guard, bag: &mut Bag) {
        let (newest, empty) = (&self.header().newest, ptr::null_mut());
        let version = Version::new(Stamp::Committed(commit), value, empty, guard);
        let loaded = version.0.as_ptr();
        if newest.compare_exchange(empty, loaded, Ordering::Release, Ordering::Relaxed).is_err() {
            // SAFETY: it was never reachable.
            unsafe { version.retire(guard, bag) };
        }
    }

    /// Takes the row for maintenance, if nobody holds it or waits for it.
    #[inline]
    pub fn try_latch(self, guard: &'g Guard<'g>) -> Option<Latch<'g>> {
        self.word().try_latch().then(|| Latch(Chain { record: self, guard }))
    }

    /// The chain of a row that `locker` holds exclusively.
    #[inline]
    pub fn chain(self, locker: LockerId, guard: &'g Guard<'g>) -> Chain<'g> {
        assert!(self.word().is_owned_by(locker), "only a row's holder changes its chain");
        Chain { record: self, guard }
    }

    /// A handle that needs no guard.
    ///
    /// # Safety
    ///
    /// After `'g`, the handle and its copies are used only while the caller holds the row or waits
    /// for it, and keeps its table alive (access rule 4).
    #[inline]
    pub unsafe fn handle(self) -> RowHandle {
        RowHandle(self.0)
    }

    fn counted_bytes(self) -> usize {
        heap::block_bytes(size_of::<Header>() + self.key().len()) + INDEX_BYTES
    }

    /// Retires the record with its versions.
    ///
    /// # Safety
    ///
    /// The caller has just removed it from both indexes, under its latch.
    pub(super) unsafe fn retire(self, guard: &Guard, bag: &mut Bag) {
        let mut bytes = self.counted_bytes();
        for version in self.versions() {
            guard.participant.versions.add(-1);
            bytes += version.counted_bytes();
        }
        guard.participant.records.add(-1);
        // SAFETY: the caller's promise. Nobody can lock the row again, so its chain is final.
        unsafe { bag.retire(self.0, bytes, free) };
    }
}

/// Frees a record with its versions.
///
/// # Safety
///
/// `record` is a record that nobody can be looking at.
pub(super) unsafe fn free(record: NonNull<u8>) {
    // SAFETY: the caller's promise. Each link is read before its version is freed.
    unsafe {
        let header = record.cast::<Header>().as_ref();
        let mut next = header.newest.load(Ordering::Acquire);
        while let Some(version) = NonNull::new(next) {
            next = version.as_ref().older.load(Ordering::Acquire);
            version::free(version.cast());
        }
        header.canary.kill();
        heap::free(record, size_of::<Header>() + header.key_length());
    }
}

/// A row that a transaction holds or waits for: see [`Record::handle`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct RowHandle(NonNull<Header>);

// SAFETY: a record's fields are atomic or never change.
unsafe impl Send for RowHandle {}

impl RowHandle {
    #[inline]
    pub fn record<'g>(self, _: &'g Guard) -> Record<'g> {
        // Not removed yet, so it cannot be freed before the guard goes.
        Record(self.0, PhantomData)
    }
}

impl Row for RowHandle {
    #[inline]
    fn word(&self) -> &LockWord {
        Record(self.0, PhantomData).word()
    }

    #[inline]
    fn key(&self) -> &[u8] {
        Record(self.0, PhantomData).key()
    }
}

/// The right to change a record's versions (access rule 3).
pub(crate) struct Chain<'g> {
    pub record: Record<'g>,
    guard: &'g Guard<'g>,
}

impl<'g> Chain<'g> {
    /// Adds a newest version, and fences so that the caller can then look for predicate locks.
    #[inline(always)]
    pub fn push(&self, stamp: Stamp, value: Option<&[u8]>) {
        let newest = &self.record.header().newest;
        let version = Version::new(stamp, value, newest.load(Ordering::Relaxed), self.guard);
        newest.swap(version.0.as_ptr(), Ordering::SeqCst);
        fence_after_rmw();
    }

    /// Drops the newest version.
    #[inline]
    pub fn pop(&self, bag: &mut Bag) {
        self.unlink(&self.record.header().newest, bag);
    }

    /// Drops the version below the newest.
    #[inline]
    pub fn drop_second(&self, bag: &mut Bag) {
        if let Some(newest) = self.record.newest() {
            self.unlink(&newest.header().older, bag);
        }
    }

    /// A reader standing on the dropped version still finds its way down the chain.
    #[inline]
    fn unlink(&self, link: &'g AtomicPtr<version::Header>, bag: &mut Bag) {
        if let Some(version) = Version::follow(link) {
            link.store(version.header().older.load(Ordering::Relaxed), Ordering::Release);
            // SAFETY: `link` is on the chain, and was the one way to the version.
            unsafe { version.retire(self.guard, bag) };
        }
    }

    /// Marks the newest version committed.
    #[inline]
    pub fn commit(&self, commit: Timestamp) {
        if let Some(newest) = self.record.newest() {
            newest.set_stamp(Stamp::Committed(commit));
        }
    }

    /// Drops the old versions that no reader can see, giving up after keeping `patience` of them.
    /// Returns a reader that keeps one, if any is left. Every version must be committed.
    #[inline]
    pub fn prune(&self, horizon: &Horizon, patience: usize, bag: &mut Bag) -> Option<Timestamp> {
        let commit = |version: Version| version.stamp().commit().expect("a settled chain");
        let mut kept = self.record.newest()?;
        let (mut replaced_at, mut keeper, mut count) = (commit(kept), None, 0);
        while let Some(version) = kept.older().filter(|_| count < patience) {
            match horizon.retain_replaced(commit(version), replaced_at) {
                pentimento_base::Retention::ForSnapshot(reader) => {
                    (kept, keeper, count) = (version, keeper.or(Some(reader)), count + 1)
                }
                _ => self.unlink(&kept.header().older, bag),
            }
            replaced_at = commit(version);
        }
        keeper
    }
}

/// A row held for a moment by maintenance. Lockers spin, so do nothing slow with it.
pub(crate) struct Latch<'g>(Chain<'g>);

impl Latch<'_> {
    /// Notes that its key has left the garbage lists.
    pub fn delist(&self) {
        self.record.header().lower(LISTED);
    }

    /// Ends the latch so that the row can never be held again.
    pub(super) fn mark_removed(self) {
        self.record.word().mark_removed();
        std::mem::forget(self);
    }
}

impl<'g> Deref for Latch<'g> {
    type Target = Chain<'g>;

    fn deref(&self) -> &Chain<'g> {
        &self.0
    }
}

impl Drop for Latch<'_> {
    #[inline]
    fn drop(&mut self) {
        self.record.word().unlatch();
    }
}
