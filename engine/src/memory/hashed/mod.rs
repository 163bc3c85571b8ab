//! The hash index: from a key to its record, usually in one cache miss.
//!
//! It is extendible hashing. A small directory points to segments, each an open-addressed table of
//! at most 64 KiB. A full segment is rebuilt alone, so growth never stalls a writer for long.
//!
//! A bucket also hints at where its record's newest version is, so that the record and the version
//! are fetched side by side: a read waits for memory twice and not three times.
//!
//! # Invariants
//!
//! 1. Readers take no lock. A bucket changes only under its segment's mutex, and a record never
//!    moves within a segment.
//! 2. A replaced segment or directory is frozen, and its successors change only once no new reader
//!    can reach it. So a reader still in one meets only changes made after its search began.
//! 3. A segment always has an empty bucket, which ends every search.
//! 4. A segment's mutex is taken before the directory's.

mod hint;
mod packed;
mod segment;

use std::hash::{BuildHasher, Hasher};
use std::ptr::NonNull;

use foldhash::quality::{FixedState, RandomState};
use pentimento_base::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use pentimento_base::sync::{Mutex, MutexGuard};

use self::hint::Hint;
use self::packed::TAG_MASK;
use self::segment::{Bucket, FULL_SIZE_BUCKETS, MIN_BUCKETS, Occupancy, Segment};
use super::record::USUAL_KEY_BYTES;
use super::{Guard, Record, Version, os};

/// Beyond this the directory stops doubling, and segments grow instead.
const MAX_DEPTH: u32 = 24;

/// A key's hash. Its low half, the place, chooses the segment and the bucket. The bits in
/// [`TAG_MASK`] are its tag, which is compared before the key is.
#[derive(Clone, Copy, Debug)]
pub(super) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn place(self) -> u32 {
        self.0 as u32
    }
}

pub(super) struct HashIndex {
    seed: RandomState,
    directory: AtomicPtr<Directory>,
    directory_writer: Mutex<()>,
}

struct Directory {
    /// How many of a place's top bits choose its segment.
    depth: u32,
    /// Each is a [`Segment`], as a word.
    segments: Box<[AtomicU64]>,
}

#[inline]
fn top_bits(place: u32, depth: u32) -> usize {
    (u64::from(place) >> (32 - depth)) as usize
}

impl HashIndex {
    pub fn new() -> Self {
        let segments = Box::new([AtomicU64::new(Segment::new(0, MIN_BUCKETS, &[]).to_word())]);
        let directory = AtomicPtr::new(Box::into_raw(Box::new(Directory { depth: 0, segments })));
        Self { seed: RandomState::default(), directory, directory_writer: Mutex::new(()) }
    }

    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        // A model must take the same path on every run, and its tags all collide.
        let fixed = FixedState::default();
        let mut hasher = if cfg!(loom) { fixed.build_hasher() } else { self.seed.build_hasher() };
        hasher.write(key);
        KeyHash(hasher.finish() & if cfg!(loom) { !TAG_MASK } else { u64::MAX })
    }

    #[inline]
    fn directory<'g>(&'g self, _: &'g Guard) -> &'g Directory {
        // SAFETY: a directory is retired only after it was replaced; access rule 2.
        unsafe { &*self.directory.load(Ordering::Acquire) }
    }

    #[inline(always)]
    fn segment<'g>(&'g self, place: u32, guard: &'g Guard) -> Segment<'g> {
        let directory = self.directory(guard);
        let segment = &directory.segments[top_bits(place, directory.depth)];
        // SAFETY: as for the directory.
        unsafe { Segment::from_word(segment.load(Ordering::Acquire)) }
    }

    #[inline(always)]
    pub fn find<'g>(&'g self, key: &[u8], hash: KeyHash, guard: &'g Guard) -> Option<Record<'g>> {
        self.segment(hash.place(), guard).find(key, hash)
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash, guard: &Guard) {
        self.segment(hash.place(), guard).prefetch(hash);
    }

    /// As [`prefetch`](Self::prefetch), with the mutex that adding or removing the key takes.
    #[inline]
    pub fn prefetch_for_writing(&self, hash: KeyHash, guard: &Guard) {
        let segment = self.segment(hash.place(), guard);
        segment.prefetch(hash);
        os::prefetch(segment.block().as_ptr());
    }

    /// Starts loading the record that [`find`](Self::find) will probably give.
    #[inline]
    pub fn prefetch_record(&self, hash: KeyHash, guard: &Guard) {
        self.segment(hash.place(), guard).find_by(hash, USUAL_KEY_BYTES, |_| true);
    }

    /// Sets or clears a record's hint. A rebuild may lose that, which costs only time.
    pub fn set_hint(&self, record: Record, version: Option<Version>, guard: &Guard) {
        let hash = self.hash(record.key());
        if let Some(bucket) = self.segment(hash.place(), guard).bucket_of(record, hash) {
            bucket.set_hint(version.map_or(Hint::NONE, |version| Hint::new(record, version)));
        }
    }

    /// Keeps everybody else from adding or removing keys with this hash.
    pub fn lock<'g>(&'g self, hash: KeyHash, guard: &'g Guard<'g>) -> Writer<'g> {
        loop {
            let segment = self.segment(hash.place(), guard);
            let occupancy = segment.header().occupancy.lock();
            if !occupancy.replaced {
                return Writer { index: self, segment, occupancy, hash, guard };
            }
        }
    }

    /// Roughly how many records there are.
    pub fn len(&self, guard: &Guard) -> usize {
        // Hashing spreads them evenly, so a few segments stand for all. One would not do, as the
        // segments of a table that has shrunk are nearly empty.
        const MAX_SAMPLE_BITS: u32 = 6;
        let bits = self.directory(guard).depth.min(MAX_SAMPLE_BITS);
        let estimate = |sample: u64| {
            let header = self.segment((sample << (32 - bits)) as u32, guard).header();
            (header.occupancy.lock().records as u64) << header.depth
        };
        ((0..1 << bits).map(estimate).sum::<u64>() >> bits) as usize
    }
}

