//! A Bloom filter that keeps all of a key's bits in one cache line: one bit in each of the line's
//! eight words. About one absent key in a hundred gets through.

use twox_hash::XxHash3_64;

pub const LINE_BYTES: usize = 64;
const BITS_PER_KEY: usize = 11;

/// The hash of a key. A read computes it once, and probes the filter of each file with it.
#[derive(Clone, Copy)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(XxHash3_64::oneshot(key))
    }

    #[inline]
    fn line(self, lines: usize) -> usize {
        (((self.0 >> 48) * lines as u64) >> 16) as usize
    }

    /// The bit that the key marks in each little-endian word of its line.
    #[inline]
    fn marks(self) -> [u64; 8] {
        std::array::from_fn(|word| 1 << (self.0 >> (6 * word) & 63))
    }
}

pub fn size_bytes(keys: usize) -> usize {
    (keys * BITS_PER_KEY).div_ceil(8 * LINE_BYTES) * LINE_BYTES
}

/// Replaces `filter` by that of `keys`.
pub fn build(keys: &[KeyHash], filter: &mut Vec<u8>) {
    filter.clear();
    filter.resize(size_bytes(keys.len()), 0);
    let (lines, _) = filter.as_chunks_mut::<LINE_BYTES>();
    for key in keys {
        let line = &mut lines[key.line(lines.len())];
        for (word, mark) in line.as_chunks_mut().0.iter_mut().zip(key.marks()) {
            *word = (u64::from_le_bytes(*word) | mark).to_le_bytes();
        }
    }
}

/// Whether the filter may have been built with this key. An empty filter lets every key through.
#[inline]
pub fn may_hold(filter: &[u8], key: KeyHash) -> bool {
    let (lines, _) = filter.as_chunks::<LINE_BYTES>();
    let unmarked = |line: &[u8; LINE_BYTES]| {
        let words = line.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        words.zip(key.marks()).fold(0, |unmarked, (word, mark)| unmarked | mark & !word)
    };
    lines.get(key.line(lines.len())).is_none_or(|line| unmarked(line) == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_present_key_and_few_absent_ones_get_through() {
        let hash = |number: u32| KeyHash::of(&number.to_be_bytes());
        let mut filter = Vec::new();
        build(&(0..2000).map(hash).collect::<Vec<_>>(), &mut filter);
        assert!((0..2000).all(|number| may_hold(&filter, hash(number))));
        let passed = (2000..102_000).filter(|&number| may_hold(&filter, hash(number))).count();
        assert!(passed < 1000, "{passed} of 100,000");
    }
}
