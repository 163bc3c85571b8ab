//! The keys and values of the key-value workloads, each computed from its row's index.
//!
//! ```text
//! key    [common prefix] [hash of the index, or zero: 8 bytes] [index: 8 bytes]
//! value  [index: 4 bytes] [counter: 4 bytes] [incompressible filler, from those two]
//! ```

use derive_more::Display;
use serde::{Deserialize, Serialize};

/// Greater than every key.
pub const AFTER_ALL_KEYS: &[u8] = &[0xff; 17];

const COMMON_PREFIX: &[u8; 48] = b"tenant/000042/region/europe-west/orders/current/";
const SUFFIX_BYTES: usize = 16;
const MAX_KEY_BYTES: usize = COMMON_PREFIX.len() + SUFFIX_BYTES;
const MAX_VALUE_BYTES: usize = 4096;

/// How keys look. Rows are loaded in the order of their indexes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyShape {
    /// 16 bytes, in no order.
    Random,
    /// 16 bytes, in the order of the indexes.
    Ascending,
    /// 64 bytes, of which the first 48 are the same in all.
    LongPrefix,
    /// 24 bytes, in no order.
    Wide,
}

/// A table's contents.
#[derive(Clone, Copy, Debug, Display, Serialize, Deserialize)]
#[display("{keys} {shape:?} keys, {value_bytes}-byte values")]
pub struct Rows {
    pub keys: u64,
    pub shape: KeyShape,
    /// From 8 to 4,096.
    pub value_bytes: usize,
}

impl Rows {
    /// Random 16-byte keys with 100-byte values.
    pub fn standard(keys: u64) -> Self {
        Self { keys, shape: KeyShape::Random, value_bytes: 100 }
    }

    /// The size of all keys and values.
    pub fn live_bytes(&self) -> u64 {
        self.keys * (self.key(0).as_ref().len() + self.value_bytes) as u64
    }

    /// The key of a row.
    #[inline]
    pub fn key(&self, index: u64) -> Key {
        let hash = if self.shape == KeyShape::Ascending { 0 } else { mix(index) };
        let mut bytes = [0; MAX_KEY_BYTES];
        let (prefix, suffix) = bytes.split_at_mut(COMMON_PREFIX.len());
        prefix.copy_from_slice(COMMON_PREFIX);
        suffix.copy_from_slice(&(u128::from(hash) << 64 | u128::from(index)).to_be_bytes());
        if self.shape == KeyShape::Wide {
            prefix[COMMON_PREFIX.len() - 8..].copy_from_slice(&mix(hash).to_be_bytes());
        }
        let start = match self.shape {
            KeyShape::Random | KeyShape::Ascending => COMMON_PREFIX.len(),
            KeyShape::LongPrefix => 0,
            KeyShape::Wide => COMMON_PREFIX.len() - 8,
        };
        Key { bytes, start }
    }

    /// A buffer for this table's values.
    pub fn values(&self) -> Values {
        Values { words: [[0; 8]; MAX_VALUE_BYTES / 8], value_bytes: self.value_bytes }
    }

    /// The counter in `value`, or `None` if that is not a value of the row `index`.
    #[inline]
    pub fn counter(&self, index: u64, value: &[u8]) -> Option<u32> {
        let head = u64::from_le_bytes(*value.first_chunk()?);
        (value.len() == self.value_bytes && head as u32 == index as u32)
            .then_some((head >> 32) as u32)
    }
}

/// A row's key.
#[derive(Clone, Copy)]
pub struct Key {
    bytes: [u8; MAX_KEY_BYTES],
    start: usize,
}

impl AsRef<[u8]> for Key {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// The index of the row that has this key.
#[inline]
pub fn index_of(key: &[u8]) -> Option<u64> {
    key.last_chunk().map(|index| u64::from_be_bytes(*index))
}

/// Builds values without allocating. It is aligned, so that the cost of copying a value does not
/// depend on where the compiler put it.
#[repr(C, align(64))]
pub struct Values {
    words: [[u8; 8]; MAX_VALUE_BYTES / 8],
    value_bytes: usize,
}

impl Values {
    /// The value of the row `index` when it holds `counter`.
    #[inline]
    pub fn build(&mut self, index: u64, counter: u32) -> &[u8] {
        let mut word = u64::from(counter) << 32 | u64::from(index as u32);
        let step = mix(word);
        for bytes in &mut self.words[..self.value_bytes.div_ceil(8)] {
            *bytes = word.to_le_bytes();
            word = word.wrapping_add(step);
        }
        &self.words.as_flattened()[..self.value_bytes]
    }
}

/// Spreads consecutive numbers over all 64 bits.
#[inline]
fn mix(number: u64) -> u64 {
    let product = number.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ product >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}
