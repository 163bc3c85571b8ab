//! One version of a row: its stamp, its value, and the link to the version before.

use std::marker::PhantomData;
use std::ptr::NonNull;

use pentimento_base::Timestamp;
use pentimento_base::sync::Canary;
use pentimento_base::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use pentimento_isolation::locks::LockerId;

use super::{Blob, Guard, heap, os};

/// The longest value kept inside its version. Longer ones are shared, so that reads need no copy.
pub(crate) const INLINE_VALUE_BYTES: usize = 480;

/// Who wrote a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stamp {
    Committed(Timestamp),
    /// The transaction in `writer`'s slot, as entry `write` of its undo log.
    Uncommitted {
        writer: LockerId,
        write: usize,
    },
}

impl Stamp {
    const UNCOMMITTED: u64 = 1 << 63;
    const WRITE_BITS: u32 = 35;

    #[inline]
    fn pack(self) -> u64 {
        match self {
            Self::Committed(commit) => commit.0,
            Self::Uncommitted { writer, write } => {
                Self::UNCOMMITTED | u64::from(writer.0) << Self::WRITE_BITS | write as u64
            }
        }
    }

    #[inline]
    fn unpack(bits: u64) -> Self {
        if bits & Self::UNCOMMITTED == 0 {
            return Self::Committed(Timestamp(bits));
        }
        let writer = LockerId(((bits ^ Self::UNCOMMITTED) >> Self::WRITE_BITS) as u32);
        Self::Uncommitted { writer, write: (bits & ((1 << Self::WRITE_BITS) - 1)) as usize }
    }

    /// Its place in its writer's undo log, if it is not committed.
    #[inline]
    pub fn write(self) -> Option<usize> {
        match self {
            Self::Committed(_) => None,
            Self::Uncommitted { write, .. } => Some(write),
        }
    }

    /// Its commit timestamp, if it has one.
    #[inline]
    pub fn commit(self) -> Option<Timestamp> {
        match self {
            Self::Committed(commit) => Some(commit),
            Self::Uncommitted { .. } => None,
        }
    }
}

/// A value, lent under a guard.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Payload<'g> {
    Inline(&'g [u8]),
    Shared(&'g Blob),
}

impl<'g> Payload<'g> {
    #[inline]
    pub fn bytes(self) -> &'g [u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Shared(blob) => blob.as_ref(),
        }
    }
}

/// The value follows: its bytes, or a [`Blob`] if it is too long to be inline.
#[repr(C)]
pub(super) struct Header {
    stamp: AtomicU64,
    pub older: AtomicPtr<Header>,
    length: u32,
    /// What it adds to the memory usage, with a shared value. This fills what would be padding.
    counted_bytes: u32,
    canary: Canary,
}

const TOMBSTONE: u32 = u32::MAX;

/// The size of the block that holds a value of this length.
#[inline]
fn block_bytes(length: u32) -> usize {
    size_of::<Header>()
        + match length as usize {
            _ if length == TOMBSTONE => 0,
            inline @ ..=INLINE_VALUE_BYTES => inline,
            _ => size_of::<Blob>(),
        }
}

/// A version, valid for as long as the guard `'g`.
#[derive(Clone, Copy)]
pub(crate) struct Version<'g>(pub(super) NonNull<Header>, PhantomData<&'g Header>);

impl<'g> Version<'g> {
    /// A version that nothing points to yet. `None` makes a tombstone.
    #[inline]
    pub(super) fn new(
        stamp: Stamp,
        value: Option<&[u8]>,
        older: *mut Header,
        guard: &'g Guard,
    ) -> Self {
        Self::with_blob(stamp, value, older, guard, Blob::new)
    }

    /// A copy that nothing points to yet. It shares a long value, unless that must move too.
    pub(super) fn copy(self, draining: &heap::Draining, guard: &'g Guard) -> Self {
        let (value, older) = (self.value(), self.header().older.load(Ordering::Relaxed));
        Self::with_blob(
            self.stamp(),
            value.map(Payload::bytes),
            older,
            guard,
            |bytes| match value {
                Some(Payload::Shared(blob)) if !blob.is_draining(draining) => blob.clone(),
                _ => Blob::new(bytes),
            },
        )
    }

