//! An inner node of the ordered index. Only its child pointers ever change.

use std::ptr::{self, NonNull};

use pentimento_base::KeyBuf;
use pentimento_base::keys::{compare, shared_bytes};
use pentimento_base::sync::atomic::{AtomicPtr, Ordering};

use super::{CAPACITY, head};
use crate::memory::os;

/// A leaf or an inner node: its parent's `height` says which.
pub(super) type Node = NonNull<u8>;

/// A child, after the least key that it may hold.
pub(super) type Branch<'a> = (&'a [u8], Node);

#[repr(C)]
pub(super) struct Inner {
    /// 1 if its children are leaves.
    pub height: u32,
    length: u32,
    /// What the lower bounds share, the first aside. Heads start after it.
    prefix: KeyBuf,
    heads: [u64; CAPACITY],
    children: [AtomicPtr<u8>; CAPACITY],
    /// The lower bounds, end to end, and where each one ends.
    bounds: Box<[u8]>,
    ends: [u32; CAPACITY],
}

impl Inner {
    pub fn build(height: u32, branches: &[Branch]) -> Node {
        let prefix = match branches {
            [_, (first, _), .., (last, _)] => &first[..shared_bytes(first, last)],
            _ => &[],
        };
        let mut bounds = Vec::with_capacity(branches.iter().map(|branch| branch.0.len()).sum());
        let (mut heads, mut ends) = ([0; CAPACITY], [0; CAPACITY]);
        for (index, (bound, _)) in branches.iter().enumerate() {
            bounds.extend_from_slice(bound);
            (heads[index], ends[index]) = (head(bound, prefix.len()), bounds.len() as u32);
        }
        let child = |index| branches.get(index).map_or(ptr::null_mut(), |b: &Branch| b.1.as_ptr());
        let inner = Box::new(Self {
            height,
            length: branches.len() as u32,
            prefix: KeyBuf::from_slice(prefix),
            heads,
            children: std::array::from_fn(|index| AtomicPtr::new(child(index))),
            bounds: bounds.into(),
            ends,
        });
        NonNull::from(Box::leak(inner)).cast()
    }

    /// Starts loading what a search needs.
    #[inline]
    pub fn prefetch(node: Node) {
        let lines = (0..std::mem::offset_of!(Self, bounds)).step_by(64);
        lines.for_each(|at| os::prefetch(node.as_ptr().wrapping_add(at)));
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.length as usize
    }

    #[inline]
    pub fn link(&self, index: usize) -> &AtomicPtr<u8> {
        &self.children[index]
    }

    #[inline]
    pub fn child(&self, index: usize) -> Node {
        NonNull::new(self.link(index).load(Ordering::Acquire)).expect("a child below `len`")
    }

    pub fn bound(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bounds[start as usize..self.ends[index] as usize]
    }

    pub fn branches(&self) -> impl Iterator<Item = Branch<'_>> {
        (0..self.len()).map(|index| (self.bound(index), self.child(index)))
    }

    /// The child that holds `key`, or with `before`, the keys just before it.
    #[inline]
    pub fn child_for(&self, key: &[u8], before: bool) -> usize {
        if !self.prefix.is_empty() && !key.starts_with(&self.prefix) {
            return if *key < *self.prefix { 0 } else { self.len() - 1 };
        }
        let wanted = head(key, self.prefix.len());
        let heads = &self.heads[1..self.len()];
        let mut low = heads.partition_point(|&head| head < wanted);
        if heads.get(low) != Some(&wanted) {
            return low;
        }
        let mut high = heads.partition_point(|&head| head <= wanted);
        // The last is tried first, because that is where ascending keys go.
        let mut middle = high - 1;
        while low < high {
            match compare(key, self.bound(middle + 1)) {
                order if order.is_lt() || (before && order.is_eq()) => high = middle,
                _ => low = middle + 1,
            }
            middle = low.midpoint(high);
        }
        low
    }
}
