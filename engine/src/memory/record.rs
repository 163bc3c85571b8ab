//! A row's record: its lock word, its key, and the head of its chain of versions.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use pentimento_base::Timestamp;
use pentimento_base::sync::Canary;
use pentimento_base::sync::atomic::{AtomicPtr, Ordering};
use pentimento_isolation::locks::{LockWord, Writer};

use super::{Guard, Stamp, Version, heap, os, version};

/// A record's share of the two indexes, on average.
const INDEX_BYTES: usize = 60;
/// How much of a key is prefetched when its length is not known.
pub(super) const USUAL_KEY_BYTES: usize = 16;

/// The key follows. With one of 16 bytes, a record is half a cache line.
#[repr(C)]
pub(super) struct Header {
    newest: AtomicPtr<version::Header>,
    word: LockWord,
    /// The key's length, above the flags. The lock word orders `QUEUED`, the chain's head orders
    /// `EVER_DELETED`, and the other flags are hints, so loom does not model this word.
    length_and_flags: std::sync::atomic::AtomicU32,
    canary: Canary,
}

/// Its key is on a list for the garbage collector. Cleared only under the latch.
const QUEUED: u32 = 1;
/// It was read since eviction last passed it.
const REFERENCED: u32 = 2;
/// Its bucket in the hash index may hint at a version.
const HINTED: u32 = 4;
/// Three bits count how many more reads are to take an update lock first.
const UPDATE_LOCKS_SHIFT: u32 = 3;
const UPDATE_LOCKS: u32 = 7 << UPDATE_LOCKS_SHIFT;
/// It has had a tombstone at some time. This is set before the tombstone is on the chain.
const EVER_DELETED: u32 = 64;
const FLAG_BITS: u32 = 7;

impl Header {
    #[inline]
    fn key_length(&self) -> usize {
        (self.length_and_flags.load(Ordering::Relaxed) >> FLAG_BITS) as usize
    }

    #[inline]
    fn has(&self, flag: u32) -> bool {
        self.length_and_flags.load(Ordering::Relaxed) & flag != 0
    }

    /// Sets a flag, and returns whether it was clear. If it is set already, nothing is written.
    #[inline]
    fn raise(&self, flag: u32) -> bool {
        !self.has(flag) && self.length_and_flags.fetch_or(flag, Ordering::Relaxed) & flag == 0
    }

    /// Clears a flag, and returns whether it was set.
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
        // The block is freed by the length in its header, so all of that length must fit there.
        assert!(key.len() <= (u32::MAX >> FLAG_BITS) as usize, "keys are limited");
        let header = heap::allocate(size_of::<Header>() + key.len()).cast::<Header>();
        let length = (key.len() as u32) << FLAG_BITS;
        // SAFETY: the block has room for the header and then the key.
        unsafe {
            header.write(Header {
                newest: AtomicPtr::new(ptr::null_mut()),
                word: LockWord::default(),
                length_and_flags: length.into(),
                canary: Canary::default(),
            });
            header.add(1).cast::<u8>().as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
        }
        let record = Self(header, PhantomData);
        guard.usage().records.add(1);
        guard.usage().bytes.add(record.counted_bytes() as i64);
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

    #[inline(always)]
    pub fn has_key(self, key: &[u8]) -> bool {
        // Most keys fit two overlapping chunks, which spares a call to `memcmp`.
        #[inline(always)]
        fn ends<const N: usize>(key: &[u8]) -> Option<([u8; N], [u8; N])> {
            key.first_chunk().copied().zip(key.last_chunk().copied())
        }
        let own = self.key();
        match key.len() {
            8..=16 => own.len() == key.len() && ends::<8>(own) == ends(key),
            17..=32 => own.len() == key.len() && ends::<16>(own) == ends(key),
            _ => own == key,
        }
    }

