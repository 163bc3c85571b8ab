//! A value on its way to the caller. It is a copy or a counted reference, so it needs no pin.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Deref;

use arrayvec::ArrayVec;
use bytes::Bytes;

use crate::memory::{Blob, INLINE_VALUE_BYTES, Payload, Record, Table, Version};

/// A place for a read to leave its value, with no allocation.
#[derive(Debug, Default)]
pub struct Value {
    /// This is dropped by hand, so that a short value costs a test and not a call.
    shared: ManuallyDrop<Option<Shared>>,
    copy: ArrayVec<u8, INLINE_VALUE_BYTES>,
}

impl Drop for Value {
    #[inline(always)]
    fn drop(&mut self) {
        self.drop_shared();
    }
}

/// A value that is too long to copy.
#[derive(Clone, Debug)]
pub(crate) enum Shared {
    InMemory(Blob),
    FromFile(Bytes),
}

impl Shared {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::InMemory(bytes) => bytes.as_ref(),
            Self::FromFile(bytes) => bytes,
        }
    }

    pub fn to_bytes(&self) -> Bytes {
        match self {
            Self::InMemory(bytes) => Bytes::from_owner(bytes.clone()),
            Self::FromFile(bytes) => bytes.clone(),
        }
    }
}

/// The length of the last short value that a slot read from some table. A scan prefetches that much
/// of each row.
///
/// Copying a value stores to addresses that depend on its length, which arrives with a cache miss.
/// A processor that lets no load pass such a store, as on many virtual machines, then cannot start
/// on the next read. Going by the last length turns that dependency into a branch, which it predicts.
#[derive(Default)]
pub(crate) struct LastLength(Cell<usize>);

impl LastLength {
    #[inline]
    pub fn get(&self) -> usize {
        self.0.get()
    }

    #[inline]
    pub fn set(&self, length: usize) {
        self.0.set(length);
    }

    /// Returns `length`.
    #[inline(always)]
    fn predict(&self, length: usize) -> usize {
        // The compiler must not learn that the two are equal, or it could use either.
        if std::hint::black_box(self.get() ^ length) != 0 {
            std::hint::cold_path();
            self.set(length);
        }
        self.get()
    }
}

impl Value {
    /// Takes the value, and returns whether there was one.
    #[inline(always)]
    pub(crate) fn set(&mut self, payload: Option<Payload>) -> bool {
        match payload {
            Some(Payload::Inline(bytes)) => self.copy_from(bytes),
            Some(Payload::Shared(bytes)) => *self.shared = Some(Shared::InMemory(bytes.clone())),
            None => {}
        }
        payload.is_some()
    }

    /// As [`set`](Self::set) with a version of `record`, noting for eviction that it was read.
    #[inline(always)]
    pub(crate) fn set_from(&mut self, table: &Table, record: Record, version: Version) -> bool {
        note_read(table, record);
        self.set(version.value())
    }

    /// As [`set_from`](Self::set_from), expecting a value as long as the last.
    #[inline(always)]
    pub(crate) fn set_predicted(
        &mut self,
        table: &Table,
        record: Record,
        version: Version,
        last: &LastLength,
    ) -> bool {
        note_read(table, record);
        match version.value() {
            Some(Payload::Inline(bytes)) => self.copy_from(&bytes[..last.predict(bytes.len())]),
            other => return self.set(other),
        }
        true
    }

    /// As [`set`](Self::set). A short value is copied, so that keeping it does not keep its block.
    pub(crate) fn set_from_file(&mut self, value: Option<Bytes>) -> bool {
        match value {
            Some(value) if value.len() <= INLINE_VALUE_BYTES => self.copy_from(&value),
            Some(value) => *self.shared = Some(Shared::FromFile(value)),
            None => return false,
        }
        true
    }

    #[inline(always)]
    fn drop_shared(&mut self) {
        if self.shared.is_some() {
            *self.shared = None;
        }
    }

    #[inline(always)]
    fn copy_from(&mut self, bytes: &[u8]) {
        self.drop_shared();
        self.copy.clear();
        self.copy.try_extend_from_slice(bytes).expect("a longer value is shared");
    }

    pub(crate) fn shared(&self) -> Option<&Shared> {
        self.shared.as_ref()
    }

    /// The value, owned.
    #[inline]
    pub fn to_bytes(&self) -> Bytes {
        // `Bytes::copy_from_slice` gives the same, through two more calls.
        let copy = || Box::<[u8]>::from(&*self.copy).into();
        self.shared.as_ref().map_or_else(copy, Shared::to_bytes)
    }
}

#[inline(always)]
fn note_read(table: &Table, record: Record) {
    if table.is_partial() {
        record.mark_referenced();
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.shared.as_ref().map_or(&self.copy, Shared::bytes)
    }
}
