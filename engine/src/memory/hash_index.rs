//! The hash index: from a key to its record, usually in one cache miss.
//!
//! It is extendible hashing. A small directory points to segments, each an open-addressed table of
//! at most 64 KiB. A full segment is rebuilt alone, so growth never stalls a writer for long.
//!
//! A slot also hints at where its record's newest version is, so that the record and the version are
//! fetched side by side: a read waits for memory twice and not three times.
//!
//! # Invariants
//!
//! 1. Readers take no lock. A slot changes only under its segment's mutex, and a record never moves
//!    within a segment.
//! 2. A replaced segment or directory is frozen, and its successors change only once no new reader
//!    can reach it. So a reader still in one meets only changes made after its search began.
//! 3. A segment always has an empty slot, which ends every search.
//! 4. A segment's mutex is taken before the directory's.

use std::hash::{BuildHasher, Hasher};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;

use foldhash::quality::{FixedState, RandomState};
use pentimento_sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use pentimento_sync::{CachePadded, Mutex, MutexGuard};

use super::hint::Hint;
use super::{Bag, Guard, Record, Version, heap, os};

const EMPTY: u64 = 0;
/// A slot whose record was removed. Searches go on past it.
const VACATED: u64 = 1;
/// Above a record's address, a slot holds hash bits that spare most visits to the wrong record.
const TAG_MASK: u64 = 0xffff << 48;
const MIN_SLOTS: usize = 8;
/// Models use tiny segments, to reach a split in a few steps.
const FULL_SIZE_SLOTS: usize =
    if cfg!(loom) { MIN_SLOTS } else { heap::WHOLE_PAGE_BYTES / size_of::<Slot>() };

/// Beyond this the directory stops doubling, and segments grow instead.
const MAX_DEPTH: u32 = 24;

/// A key's hash. The low half places it, and the top 16 bits are its tag.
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
    segments: Box<[AtomicPtr<Segment>]>,
}

/// No protocol rests on `place` and `hint`, so models are spared them.
#[derive(Default)]
struct Slot {
    /// A tag above a record's address.
    entry: AtomicU64,
    /// The record's, so that a rebuild need not visit it. Used only under the segment's mutex.
    place: AtomicU32,
    /// A [`Hint`].
    hint: AtomicU32,
}

impl Slot {
    #[inline]
    fn fill(&self, entry: u64, place: u32, hint: u32) {
        self.place.store(place, Ordering::Relaxed);
        self.hint.store(hint, Ordering::Relaxed);
        self.entry.store(entry, Ordering::Release);
    }
}

struct Segment {
    slots: NonNull<[Slot]>,
    /// How many top bits its records' places share.
    depth: u32,
    fill: CachePadded<Mutex<Fill>>,
}

#[derive(Default)]
struct Fill {
    records: usize,
    /// Slots that are not empty.
    used: usize,
    replaced: bool,
}

#[inline]
fn top_bits(place: u32, depth: u32) -> usize {
    (u64::from(place) >> (32 - depth)) as usize
}

/// # Safety
///
/// `slot` was read, under the guard `'g`, from a segment that was reached under it.
#[inline]
unsafe fn record_in<'g>(slot: u64) -> Option<Record<'g>> {
    let address = (slot & !TAG_MASK & !VACATED) as usize;
    // SAFETY: the slot held the record while the guard was alive; access rule 2.
    NonNull::new(ptr::with_exposed_provenance_mut(address)).map(|r| unsafe { Record::from_raw(r) })
}

impl Segment {
    fn new(depth: u32, capacity: usize, occupied: &[&Slot]) -> *mut Self {
        let first = heap::allocate(capacity * size_of::<Slot>()).cast::<Slot>();
        // SAFETY: the block has room for `capacity` slots.
        (0..capacity).for_each(|index| unsafe { first.add(index).write(Slot::default()) });
        let fill = Fill { records: occupied.len(), used: occupied.len(), replaced: false };
        let slots = NonNull::slice_from_raw_parts(first, capacity);
        let segment = Self { slots, depth, fill: Mutex::new(fill).into() };
        for Slot { entry, place, hint } in occupied {
            let (place, hint) = (place.load(Ordering::Relaxed), hint.load(Ordering::Relaxed));
            segment.free_slot(place).fill(entry.load(Ordering::Relaxed), place, hint);
        }
        Box::into_raw(Box::new(segment))
    }

