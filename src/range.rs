//! The ranges that scans and range locks take.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use pentimento_engine::Span;

/// A range of keys: any standard range, a pair of [`Bound`]s, or a reference to either, over anything
/// that is `AsRef<[u8]>`.
///
/// Keys compare byte by byte, and a range that runs backwards is empty. Unlike [`RangeBounds`], this
/// needs no type annotation for `..` or `b"a"..b"c"`. Both ends have one type, so for byte strings of
/// different lengths write `"a".."cc"` or `&b"a"[..]..&b"cc"[..]`.
///
/// The trait is sealed.
pub trait KeyRange: Sealed {}

impl<R: Sealed> KeyRange for R {}

pub trait Sealed {
    fn span(&self) -> Span;
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> Sealed for $range {
            #[inline]
            fn span(&self) -> Span {
                let bounds = (RangeBounds::<K>::start_bound(self), RangeBounds::<K>::end_bound(self));
                Span::between(bounds.0.map(K::as_ref), bounds.1.map(K::as_ref))
            }
        }
    )*};
}

key_ranges!(
    Range<K>,
    RangeFrom<K>,
    RangeInclusive<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl Sealed for RangeFull {
    #[inline]
    fn span(&self) -> Span {
        Span::default()
    }
}

impl<R: Sealed> Sealed for &R {
    #[inline]
    fn span(&self) -> Span {
        R::span(self)
    }
}