    #[inline]
    pub(super) fn head(self) -> &'g AtomicPtr<version::Header> {
        &self.header().newest
    }

    #[inline]
    pub(super) fn word(self) -> &'g LockWord {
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
    pub fn prefetch(self) {
        self.prefetch_with(USUAL_KEY_BYTES);
    }

    /// Starts loading the header, and the end of a key of this length.
    #[inline(always)]
    pub(super) fn prefetch_with(self, key_bytes: usize) {
        os::prefetch(self.0.as_ptr());
        os::prefetch(self.0.as_ptr().wrapping_byte_add(size_of::<Header>() + key_bytes - 1));
    }

    /// Starts loading the newest version, with the start of its value.
    #[inline]
    pub fn prefetch_newest(self) {
        self.prefetch_newest_with(0);
    }

    /// As [`prefetch_newest`](Self::prefetch_newest), with all of a value of about this length.
    #[inline(always)]
    pub(super) fn prefetch_newest_with(self, value_bytes: usize) {
        // A null pointer is prefetched too, which is harmless and saves a branch.
        let version = self.header().newest.load(Ordering::Relaxed);
        os::prefetch(version);
        os::prefetch(version.wrapping_byte_add(64));
        let mut end = size_of::<version::Header>() + value_bytes;
        while end > 128 {
            os::prefetch(version.wrapping_byte_add(end - 1));
            end -= 64;
        }
        if end < size_of::<version::Header>() + value_bytes {
            os::prefetch(version.wrapping_byte_add(end - 1));
        }
    }

    /// Marks the record as queued for garbage collection. Returns true if it was not, and the
    /// caller must then put its key on a garbage list.
    #[inline]
    pub fn mark_queued(self) -> bool {
        self.header().raise(QUEUED)
    }

    /// Whether its key is on a garbage list.
    pub fn is_queued(self) -> bool {
        self.header().has(QUEUED)
    }

    pub(super) fn clear_queued(self) {
        self.header().lower(QUEUED);
    }

    /// Sets the reference bit, which makes eviction pass the record over once.
    #[inline]
    pub fn mark_referenced(self) {
        self.header().raise(REFERENCED);
    }

    /// Clears the reference bit, and returns whether it was set.
    pub fn take_referenced(self) -> bool {
        self.header().lower(REFERENCED)
    }

    /// Whether readers of the row have lately deadlocked, or would have, in going on to write it.
    #[inline]
    pub fn wants_update_lock(self) -> bool {
        self.header().has(UPDATE_LOCKS)
    }

    /// Makes the next few reads take an update lock.
    pub fn want_update_locks(self) {
        self.header().length_and_flags.fetch_or(UPDATE_LOCKS, Ordering::Relaxed);
    }

    /// Counts off one of those reads.
    pub fn count_update_lock(self) {
        let less = |word: u32| (word & UPDATE_LOCKS != 0).then(|| word - (1 << UPDATE_LOCKS_SHIFT));
        let flags = &self.header().length_and_flags;
        let _ = flags.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
    }

    /// Who may be writing the row, or may soon. Ask this before reading the versions.
    #[inline]
    pub fn writer(self) -> Writer {
        self.word().writer()
    }

    /// Whether its newest version is surely a committed value, going by the record alone.
    #[inline(always)]
    pub fn has_committed_value(self) -> bool {
        let (header, newest) = (self.header(), self.head().load(Ordering::Acquire));
        // A version that stays the newest while nobody holds the row cannot be uncommitted.
        !newest.is_null()
            && !header.has(EVER_DELETED)
            && self.writer() == Writer::Nobody
            && self.head().load(Ordering::Acquire) == newest
    }

    /// Called before a version with this value goes on the chain.
    #[inline(always)]
    pub(super) fn note_if_tombstone(self, value: Option<&[u8]>) {
        if value.is_none() {
            self.header().raise(EVER_DELETED);
        }
    }

    /// Notes whether the hash index is to hint at a version. Returns whether it must be told.
    #[inline]
    pub(super) fn set_hinted(self, hinted: bool) -> bool {
        if hinted {
            self.header().raise(HINTED);
        }
        hinted || self.header().lower(HINTED)
    }

    /// Gives an empty chain its version from the data files. The caller has the row locked, in
    /// either mode, or latched.
    pub fn load(self, commit: Timestamp, value: Option<&[u8]>, guard: &Guard) {
        self.note_if_tombstone(value);
        let (newest, empty) = (&self.header().newest, ptr::null_mut());
        let version = Version::new(Stamp::Committed(commit), value, empty, guard);
        let loaded = version.0.as_ptr();
        if newest.compare_exchange(empty, loaded, Ordering::Release, Ordering::Relaxed).is_err() {
            // SAFETY: it was never reachable.
            unsafe { version.retire(guard) };
        }
    }

    fn counted_bytes(self) -> usize {
        heap::block_bytes(size_of::<Header>() + self.key().len()) + INDEX_BYTES
    }

    /// Retires the record with its versions.
    ///
    /// # Safety
    ///
    /// The caller has just removed it from both indexes, under its latch.
    pub(super) unsafe fn retire(self, guard: &Guard) {
        let mut bytes = self.counted_bytes();
        for version in self.versions() {
            guard.usage().versions.add(-1);
            bytes += version.counted_bytes();
        }
        guard.usage().records.add(-1);
        // SAFETY: the caller's promise. `free` follows the chain as it is then, not as it is now.
        unsafe { guard.retire(self.0, bytes, free) };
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