    #[inline]
    fn slots(&self) -> &[Slot] {
        // SAFETY: `new` filled them, and the segment owns them.
        unsafe { self.slots.as_ref() }
    }

    /// The slots in the order that a search for `place` visits them.
    #[inline]
    fn probe(&self, place: u32) -> impl Iterator<Item = &Slot> {
        let slots = self.slots();
        // The top bits are the same throughout a segment, so mix the others into them.
        let mixed = u64::from(place.wrapping_mul(0x9e37_79b1));
        let mut index = ((mixed * slots.len() as u64) >> 32) as usize;
        // Most searches end within four slots.
        os::prefetch(slots.as_ptr().wrapping_add(index + 3));
        std::iter::repeat_with(move || {
            let slot = &slots[index];
            index = if index + 1 == slots.len() { 0 } else { index + 1 };
            slot
        })
    }

    fn free_slot(&self, place: u32) -> &Slot {
        let is_free = |slot: &&Slot| slot.entry.load(Ordering::Relaxed) <= VACATED;
        self.probe(place).find(is_free).expect("invariant 3")
    }

    #[inline(always)]
    fn find<'g>(&'g self, key: &[u8], hash: KeyHash) -> Option<Record<'g>> {
        for slot in self.probe(hash.place()) {
            let entry = slot.entry.load(Ordering::Acquire);
            if entry == EMPTY {
                break;
            }
            if (entry ^ hash.0) & TAG_MASK == 0
                // SAFETY: a segment is only ever borrowed for its guard's lifetime.
                && let Some(record) = unsafe { record_in(entry) }
            {
                record.prefetch();
                Hint(slot.hint.load(Ordering::Relaxed)).prefetch(record);
                if record.has_key(key) {
                    return Some(record);
                }
            }
        }
        None
    }

    #[inline]
    fn slot_of(&self, record: Record, place: u32) -> Option<&Slot> {
        let address = record.0.addr().get() as u64;
        let slots = self.probe(place).map(|slot| (slot, slot.entry.load(Ordering::Relaxed)));
        let mut occupied = slots.take_while(|&(_, entry)| entry != EMPTY);
        occupied.find(|&(_, entry)| entry & !TAG_MASK == address).map(|(slot, _)| slot)
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        // SAFETY: `new` allocated the slots with this size.
        unsafe { heap::free(self.slots.cast(), size_of_val(self.slots())) };
    }
}

impl HashIndex {
    pub fn new() -> Self {
        let segments = Box::new([AtomicPtr::new(Segment::new(0, MIN_SLOTS, &[]))]);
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
    fn segment<'g>(&'g self, place: u32, guard: &'g Guard) -> (&'g Segment, *mut Segment) {
        let directory = self.directory(guard);
        let segment = &directory.segments[top_bits(place, directory.depth)];
        let segment = segment.load(Ordering::Acquire);
        // SAFETY: as for the directory.
        (unsafe { &*segment }, segment)
    }

    #[inline(always)]
    pub fn find<'g>(&'g self, key: &[u8], hash: KeyHash, guard: &'g Guard) -> Option<Record<'g>> {
        self.segment(hash.place(), guard).0.find(key, hash)
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash, guard: &Guard) {
        let first = self.segment(hash.place(), guard).0.probe(hash.place()).next();
        first.into_iter().for_each(|slot| os::prefetch(slot));
    }

    /// Sets or clears a record's hint. A rebuild may lose that, which costs only time.
    pub fn aim(&self, record: Record, version: Option<Version>, guard: &Guard) {
        let Hint(hint) = version.map_or(Hint::NONE, |version| Hint::new(record, version));
        let place = self.hash(record.key()).place();
        if let Some(slot) = self.segment(place, guard).0.slot_of(record, place)
            && slot.hint.load(Ordering::Relaxed) != hint
        {
            slot.hint.store(hint, Ordering::Relaxed);
        }
    }

    /// Keeps everybody else from adding or removing keys with this hash.
    pub fn lock<'g>(&'g self, hash: KeyHash, guard: &'g Guard<'g>) -> Writer<'g> {
        loop {
            let (segment, address) = self.segment(hash.place(), guard);
            let fill = segment.fill.lock();
            if !fill.replaced {
                return Writer { index: self, segment, address, fill, hash, guard };
            }
        }
    }

    /// Roughly how many records there are.
    pub fn len(&self, guard: &Guard) -> usize {
        // Hashing spreads them evenly, so any segment stands for all.
        let (segment, _) = self.segment(0, guard);
        segment.fill.lock().records << segment.depth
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
            segments.into_iter().for_each(|segment| drop(Box::from_raw(segment)));
        }
    }
}

