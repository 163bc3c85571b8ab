//! A segment of the hash index: an open-addressed table of records, in one block behind its header.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU32;

use pentimento_base::sync::Mutex;
use pentimento_base::sync::atomic::{AtomicU64, Ordering};

use super::KeyHash;
use super::hint::Hint;
use super::packed::{TAG_MASK, TAG_SHIFT, pack, unpack};
use crate::memory::{Record, heap, os};

const EMPTY: u64 = 0;
/// A bucket whose record was removed. Searches go on past it.
const VACATED: u64 = 1;
/// Whether a tag has room for any capacity. If not, it only tells whether a segment is of full
/// size, as nearly all those of a large table are.
const TAG_HOLDS_CAPACITY: bool = TAG_MASK >> TAG_SHIFT >= u16::MAX as u64;

/// With the padding that keeps buckets from straddling cache lines.
const HEADER_BYTES: usize = size_of::<Header>().next_multiple_of(size_of::<Bucket>());
pub(super) const MIN_BUCKETS: usize = 8;
/// Models use tiny segments, to reach a split in a few steps.
pub(super) const FULL_SIZE_BUCKETS: usize = match cfg!(loom) {
    true => MIN_BUCKETS,
    false => (heap::WHOLE_PAGE_BYTES - HEADER_BYTES) / size_of::<Bucket>(),
};

/// `place` and `hint` order no other memory, so loom does not model them.
#[derive(Default)]
pub(super) struct Bucket {
    /// A record's address, tagged with hash bits, which spare most visits to the wrong record.
    entry: AtomicU64,
    /// The low half of the key's hash, so that a rebuild need not visit the record. It is used only
    /// under the segment's mutex.
    place: AtomicU32,
    hint: AtomicU32,
}

impl Bucket {
    #[inline]
    fn fill(&self, entry: u64, place: u32, hint: Hint) {
        self.place.store(place, Ordering::Relaxed);
        self.hint.store(hint.0, Ordering::Relaxed);
        self.entry.store(entry, Ordering::Release);
    }

    pub fn is_occupied(&self) -> bool {
        self.entry.load(Ordering::Relaxed) > VACATED
    }

    pub fn place(&self) -> u32 {
        self.place.load(Ordering::Relaxed)
    }

    #[inline]
    fn hint(&self) -> Hint {
        Hint(self.hint.load(Ordering::Relaxed))
    }

    #[inline]
    pub fn set_hint(&self, hint: Hint) {
        if self.hint().0 != hint.0 {
            self.hint.store(hint.0, Ordering::Relaxed);
        }
    }
}

/// The buckets follow.
pub(super) struct Header {
    pub occupancy: Mutex<Occupancy>,
    /// How many top bits its records' places share.
    pub depth: u32,
    capacity: u32,
}

pub(super) struct Occupancy {
    pub records: usize,
    /// Buckets that are not empty.
    pub used: usize,
    pub replaced: bool,
}

const fn block_bytes(capacity: usize) -> usize {
    HEADER_BYTES + capacity * size_of::<Bucket>()
}

/// A segment, valid for as long as the guard `'g`: its address, tagged with its capacity to spare
/// a visit to its header.
#[derive(Clone, Copy)]
pub(super) struct Segment<'g>(u64, PhantomData<&'g Header>);

impl<'g> Segment<'g> {
    /// A segment that nothing points to yet.
    pub fn new(depth: u32, capacity: usize, occupied: &[&Bucket]) -> Self {
        let buckets = u16::try_from(capacity).expect("a segment splits long before this size");
        let tag = if TAG_HOLDS_CAPACITY { buckets } else { (capacity == FULL_SIZE_BUCKETS).into() };
        let header = heap::allocate(block_bytes(capacity)).cast::<Header>();
        let records = occupied.len();
        let occupancy = Mutex::new(Occupancy { records, used: records, replaced: false });
        // SAFETY: the block has room for the header and then `capacity` buckets.
        unsafe {
            header.write(Header { occupancy, depth, capacity: buckets.into() });
            let buckets = header.byte_add(HEADER_BYTES).cast::<Bucket>();
            (0..capacity).for_each(|index| buckets.add(index).write(Bucket::default()));
        }
        let segment = Self(pack(u64::from(tag) << TAG_SHIFT, header), PhantomData);
        for old in occupied {
            let (entry, place) = (old.entry.load(Ordering::Relaxed), old.place());
            segment.free_bucket(place).fill(entry, place, old.hint());
        }
        segment
    }

    #[inline]
    pub fn to_word(self) -> u64 {
        self.0
    }

    /// # Safety
    ///
    /// `word` is that of a segment that stays allocated for `'g`.
    #[inline]
    pub unsafe fn from_word(word: u64) -> Self {
        Self(word, PhantomData)
    }