    #[inline(always)]
    fn with_blob(
        stamp: Stamp,
        value: Option<&[u8]>,
        older: *mut Header,
        guard: &'g Guard,
        blob: impl FnOnce(&[u8]) -> Blob,
    ) -> Self {
        let length = value.map_or(TOMBSTONE, |value| {
            u32::try_from(value.len()).ok().filter(|&n| n != TOMBSTONE).expect("values are limited")
        });
        let shared = value.map(<[u8]>::len).filter(|&bytes| bytes > INLINE_VALUE_BYTES);
        let counted = heap::block_bytes(block_bytes(length)) + shared.map_or(0, Blob::block_bytes);
        let counted_bytes = u32::try_from(counted).expect("values are limited");
        let header = heap::allocate(block_bytes(length)).cast::<Header>();
        let (stamp, older) = (AtomicU64::new(stamp.pack()), AtomicPtr::new(older));
        // SAFETY: the block has room for the header and then the value, and is aligned for both.
        unsafe {
            header.write(Header { stamp, older, length, counted_bytes, canary: Canary::default() });
            let body = header.add(1).cast::<u8>();
            match value {
                Some(value) if value.len() > INLINE_VALUE_BYTES => {
                    body.cast().write(blob(value));
                }
                Some(value) => body.as_ptr().copy_from_nonoverlapping(value.as_ptr(), value.len()),
                None => {}
            }
        }
        let usage = guard.usage();
        usage.versions.add(1);
        usage.bytes.add(counted_bytes.into());
        Self(header, PhantomData)
    }

    /// Follows a link of a record or version that is valid for `'g`.
    #[inline]
    pub(super) fn follow(link: &'g AtomicPtr<Header>) -> Option<Self> {
        let header = NonNull::new(link.load(Ordering::Acquire))?;
        os::prefetch(header.as_ptr().wrapping_byte_add(64));
        Some(Self(header, PhantomData))
    }

    #[inline]
    pub(super) fn header(self) -> &'g Header {
        // SAFETY: access rules 1 and 2.
        let header = unsafe { self.0.as_ref() };
        header.canary.touch();
        header
    }

    #[inline]
    pub fn stamp(self) -> Stamp {
        Stamp::unpack(self.header().stamp.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn set_stamp(self, stamp: Stamp) {
        self.header().stamp.store(stamp.pack(), Ordering::Release);
    }

    #[inline]
    pub fn older(self) -> Option<Self> {
        Self::follow(&self.header().older)
    }

    #[inline]
    pub(super) fn prefetch_older(self) {
        os::prefetch(self.header().older.load(Ordering::Relaxed));
    }

    #[inline]
    pub fn is_tombstone(self) -> bool {
        self.header().length == TOMBSTONE
    }

    /// `None` for a tombstone.
    #[inline]
    pub fn value(self) -> Option<Payload<'g>> {
        let length = self.header().length;
        // SAFETY: `new` wrote the body in the form that `length` selects; access rule 5.
        unsafe {
            let body = self.0.add(1).cast::<u8>();
            match length as usize {
                _ if length == TOMBSTONE => None,
                inline @ ..=INLINE_VALUE_BYTES => {
                    Some(Payload::Inline(std::slice::from_raw_parts(body.as_ptr(), inline)))
                }
                _ => Some(Payload::Shared(body.cast().as_ref())),
            }
        }
    }

    /// The length of its value, or 0 for a tombstone.
    #[inline]
    pub fn value_bytes(self) -> usize {
        if self.is_tombstone() { 0 } else { self.header().length as usize }
    }

    #[inline]
    pub(super) fn block_bytes(self) -> usize {
        block_bytes(self.header().length)
    }

    #[inline]
    pub(super) fn counted_bytes(self) -> usize {
        self.header().counted_bytes as usize
    }

    /// Whether it or its value lies on a page that the heap wants emptied.
    #[inline]
    pub fn is_draining(self, draining: &heap::Draining) -> bool {
        // SAFETY: `new` allocated this much; access rules 1 and 2.
        let is_itself = unsafe { draining.holds(self.0.cast(), self.block_bytes()) };
        is_itself || matches!(self.value(), Some(Payload::Shared(it)) if it.is_draining(draining))
    }

    /// # Safety
    ///
    /// The caller has just made it unreachable.
    #[inline]
    pub(super) unsafe fn retire(self, guard: &Guard) {
        guard.usage().versions.add(-1);
        // SAFETY: the caller's promise.
        unsafe { guard.retire(self.0, self.counted_bytes(), free) };
    }
}

/// # Safety
///
/// `version` is a version that nobody can be looking at.
pub(super) unsafe fn free(version: NonNull<u8>) {
    let header = version.cast::<Header>();
    // SAFETY: the caller's promise, and `length` says what `new` wrote.
    unsafe {
        header.as_ref().canary.kill();
        match header.as_ref().length {
            length if length as usize <= INLINE_VALUE_BYTES => {
                heap::free(version, block_bytes(length));
            }
            length => free_without_inline_value(header, length),
        }
    }
}

/// The rest of [`free`], kept apart so that the usual case saves no registers.
///
/// # Safety
///
/// As for [`free`], and `length` is the header's.
#[inline(never)]
unsafe fn free_without_inline_value(header: NonNull<Header>, length: u32) {
    // SAFETY: the caller's promise, and a long value's body is a `Blob`.
    unsafe {
        if length != TOMBSTONE {
            header.add(1).cast::<Blob>().drop_in_place();
        }
        heap::free(header.cast(), block_bytes(length));
    }
}