impl Drop for HashIndex {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the index. A segment's entries are adjacent, so after
        // `dedup` each is freed once.
        unsafe {
            let directory = Box::from_raw(self.directory.load(Ordering::Acquire));
            let mut segments: Vec<_> =
                directory.segments.iter().map(|entry| entry.load(Ordering::Acquire)).collect();
            segments.dedup();
            segments.into_iter().for_each(|word| segment::free(Segment::from_word(word).block()));
        }
    }
}

/// Holds the segment of one hash.
pub(super) struct Writer<'g> {
    index: &'g HashIndex,
    segment: Segment<'g>,
    occupancy: MutexGuard<'g, Occupancy>,
    hash: KeyHash,
    guard: &'g Guard<'g>,
}

impl<'g> Writer<'g> {
    pub fn find(&self, key: &[u8]) -> Option<Record<'g>> {
        self.segment.find(key, self.hash)
    }

    /// Adds a record whose key has this hash and is absent.
    ///
    /// # Safety
    ///
    /// The record is retired only after [`remove`](Self::remove), and outlives the index otherwise.
    pub unsafe fn insert(mut self, record: Record<'g>) {
        self.segment.insert(&mut self.occupancy, record, self.hash);
        if self.occupancy.used * 4 > self.segment.buckets().len() * 3 {
            self.rebuild();
        }
    }

    /// Removes a record whose key has this hash.
    pub fn remove(mut self, record: Record<'g>) {
        self.segment.remove(&mut self.occupancy, record, self.hash);
        let capacity = self.segment.buckets().len();
        if self.occupancy.records * 16 < capacity && capacity > 64 {
            self.rebuild();
        }
    }

    /// Replaces the segment by one of the right size, or by two.
    #[cold]
    fn rebuild(mut self) {
        let entries: Vec<_> =
            self.segment.buckets().iter().filter(|bucket| bucket.is_occupied()).collect();
        let old_depth = self.segment.header().depth;
        let splits = entries.len() * 8 > FULL_SIZE_BUCKETS * 5 && old_depth < MAX_DEPTH;
        let depth = old_depth + u32::from(splits);
        let build = |entries: &[&Bucket]| {
            let roomy = (entries.len() * 5 / 2).max(MIN_BUCKETS);
            let fits_a_page =
                roomy > FULL_SIZE_BUCKETS / 2 && entries.len() * 8 <= FULL_SIZE_BUCKETS * 5;
            Segment::new(depth, if fits_a_page { FULL_SIZE_BUCKETS } else { roomy }, entries)
        };
        let halves = if splits {
            let (low, high): (Vec<_>, Vec<_>) =
                entries.iter().partition(|bucket| top_bits(bucket.place(), depth) & 1 == 0);
            [build(&low), build(&high)]
        } else {
            [build(&entries); 2]
        };

        // Until the last entry is stored, new readers still reach the old segment. None of its
        // records may be removed before then, so the new segments stay locked.
        let distinct = halves.iter().take(1 + usize::from(splits));
        let _locks: Vec<_> = distinct.map(|half| half.header().occupancy.lock()).collect();
        let _directory_writer = self.index.directory_writer.lock();
        let mut directory = self.index.directory(self.guard);
        if depth > directory.depth {
            let twice = directory.segments.iter().flat_map(|entry| [entry, entry]);
            let segments =
                twice.map(|entry| AtomicU64::new(entry.load(Ordering::Relaxed))).collect();
            let doubled = Box::into_raw(Box::new(Directory { depth, segments }));
            let old = self.index.directory.swap(doubled, Ordering::AcqRel);
            // SAFETY: it has just been replaced, and is never null.
            unsafe { self.guard.retire_box(NonNull::new_unchecked(old)) };
            directory = self.index.directory(self.guard);
        }
        let count = 1 << (directory.depth - old_depth);
        let first = top_bits(self.hash.place(), old_depth) * count;
        for (offset, entry) in directory.segments[first..][..count].iter().enumerate() {
            entry.store(halves[offset * 2 / count].to_word(), Ordering::Release);
        }
        self.occupancy.replaced = true;
        // SAFETY: the directory no longer points to it.
        unsafe { self.guard.retire(self.segment.block(), 0, segment::free) };
    }
}
