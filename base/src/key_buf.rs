//! An owned key. Scans copy their bounds several times for each batch, so a short one is copied and
//! compared with no call.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use crate::keys;

const INLINE_BYTES: usize = 40;

/// An owned key. Short ones need no allocation.
#[derive(Clone)]
pub struct KeyBuf {
    length: usize,
    /// The key and then zeros, unless it is too long.
    inline: [u8; INLINE_BYTES],
    spilled: Option<Box<Box<[u8]>>>,
}

impl KeyBuf {
    /// The empty key.
    #[inline]
    pub const fn new() -> Self {
        Self { length: 0, inline: [0; INLINE_BYTES], spilled: None }
    }

    /// A copy of `key`.
    #[inline]
    pub fn from_slice(key: &[u8]) -> Self {
        Self::padded(key, key.len())
    }

    /// The key that comes right after `key`.
    #[inline]
    pub fn after(key: &[u8]) -> Self {
        Self::padded(key, key.len() + 1)
    }

    /// The least key beyond all that start with `prefix`, if there is one.
    pub fn after_prefix(prefix: &[u8]) -> Option<Self> {
        let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
        let mut key = Self::from_slice(&prefix[..=last]);
        match &mut key.spilled {
            Some(bytes) => bytes[last] += 1,
            None => key.inline[last] += 1,
        }
        Some(key)
    }

    #[inline(always)]
    fn padded(key: &[u8], length: usize) -> Self {
        let mut padded = Self { length, ..Self::new() };
        // Two copies of a fixed size, which may overlap, spare a call to `memcpy`.
        let mut copy_ends = |bytes: usize| {
            padded.inline[..bytes].copy_from_slice(&key[..bytes]);
            padded.inline[key.len() - bytes..key.len()].copy_from_slice(&key[key.len() - bytes..]);
        };
        match key.len() {
            0 => {}
            8..16 => copy_ends(8),
            16..=32 => copy_ends(16),
            _ => padded.copy_unusual(key),
        }
        padded
    }

    #[inline(never)]
    fn copy_unusual(&mut self, key: &[u8]) {
        if self.length <= INLINE_BYTES {
            return self.inline[..key.len()].copy_from_slice(key);
        }
        let mut bytes = vec![0; self.length];
        bytes[..key.len()].copy_from_slice(key);
        self.spilled = Some(Box::new(bytes.into()));
    }
}

impl Default for KeyBuf {
    #[inline]
    fn default() -> Self {
        Self::new()
    }
}

impl Deref for KeyBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.inline
            .get(..self.length)
            .unwrap_or_else(|| self.spilled.as_deref().map_or(&[], |it| it))
    }
}

impl Borrow<[u8]> for KeyBuf {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for KeyBuf {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for KeyBuf {}

impl PartialOrd for KeyBuf {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for KeyBuf {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        keys::compare(self, other)
    }
}

impl Hash for KeyBuf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for KeyBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_of_every_length_keep_their_bytes_and_their_order() {
        let all: Vec<u8> = (1..=2 * INLINE_BYTES as u8).collect();
        let keys = || (0..all.len()).map(|length| &all[..length]);
        for key in keys() {
            assert_eq!(*KeyBuf::from_slice(key).clone(), *key);
            assert_eq!(*KeyBuf::after(key), [key, &[0]].concat());
            let raised = key.split_last().map(|(last, rest)| [rest, &[last + 1]].concat());
            for prefix in [key, &[key, &[u8::MAX]].concat()] {
                assert_eq!(KeyBuf::after_prefix(prefix).as_deref(), raised.as_deref());
            }
            for other in keys().flat_map(|it| [KeyBuf::from_slice(it), KeyBuf::after(it)]) {
                assert_eq!(KeyBuf::after(key).cmp(&other), [key, &[0]].concat()[..].cmp(&other));
            }
        }
    }
}