    pub fn block(self) -> NonNull<u8> {
        NonNull::new(unpack(self.0)).expect("a segment has an address")
    }

    #[inline]
    pub fn header(self) -> &'g Header {
        // SAFETY: access rules 1 and 2.
        unsafe { &*unpack(self.0) }
    }

    #[inline]
    pub fn buckets(self) -> &'g [Bucket] {
        let capacity = match (self.0 & TAG_MASK) >> TAG_SHIFT {
            tag if TAG_HOLDS_CAPACITY => tag as usize,
            0 => self.header().capacity as usize,
            _ => FULL_SIZE_BUCKETS,
        };
        // SAFETY: `new` wrote that many after the header.
        unsafe {
            std::slice::from_raw_parts(unpack::<Bucket>(self.0).byte_add(HEADER_BYTES), capacity)
        }
    }

    /// The buckets in the order that a search for `place` visits them.
    #[inline]
    fn probe(self, place: u32) -> impl Iterator<Item = &'g Bucket> {
        let buckets = self.buckets();
        // The top bits are the same throughout a segment, so mix the others into them.
        let mixed = u64::from(place.wrapping_mul(0x9e37_79b1));
        let mut index = ((mixed * buckets.len() as u64) >> 32) as usize;
        // Most searches end within four buckets.
        os::prefetch(buckets.as_ptr().wrapping_add(index + 3));
        std::iter::repeat_with(move || {
            let bucket = &buckets[index];
            index = if index + 1 == buckets.len() { 0 } else { index + 1 };
            bucket
        })
    }

    #[inline]
    pub fn prefetch(self, hash: KeyHash) {
        self.probe(hash.place()).take(1).for_each(|bucket| os::prefetch(bucket));
    }

    fn free_bucket(self, place: u32) -> &'g Bucket {
        self.probe(place).find(|bucket| !bucket.is_occupied()).expect("invariant 3")
    }

    #[inline(always)]
    pub fn find(self, key: &[u8], hash: KeyHash) -> Option<Record<'g>> {
        self.find_by(
            hash,
            key.len(),
            #[inline(always)]
            |record| record.has_key(key),
        )
    }

    /// The first record with this hash's tag that `is_wanted`. Its key is expected to be this long.
    #[inline(always)]
    pub fn find_by(
        self,
        hash: KeyHash,
        key_bytes: usize,
        is_wanted: impl Fn(Record) -> bool,
    ) -> Option<Record<'g>> {
        for bucket in self.probe(hash.place()) {
            let entry = bucket.entry.load(Ordering::Acquire);
            if entry == EMPTY {
                break;
            }
            if (entry ^ hash.0) & TAG_MASK == 0
                && let Some(record) = NonNull::new(unpack(entry))
            {
                // SAFETY: the bucket held the record while the guard was alive; access rule 2.
                let record = unsafe { Record::from_raw(record) };
                record.prefetch_with(key_bytes);
                bucket.hint().prefetch(record);
                if is_wanted(record) {
                    return Some(record);
                }
            }
        }
        None
    }

    #[inline]
    pub fn bucket_of(self, record: Record, hash: KeyHash) -> Option<&'g Bucket> {
        let address = record.0.addr().get() as u64;
        let buckets =
            self.probe(hash.place()).map(|bucket| (bucket, bucket.entry.load(Ordering::Relaxed)));
        let mut occupied = buckets.take_while(|&(_, entry)| entry != EMPTY);
        occupied.find(|&(_, entry)| entry & !TAG_MASK == address).map(|(bucket, _)| bucket)
    }

    /// Adds a record whose key is absent. `occupancy` is this segment's.
    pub fn insert(self, occupancy: &mut Occupancy, record: Record, hash: KeyHash) {
        let bucket = self.free_bucket(hash.place());
        occupancy.used += usize::from(bucket.entry.load(Ordering::Relaxed) == EMPTY);
        occupancy.records += 1;
        bucket.fill(pack(hash.0, record.0), hash.place(), Hint::NONE);
    }

    /// Removes one of its records. `occupancy` is this segment's.
    pub fn remove(self, occupancy: &mut Occupancy, record: Record, hash: KeyHash) {
        let bucket = self.bucket_of(record, hash).expect("a latched record is here");
        bucket.entry.store(VACATED, Ordering::Release);
        occupancy.records -= 1;
    }
}

/// Frees a segment, but not its records.
///
/// # Safety
///
/// `block` is a segment's, and nobody can be looking at it.
pub(super) unsafe fn free(block: NonNull<u8>) {
    // SAFETY: the caller's promise, and the header says what `new` allocated.
    unsafe {
        let Header { capacity, .. } = block.cast().read();
        heap::free(block, block_bytes(capacity as usize));
    }
}
