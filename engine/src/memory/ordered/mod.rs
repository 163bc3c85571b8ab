//! The ordered index: a B+ tree of records, for scans and range locks. It changes only when a key
//! appears or disappears.
//!
//! # Invariants
//!
//! 1. Readers write nothing. They descend with no checks, since inner nodes are copied and not
//!    changed, and then validate the leaf. One that was replaced sends them back to the root.
//! 2. The live leaves' spans tile the key space.
//! 3. Adding or removing a record locks only its leaf. Splits and merges also hold `reshaping`,
//!    which is taken before any leaf.

mod count;
mod following;
mod inner;
mod leaf;
mod reshape;

use std::ptr::NonNull;

use arrayvec::ArrayVec;
use pentimento_base::sync::atomic::{AtomicPtr, Ordering};
use pentimento_base::sync::{Backoff, CachePadded, Mutex};
use pentimento_base::{Direction, Span, keys};

pub(super) use self::following::Following;
use self::inner::{Inner, Node};
use self::leaf::{Leaf, LockedLeaf};
use super::{Guard, Record, record};

/// The entries of a node. Models use tiny nodes, to reach splits in a few steps.
const CAPACITY: usize = if cfg!(loom) { 4 } else { 64 };
/// A node with fewer entries is merged with a neighbour.
const SPARSE: usize = CAPACITY / 4;

/// How many records beyond those that it takes a scan may look at, to prefetch them.
pub(super) const LOOKAHEAD: usize = 48;

/// Records in the order of a scan: those of one leaf, and perhaps some that follow.
pub(crate) type Records<'g> = ArrayVec<Record<'g>, { CAPACITY + LOOKAHEAD }>;

/// The eight bytes of `key` after the first `skip`. Unequal heads order as their keys do.
#[inline]
fn head(key: &[u8], skip: usize) -> u64 {
    keys::prefix(key.get(skip..).unwrap_or_default())
}

/// # Safety
///
/// `node` is an inner node that was reached under the guard.
#[inline]
unsafe fn as_inner<'g>(node: Node, _: &'g Guard) -> &'g Inner {
    // SAFETY: the caller's promise; access rule 2.
    unsafe { node.cast().as_ref() }
}

/// # Safety
///
/// `node` is a leaf that was reached under the guard.
#[inline]
unsafe fn as_leaf<'g>(node: Node, _: &'g Guard) -> &'g Leaf {
    // SAFETY: the caller's promise; access rule 2.
    unsafe { node.cast().as_ref() }
}

/// A leaf's place among its parent's children. Only a descent makes one.
#[derive(Clone, Copy)]
struct Place<'g> {
    parent: &'g Inner,
    index: usize,
}

impl<'g> Place<'g> {
    /// The leaf that is this many steps further on, if it has the same parent.
    #[inline]
    fn sibling(self, steps: usize, direction: Direction, guard: &'g Guard) -> Option<&'g Leaf> {
        let index = match direction {
            Direction::Forward => Some(self.index + steps).filter(|&it| it < self.parent.len())?,
            Direction::Backward => self.index.checked_sub(steps)?,
        };
        // SAFETY: `descend` makes a `Place` only at height 1, where every child is a leaf.
        Some(unsafe { as_leaf(self.parent.child(index), guard) })
    }
}

/// The leaf that had some key's place, when that was looked for.
pub(super) struct Located<'g>(&'g Leaf);

/// Owns its records, and frees those still in it when dropped.
pub(super) struct OrderedIndex {
    /// Always an inner node.
    root: AtomicPtr<u8>,
    reshaping: CachePadded<Mutex<()>>,
}

impl OrderedIndex {
    pub fn new() -> Self {
        let root = Inner::build(1, &[(&[], Leaf::new(Span::default(), &[]).cast())]);
        Self { root: AtomicPtr::new(root.as_ptr()), reshaping: Mutex::new(()).into() }
    }

    #[inline]
    fn root_node(&self) -> Node {
        NonNull::new(self.root.load(Ordering::Acquire)).expect("there is always a root")
    }