/// Holds the segment of one hash.
pub(super) struct Writer<'g> {
    index: &'g HashIndex,
    segment: &'g Segment,
    address: *mut Segment,
    fill: MutexGuard<'g, Fill>,
    hash: KeyHash,
    guard: &'g Guard<'g>,
}

impl<'g> Writer<'g> {
    pub fn find(&self, key: &[u8]) -> Option<Record<'g>> {
        self.segment.find(key, self.hash)
    }

    /// Adds a record whose key has this hash and is absent.
    pub fn insert(mut self, record: Record<'g>, bag: &mut Bag) {
        let address = record.0.as_ptr().expose_provenance() as u64;
        assert!(address & TAG_MASK == 0, "heap addresses must fit in 48 bits");
        let slot = self.segment.free_slot(self.hash.place());
        self.fill.used += usize::from(slot.entry.load(Ordering::Relaxed) == EMPTY);
        self.fill.records += 1;
        slot.fill(self.hash.0 & TAG_MASK | address, self.hash.place(), 0);
        if self.fill.used * 4 > self.segment.slots.len() * 3 {
            self.rebuild(bag);
        }
    }

    /// Removes a record whose key has this hash.
    pub fn remove(mut self, record: Record<'g>, bag: &mut Bag) {
        let slot =
            self.segment.slot_of(record, self.hash.place()).expect("a latched record is here");
        slot.entry.store(VACATED, Ordering::Release);
        self.fill.records -= 1;
        if self.fill.records * 16 < self.segment.slots.len() && self.segment.slots.len() > 64 {
            self.rebuild(bag);
        }
    }

    /// Replaces the segment by one of the right size, or by two.
    #[cold]
    fn rebuild(mut self, bag: &mut Bag) {
        let is_occupied = |slot: &&Slot| slot.entry.load(Ordering::Relaxed) > VACATED;
        let entries: Vec<_> = self.segment.slots().iter().filter(is_occupied).collect();
        let old_depth = self.segment.depth;
        let splits = entries.len() * 8 > FULL_SIZE_SLOTS * 5 && old_depth < MAX_DEPTH;
        let depth = old_depth + u32::from(splits);
        let build = |entries: &[&Slot]| {
            let roomy = (entries.len() * 5 / 2).max(MIN_SLOTS);
            let fits_a_page =
                roomy > FULL_SIZE_SLOTS / 2 && entries.len() * 8 <= FULL_SIZE_SLOTS * 5;
            Segment::new(depth, if fits_a_page { FULL_SIZE_SLOTS } else { roomy }, entries)
        };
        let halves = if splits {
            let (low, high): (Vec<_>, Vec<_>) = entries
                .iter()
                .partition(|slot| top_bits(slot.place.load(Ordering::Relaxed), depth) & 1 == 0);
            [build(&low), build(&high)]
        } else {
            [build(&entries); 2]
        };

        // Until the last entry is stored, new readers still reach the old segment. None of its
        // records may be removed before then.
        // SAFETY: they cannot be retired while they are locked, and the guard outlives the locks.
        let _fills: Vec<_> = halves[..=usize::from(splits)]
            .iter()
            .map(|&half| unsafe { &*half }.fill.lock())
            .collect();
        let _directory_writer = self.index.directory_writer.lock();
        let mut directory = self.index.directory(self.guard);
        if depth > directory.depth {
            let twice = directory.segments.iter().flat_map(|entry| [entry, entry]);
            let segments =
                twice.map(|entry| AtomicPtr::new(entry.load(Ordering::Relaxed))).collect();
            let doubled = Box::into_raw(Box::new(Directory { depth, segments }));
            let old = self.index.directory.swap(doubled, Ordering::AcqRel);
            // SAFETY: it has just been replaced, and is never null.
            unsafe { bag.retire_box(NonNull::new_unchecked(old)) };
            directory = self.index.directory(self.guard);
        }
        let count = 1 << (directory.depth - old_depth);
        let first = top_bits(self.hash.place(), old_depth) * count;
        for (offset, entry) in directory.segments[first..][..count].iter().enumerate() {
            entry.store(halves[offset * 2 / count], Ordering::Release);
        }
        self.fill.replaced = true;
        // SAFETY: the directory no longer points to it, and it is not null.
        unsafe { bag.retire_box(NonNull::new_unchecked(self.address)) };
    }
}
