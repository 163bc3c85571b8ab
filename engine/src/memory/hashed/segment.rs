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
/// A slot whose record was removed. Searches go on past it.
const VACATED: u64 = 1;
/// Whether a tag has room for any capacity. If not, it only tells whether a segment is of full size,
/// as nearly all those of a large table are.
const TAG_HOLDS_CAPACITY: bool = TAG_MASK >> TAG_SHIFT >= u16::MAX as u64;

/// With the padding that keeps slots from straddling cache lines.
const HEADER_BYTES: usize = size_of::<Header>().next_multiple_of(size_of::<Slot>());
pub(super) const MIN_SLOTS: usize = 8;
/// Models use tiny segments, to reach a split in a few steps.
pub(super) const FULL_SIZE_SLOTS: usize = match cfg!(loom) {
    true => MIN_SLOTS,
    false => (heap::WHOLE_PAGE_BYTES - HEADER_BYTES) / size_of::<Slot>(),
};

/// No protocol rests on `place` and `hint`, so models are spared them.
#[derive(Default)]
pub(super) struct Slot {
    /// A record's address, tagged with hash bits, which spare most visits to the wrong record.
    entry: AtomicU64,
    /// The record's, so that a rebuild need not visit it. Used only under the segment's mutex.
    place: AtomicU32,
    hint: AtomicU32,
}

impl Slot {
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

/// The slots follow.
pub(super) struct Header {
    pub fill: Mutex<Fill>,
    /// How many top bits its records' places share.
    pub depth: u32,
    capacity: u32,
}

pub(super) struct Fill {
    pub records: usize,
    /// Slots that are not empty.
    pub used: usize,
    pub replaced: bool,
}

const fn block_bytes(capacity: usize) -> usize {
    HEADER_BYTES + capacity * size_of::<Slot>()
}

/// A segment, valid for as long as the guard `'g`: its address, tagged with its capacity to spare
/// a visit to its header.
#[derive(Clone, Copy)]
pub(super) struct Segment<'g>(u64, PhantomData<&'g Header>);

impl<'g> Segment<'g> {
    /// A segment that nothing points to yet.
    pub fn new(depth: u32, capacity: usize, occupied: &[&Slot]) -> Self {
        let slots = u16::try_from(capacity).expect("a segment splits long before this size");
        let tag = if TAG_HOLDS_CAPACITY { slots } else { (capacity == FULL_SIZE_SLOTS).into() };
        let header = heap::allocate(block_bytes(capacity)).cast::<Header>();
        let fill = Fill { records: occupied.len(), used: occupied.len(), replaced: false };
        // SAFETY: the block has room for the header and then `capacity` slots.
        unsafe {
            header.write(Header { fill: Mutex::new(fill), depth, capacity: slots.into() });
            let slots = header.byte_add(HEADER_BYTES).cast::<Slot>();
            (0..capacity).for_each(|index| slots.add(index).write(Slot::default()));
        }
        let segment = Self(pack(u64::from(tag) << TAG_SHIFT, header), PhantomData);
        for old in occupied {
            let (entry, place) = (old.entry.load(Ordering::Relaxed), old.place());
            segment.free_slot(place).fill(entry, place, old.hint());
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
    pub fn slots(self) -> &'g [Slot] {
        let capacity = match (self.0 & TAG_MASK) >> TAG_SHIFT {
            tag if TAG_HOLDS_CAPACITY => tag as usize,
            0 => self.header().capacity as usize,
            _ => FULL_SIZE_SLOTS,
        };
        // SAFETY: `new` wrote that many after the header.
        unsafe {
            std::slice::from_raw_parts(unpack::<Slot>(self.0).byte_add(HEADER_BYTES), capacity)
        }
    }

    /// The slots in the order that a search for `place` visits them.
    #[inline]
    fn probe(self, place: u32) -> impl Iterator<Item = &'g Slot> {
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

    #[inline]
    pub fn prefetch(self, hash: KeyHash) {
        self.probe(hash.place()).take(1).for_each(|slot| os::prefetch(slot));
    }

    fn free_slot(self, place: u32) -> &'g Slot {
        self.probe(place).find(|slot| !slot.is_occupied()).expect("invariant 3")
    }

    #[inline(always)]
    pub fn find(self, key: &[u8], hash: KeyHash) -> Option<Record<'g>> {
        for slot in self.probe(hash.place()) {
            let entry = slot.entry.load(Ordering::Acquire);
            if entry == EMPTY {
                break;
            }
            if (entry ^ hash.0) & TAG_MASK == 0
                && let Some(record) = NonNull::new(unpack(entry))
            {
                // SAFETY: the slot held the record while the guard was alive; access rule 2.
                let record = unsafe { Record::from_raw(record) };
                record.prefetch();
                slot.hint().prefetch(record);
                if record.has_key(key) {
                    return Some(record);
                }
            }
        }
        None
    }

    #[inline]
    pub fn slot_of(self, record: Record, hash: KeyHash) -> Option<&'g Slot> {
        let address = record.0.addr().get() as u64;
        let slots = self.probe(hash.place()).map(|slot| (slot, slot.entry.load(Ordering::Relaxed)));
        let mut occupied = slots.take_while(|&(_, entry)| entry != EMPTY);
        occupied.find(|&(_, entry)| entry & !TAG_MASK == address).map(|(slot, _)| slot)
    }

    /// Adds a record whose key is absent. `fill` is this segment's.
    pub fn insert(self, fill: &mut Fill, record: Record, hash: KeyHash) {
        let slot = self.free_slot(hash.place());
        fill.used += usize::from(slot.entry.load(Ordering::Relaxed) == EMPTY);
        fill.records += 1;
        slot.fill(pack(hash.0, record.0), hash.place(), Hint::NONE);
    }

    /// Removes one of its records. `fill` is this segment's.
    pub fn remove(self, fill: &mut Fill, record: Record, hash: KeyHash) {
        let slot = self.slot_of(record, hash).expect("a latched record is here");
        slot.entry.store(VACATED, Ordering::Release);
        fill.records -= 1;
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
