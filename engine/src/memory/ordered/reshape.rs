//! Splits and merges. They copy the nodes that change, and publish the copies with one store.

use std::ops::Range;

use pentimento_base::keys::shared_bytes;
use pentimento_base::sync::Backoff;
use pentimento_base::sync::atomic::Ordering;
use pentimento_base::{KeyBuf, Span};

use super::inner::{Branch, Inner, Node};
use super::leaf::{Leaf, LockedLeaf};
use super::{CAPACITY, OrderedIndex, SPARSE, as_inner, as_leaf};
use crate::memory::Guard;

/// The most that a merge leaves in one node, so that it does not split again at once.
const MERGED: usize = CAPACITY * 3 / 4;

/// A run of a node's children, and what takes their place.
type Change<'g> = (Range<usize>, Vec<Branch<'g>>);

/// `index` and a neighbour.
fn pair_around(index: usize) -> Range<usize> {
    let first = index.saturating_sub(1);
    first..first + 2
}

impl OrderedIndex {
    /// Splits the leaf of `key` if it is full, or merges it with a neighbour if it is sparse.
    #[cold]
    pub(super) fn reshape(&self, key: &[u8], guard: &Guard) {
        let _reshaping = self.reshaping.lock();
        let mut path = Vec::new();
        let mut node = self.root_node();
        loop {
            // SAFETY: the root is an inner node, and so is each child of one above height 1.
            let inner = unsafe { as_inner(node, guard) };
            let index = inner.child_for(key, false);
            path.push((node, inner, index));
            if inner.height == 1 {
                break;
            }
            node = inner.child(index);
        }

        let (_, parent, index) = path[path.len() - 1];
        let Some(mut change) = reshape_leaves(parent, index, key, guard) else { return };
        let old_leaves: Vec<Node> = change.0.clone().map(|index| parent.child(index)).collect();
        let mut old_inners = Vec::new();

        while let Some((node, inner, _)) = path.pop() {
            let mut branches: Vec<_> = inner.branches().collect();
            branches.splice(change.0, change.1);
            old_inners.push(node);
            let Some(&(_, parent, index)) = path.last() else {
                self.root.store(new_root(inner.height, &branches).as_ptr(), Ordering::Release);
                break;
            };
            if branches.len() > CAPACITY {
                change = (index..index + 1, new_inners(inner.height, &branches));
            } else if branches.len() < SPARSE && parent.len() > 1 {
                let pair = pair_around(index);
                let neighbour = parent.child(pair.start + pair.end - 1 - index);
                old_inners.push(neighbour);
                // SAFETY: it is at the height of `inner`.
                let theirs = unsafe { as_inner(neighbour, guard) }.branches();
                let at = if pair.start == index { branches.len() } else { 0 };
                branches.splice(at..at, theirs);
                change = (pair, new_inners(inner.height, &branches));
            } else {
                let copy = Inner::build(inner.height, &branches);
                parent.link(index).store(copy.as_ptr(), Ordering::Release);
                break;
            }
        }
        // SAFETY: the store above cut them all off, and only the holder of `reshaping` does that.
        unsafe {
            old_leaves.into_iter().for_each(|leaf| guard.retire(leaf, 0, Leaf::free));
            old_inners.into_iter().for_each(|inner| guard.retire_box(inner.cast::<Inner>()));
        }
    }
}

fn reshape_leaves<'g>(
    parent: &'g Inner,
    index: usize,
    key: &[u8],
    guard: &'g Guard,
) -> Option<Change<'g>> {
    // Nobody else replaces leaves now, so a locked one will be unlocked.
    let lock = |index| -> LockedLeaf<'g> {
        // SAFETY: `parent` is at height 1.
        let (leaf, backoff) = (unsafe { as_leaf(parent.child(index), guard) }, Backoff::new());
        loop {
            match leaf.try_lock() {
                Some(locked) => return locked,
                None => backoff.snooze(),
            }
        }
    };
    let own = lock(index);
    let (length, rank) = (own.leaf.len(), own.leaf.rank(key));
    let (replaced, old) = if length == CAPACITY {
        (index..index + 1, vec![own])
    } else if length < SPARSE && parent.len() > 1 {
        let Range { start, end } = pair_around(index);
        (start..end, if start == index { vec![own, lock(end - 1)] } else { vec![lock(start), own] })
    } else {
        return None;
    };
    let Span { lo, .. } = old[0].leaf.span.clone();
    let Span { hi, .. } = old[old.len() - 1].leaf.span.clone();
    let mut entries = Vec::with_capacity(2 * CAPACITY);
    old.into_iter().for_each(|leaf| leaf.replace(&mut entries));

    let branch = |span, entries| {
        let node = Leaf::new(span, entries).cast();
        // SAFETY: it is a leaf, and can be retired only after it has been published.
        (&*unsafe { as_leaf(node, guard) }.span.lo, node)
    };
    if entries.len() <= MERGED {
        return Some((replaced, vec![branch(Span { lo, hi }, &entries)]));
    }
    // Ascending keys never come back to the left half, so leave it nearly full.
    let appending = rank == CAPACITY;
    let (left, right) = entries.split_at(if appending { CAPACITY - 1 } else { entries.len() / 2 });
    let (last, first) = (left[left.len() - 1].record.key(), right[0].record.key());
    let middle = &first[..=shared_bytes(last, first)];
    let left = branch(Span { lo, hi: Some(KeyBuf::from_slice(middle)) }, left);
    Some((replaced, vec![left, branch(Span { lo: KeyBuf::from_slice(middle), hi }, right)]))
}

/// One node over `branches`, or two if one would be crowded.
fn new_inners<'g>(height: u32, branches: &[Branch<'g>]) -> Vec<Branch<'g>> {
    let size = if branches.len() <= MERGED { MERGED } else { branches.len().div_ceil(2) };
    branches.chunks(size).map(|part| (part[0].0, Inner::build(height, part))).collect()
}

fn new_root(height: u32, branches: &[Branch]) -> Node {
    match branches {
        [(_, only)] if height > 1 => *only,
        _ if branches.len() > CAPACITY => Inner::build(height + 1, &new_inners(height, branches)),
        _ => Inner::build(height, branches),
    }
}