    /// The chosen leaf, and its place.
    #[inline(always)]
    fn descend<'g>(
        &'g self,
        choose: impl Fn(&Inner) -> usize,
        guard: &'g Guard,
    ) -> (&'g Leaf, Place<'g>) {
        let mut node = self.root_node();
        loop {
            // SAFETY: the root is an inner node, and so is each child of one above height 1.
            let inner = unsafe { as_inner(node, guard) };
            let index = choose(inner);
            node = inner.child(index);
            match inner.height {
                1 => {
                    Leaf::prefetch(node.as_ptr().cast());
                    // SAFETY: children at height 1 are leaves.
                    return (unsafe { as_leaf(node, guard) }, Place { parent: inner, index });
                }
                // Higher nodes are few enough to stay in the cache.
                2 => Inner::prefetch(node),
                _ => {}
            }
        }
    }

    /// Finds the leaf of `key`, and starts loading it.
    #[inline]
    pub fn locate<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Located<'g> {
        Located(self.descend(|inner| inner.child_for(key, false), guard).0)
    }

    fn lock_leaf<'g>(&'g self, key: &[u8], guard: &'g Guard) -> LockedLeaf<'g> {
        let backoff = Backoff::new();
        loop {
            match self.locate(key, guard).0.try_lock() {
                Some(locked) => return locked,
                None => backoff.snooze(),
            }
        }
    }

    /// Adds a record whose key is absent.
    ///
    /// # Safety
    ///
    /// The index takes the record over: it is in no other, and is retired only after `remove`.
    /// `located` is what [`locate`](Self::locate) gave for its key.
    pub unsafe fn insert(&self, record: Record, located: Located, guard: &Guard) {
        // A leaf that can still be locked has not been replaced, and so is still the right one.
        let mut first_try = located.0.try_lock();
        loop {
            let locked = first_try.take().unwrap_or_else(|| self.lock_leaf(record.key(), guard));
            if locked.leaf.len() < CAPACITY {
                return locked.insert(record);
            }
            drop(locked);
            self.reshape(record.key(), guard);
        }
    }

    pub fn remove(&self, record: Record, guard: &Guard) {
        let locked = self.lock_leaf(record.key(), guard);
        locked.remove(record);
        let Leaf { span, .. } = locked.leaf;
        let has_neighbour = !span.lo.is_empty() || span.hi.is_some();
        let is_sparse = locked.leaf.len() < SPARSE;
        drop(locked);
        if is_sparse && has_neighbour {
            self.reshape(record.key(), guard);
        }
    }

    /// Fills `out` with up to `limit` records of one leaf from one end of `span`, which is not empty.
    #[inline(always)]
    pub fn take<'g>(
        &'g self,
        span: &Span,
        direction: Direction,
        limit: usize,
        out: &mut Records<'g>,
        guard: &'g Guard<'g>,
    ) -> Following<'g> {
        let choose = |inner: &Inner| match (direction, &span.hi) {
            (Direction::Forward, _) => inner.child_for(&span.lo, false),
            (Direction::Backward, Some(hi)) => inner.child_for(hi, true),
            (Direction::Backward, None) => inner.len() - 1,
        };
        let backoff = Backoff::new();
        let (leaf, place, mut positions) = loop {
            let (leaf, place) = self.descend(choose, guard);
            let read = leaf.read(
                #[inline(always)]
                || {
                    let positions = leaf.positions(span);
                    out.clear();
                    leaf.copy_records(&positions, direction, limit, out);
                    positions
                },
            );
            match read {
                Some(positions) => break (leaf, place, positions),
                None => backoff.snooze(),
            }
        };
        let goes_on = match direction {
            Direction::Forward => leaf.span.hi.as_deref().is_some_and(|hi| span.ends_after(hi)),
            Direction::Backward => span.lo < leaf.span.lo,
        };
        match direction {
            Direction::Forward => positions.start += out.len(),
            Direction::Backward => positions.end -= out.len(),
        }
        Following { leaf, positions, place: goes_on.then_some(place), direction, guard }
    }
}

impl Drop for OrderedIndex {
    fn drop(&mut self) {
        let mut inners = vec![self.root_node()];
        // SAFETY: nobody else can reach the tree, heights say what each node is, and each node and
        // record is in it once.
        unsafe {
            while let Some(node) = inners.pop() {
                let inner = Box::from_raw(node.cast::<Inner>().as_ptr());
                for (_, child) in inner.branches() {
                    if inner.height > 1 {
                        inners.push(child);
                        continue;
                    }
                    let leaf = child.cast::<Leaf>().as_ref();
                    let records = || (0..leaf.len()).filter_map(|index| leaf.record(index));
                    records().for_each(Record::prefetch);
                    records().for_each(Record::prefetch_newest);
                    records().for_each(|record| record::free(record.0.cast()));
                    Leaf::free(child);
                }
            }
        }
    }
}
