//! A value on its way to the caller. It is a copy or a counted reference, so it needs no pin.

use std::ops::Deref;

use arrayvec::ArrayVec;
use bytes::Bytes;

use crate::memory::{Blob, INLINE_VALUE_BYTES, Payload, Record, Table, Version};

/// A place for a read to leave its value, with no allocation.
#[derive(Debug, Default)]
pub struct Value {
    shared: Option<Shared>,
    copy: ArrayVec<u8, INLINE_VALUE_BYTES>,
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

impl Value {
    /// Takes the value, and returns whether there was one.
    #[inline(always)]
    pub(crate) fn set(&mut self, payload: Option<Payload>) -> bool {
        match payload {
            Some(Payload::Inline(bytes)) => self.copy_from(bytes),
            Some(Payload::Shared(bytes)) => self.shared = Some(Shared::InMemory(bytes.clone())),
            None => {}
        }
        payload.is_some()
    }

    /// As [`set`](Self::set) with a version of `record`, noting for eviction that it was read.
    #[inline(always)]
    pub(crate) fn set_from(&mut self, table: &Table, record: Record, version: Version) -> bool {
        if table.is_partial() {
            record.mark_referenced();
        }
        self.set(version.value())
    }

    /// As [`set`](Self::set). A short value is copied, so that keeping it does not keep its block.
    pub(crate) fn set_from_file(&mut self, value: Option<Bytes>) -> bool {
        match value {
            Some(value) if value.len() <= INLINE_VALUE_BYTES => self.copy_from(&value),
            Some(value) => self.shared = Some(Shared::FromFile(value)),
            None => return false,
        }
        true
    }

    #[inline(always)]
    fn copy_from(&mut self, bytes: &[u8]) {
        if self.shared.is_some() {
            self.shared = None;
        }
        self.copy.clear();
        self.copy.try_extend_from_slice(bytes).expect("a longer value is shared");
    }

    pub(crate) fn shared(&self) -> Option<&Shared> {
        self.shared.as_ref()
    }

    /// The value, owned.
    #[inline]
    pub fn to_bytes(&self) -> Bytes {
        self.shared.as_ref().map_or_else(|| Bytes::copy_from_slice(&self.copy), Shared::to_bytes)
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.shared.as_ref().map_or(&self.copy, Shared::bytes)
    }
}
