//! The ranges that scans and range locks take.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use pentimento_base::Span;

use crate::typed::{AsKey, Raw};

/// A range of keys: any standard range, a pair of [`Bound`]s, or a reference to either, over
/// anything that can be passed as a key. For raw keys that is anything `AsRef<[u8]>`.
///
/// A range that runs backwards is empty. Unlike [`RangeBounds`], this needs no type annotation for
/// `..` or `b"a"..b"c"`. Both ends have one type, so for byte strings of different lengths write
/// `"a".."cc"` or `&b"a"[..]..&b"cc"[..]`.
///
/// The trait is sealed, and has no public methods.
#[doc = example!(fruit)]
/// use std::ops::Bound::{Excluded, Unbounded};
///
/// assert_eq!(fruit.range("a"..="lime").try_count()?, 2);
/// assert_eq!(fruit.range((Excluded("apple"), Unbounded)).try_count()?, 1);
#[doc = example!(end)]
pub trait KeyRange<K = Raw>: Sealed<K> {}

impl<K, R: Sealed<K>> KeyRange<K> for R {}

/// Makes a span from a range's encoded bounds.
pub trait Between: FnOnce(Bound<&[u8]>, Bound<&[u8]>) -> Span {}
impl<F: FnOnce(Bound<&[u8]>, Bound<&[u8]>) -> Span> Between for F {}

pub trait Sealed<K> {
    #[doc(hidden)]
    fn span_by(&self, between: impl Between) -> Span;

    #[doc(hidden)]
    #[inline]
    fn span(&self) -> Span {
        self.span_by(Span::between)
    }
}

#[inline]
fn span_of<K, T: AsKey<K>>(range: &impl RangeBounds<T>, between: impl Between) -> Span {
    let [start, end] = [range.start_bound(), range.end_bound()].map(|bound| bound.map(T::encode));
    between(start.as_ref().map(AsRef::as_ref), end.as_ref().map(AsRef::as_ref))
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K, T: AsKey<K>> Sealed<K> for $range {
            #[inline]
            fn span_by(&self, between: impl Between) -> Span {
 span_of::<K, T>(self, between)
            }
        }
    )*};
}

key_ranges!(Range<T>, RangeFrom<T>, RangeInclusive<T>, RangeTo<T>, RangeToInclusive<T>);
key_ranges!((Bound<T>, Bound<T>));

impl<K> Sealed<K> for RangeFull {
    #[inline]
    fn span_by(&self, _: impl Between) -> Span {
        Span::default()
    }
}

impl<K, R: Sealed<K>> Sealed<K> for &R {
    #[inline]
    fn span_by(&self, between: impl Between) -> Span {
        R::span_by(self, between)
    }
}
