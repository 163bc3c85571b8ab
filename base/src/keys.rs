//! Fast ways to compare keys.

use std::cmp::Ordering;

/// As `a.cmp(b)`. Keys mostly differ within their first two words, which spares a call to `memcmp`.
#[inline(always)]
pub fn compare(a: &[u8], b: &[u8]) -> Ordering {
    let words = |at: usize| Some((a.get(at..)?.first_chunk()?, b.get(at..)?.first_chunk()?));
    for at in [0, 8] {
        if a.len().min(b.len()) == at {
            return a.len().cmp(&b.len());
        }
        let Some((of_a, of_b)) = words(at) else { break };
        if of_a != of_b {
            return u64::from_be_bytes(*of_a).cmp(&u64::from_be_bytes(*of_b));
        }
    }
    if a.len().min(b.len()) == 16 { a.len().cmp(&b.len()) } else { a.cmp(b) }
}

/// As `a < b`, through [`compare`].
#[inline]
pub fn less(a: &[u8], b: &[u8]) -> bool {
    compare(a, b).is_lt()
}

/// The first eight bytes, padded with zeros: keys with different prefixes are in their order.
#[inline]
pub fn prefix(key: &[u8]) -> u64 {
    u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(|| {
        let shifted = key.iter().zip(1..).map(|(&byte, place)| u64::from(byte) << (64 - 8 * place));
        shifted.sum::<u64>().to_be_bytes()
    }))
}

/// As [`prefix`], with sixteen bytes.
#[inline]
pub fn long_prefix(key: &[u8]) -> u128 {
    let padded = || {
        let second = prefix(key.get(8..).unwrap_or_default());
        u128::from(prefix(key)) << 64 | u128::from(second)
    };
    key.first_chunk().copied().map_or_else(padded, u128::from_be_bytes)
}

/// As `a == b`, through [`compare`].
#[inline]
pub fn equal(a: &[u8], b: &[u8]) -> bool {
    compare(a, b).is_eq()
}

/// The length of what both begin with.
#[inline]
pub fn shared_bytes(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let start = 8 * words.take_while(|(a, b)| a == b).count();
    start + a[start..].iter().zip(&b[start..]).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_short_cut_agrees_with_the_order_of_bytes() {
        let mut keys = Vec::new();
        for length in 0..20 {
            keys.push(vec![0; length]);
            keys.extend((0..length).map(|at| (0..length).map(|it| u8::from(it == at)).collect()));
        }
        for (a, b) in keys.iter().flat_map(|a| keys.iter().map(move |b| (a, b))) {
            assert_eq!((compare(a, b), equal(a, b)), (a.cmp(b), a == b), "{a:?} {b:?}");
            for by_prefix in [prefix(a).cmp(&prefix(b)), long_prefix(a).cmp(&long_prefix(b))] {
                assert_eq!(by_prefix.then(a.cmp(b)), a.cmp(b), "{a:?} {b:?}");
            }
        }
    }
}
