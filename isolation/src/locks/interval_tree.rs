//! A set of spans that finds those around a key in logarithmic time.
//!
//! It is a treap ordered by each span's start, in which every node knows the farthest end below it.
//! A node also sums up the [`Label`]s below it, so that a search passes over the subtrees that hold
//! only the searcher's own spans, or only other kinds.

use std::cmp::Ordering;

use pentimento_base::Span;
use pentimento_base::keys::long_prefix;
use pentimento_base::work::{self, Work};

use super::LockerId;

const NONE: u32 = u32::MAX;

/// The owner and the kind of a span, or of all those in a subtree. A kind is one of three bits.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Label(u32);

impl Label {
    const KIND_BITS: u32 = 3;
    const KINDS: u32 = (1 << Self::KIND_BITS) - 1;

    pub fn new(owner: LockerId, kinds: u8) -> Self {
        Self(owner.0 << Self::KIND_BITS | u32::from(kinds))
    }

    /// No locker has the greatest id, so that stands for several owners.
    fn and(self, other: Self) -> Self {
        let has_one_owner = self.0 ^ other.0 <= Self::KINDS;
        Self(self.0 | other.0 | if has_one_owner { 0 } else { !Self::KINDS })
    }

    /// Whether it may stand for a span of one of the kinds of `searcher`, with another owner.
    fn concerns(self, searcher: Self) -> bool {
        self.0 & searcher.0 & Self::KINDS != 0 && self.0 ^ searcher.0 > Self::KINDS
    }
}

/// A node's place in the heap order, which looks random.
fn priority(node: u32) -> u64 {
    let product = (u64::from(node) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (product ^ product >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// The part of a node that a search reads, in one cache line. The span itself is read only when
/// heads are equal or the node is a result.
#[derive(Debug, Default)]
#[repr(align(64))]
struct Links {
    lo_head: u128,
    hi_head: u128,
    /// The `hi_head` of `farthest`.
    farthest_head: u128,
    /// The node of this subtree whose span ends last.
    farthest: u32,
    left: u32,
    right: u32,
    /// The labels of the whole subtree.
    labels: Label,
}

impl Links {
    fn farthest_end(&self) -> End {
        End { node: self.farthest, head: self.farthest_head }
    }
}

/// The end of a node's span, with that key's head.
#[derive(Clone, Copy)]
struct End {
    node: u32,
    head: u128,
}

#[derive(Debug)]
struct Entry<T> {
    span: Span,
    label: Label,
    value: Option<T>,
}

#[derive(Debug)]
pub(super) struct IntervalTree<T> {
    links: Vec<Links>,
    entries: Vec<Entry<T>>,
    vacant: Vec<u32>,
    root: u32,
}

/// A key with its head: its first 16 bytes, as a number.
#[derive(Clone, Copy)]
struct Probe<'a>(u128, &'a [u8]);

impl<T> Default for IntervalTree<T> {
    fn default() -> Self {
        Self { links: Vec::new(), entries: Vec::new(), vacant: Vec::new(), root: NONE }
    }
}

impl<T> IntervalTree<T> {
    /// Adds a value, made from its index, whose span is empty. Returns the index.
    pub fn insert(&mut self, label: Label, value: impl FnOnce(u32) -> T) -> u32 {
        let node = self.vacant.pop().unwrap_or_else(|| {
            self.links.push(Links::default());
            self.entries.push(Entry { span: Span::empty(), label, value: None });
            (self.links.len() - 1) as u32
        });
        let entry = &mut self.entries[node as usize];
        (entry.label, entry.value) = (label, Some(value(node)));
        node
    }

    pub fn get(&mut self, node: u32) -> Option<(&Span, &mut T)> {
        let Entry { span, value, .. } = self.entries.get_mut(node as usize)?;
        Some((span, value.as_mut()?))
    }

    pub fn remove(&mut self, node: u32) -> Option<T> {
        if !self.span(node).is_empty() {
            self.root = self.unlink(self.root, node);
            self.entries[node as usize].span = Span::empty();
        }
        let value = self.entries[node as usize].value.take();
        self.vacant.push(node);
        if self.vacant.len() == self.links.len() && self.links.len() > 256 {
            *self = Self::default();
        }
        value
    }

    /// Changes a node's span and moves the node to its new place. An empty span is left unlinked.
    pub fn change_span(&mut self, node: u32, change: impl FnOnce(&mut Span)) {
        let mut span = self.span(node).clone();
        let was_linked = !span.is_empty();
        change(&mut span);
        let is_linked = !span.is_empty();
        // A forward scan only ever moves its span's end on, which leaves the node in its place.
        let old = self.span(node);
        let extends = was_linked
            && span.lo == old.lo
            && span.hi.as_deref().is_none_or(|hi| !old.ends_after(hi));
        if was_linked && !extends {
            self.root = self.unlink(self.root, node);
        }
        let links = &mut self.links[node as usize];
        links.lo_head = long_prefix(&span.lo);
        links.hi_head = span.hi.as_deref().map_or(u128::MAX, long_prefix);
        self.entries[node as usize].span = span;
        if extends {
            self.extend_path(node);
        } else if is_linked {
            self.root = self.link(self.root, node);
        }
    }

    /// Brings the summaries from the root down to `node` up to date, after its span's end moved on.
    fn extend_path(&mut self, node: u32) {
        let mut tree = self.root;
        loop {
            self.add_to_summaries(tree, node);
            tree = match self.order(node, tree) {
                Ordering::Less => self.children(tree).0,
                Ordering::Equal => return,
                Ordering::Greater => self.children(tree).1,
            };
        }
    }

    /// The first entry that overlaps `first..=last`, or `first..` if `last` is `None`, that is of a
    /// kind of `searcher` but not its own, and that `is_wanted`.
    pub fn find(
        &self,
        first: &[u8],
        last: Option<&[u8]>,
        searcher: Label,
        mut is_wanted: impl FnMut(&Span, &T) -> bool,
    ) -> Option<u32> {
        let last = last.map(|key| Probe(long_prefix(key), key));
        self.search(
            self.root,
            &Probe(long_prefix(first), first),
            last.as_ref(),
            searcher,
            &mut is_wanted,
        )
    }

    fn search(
        &self,
        mut node: u32,
        first: &Probe<'_>,
        last: Option<&Probe<'_>>,
        searcher: Label,
        is_wanted: &mut impl FnMut(&Span, &T) -> bool,
    ) -> Option<u32> {
        let ends_after_first = |hi_head: u128, node: u32| {
            first.0 < hi_head || (first.0 == hi_head && self.span(node).ends_after(first.1))
        };
        loop {
            let links = self.links.get(node as usize)?;
            work::count(Work::Ranges, || 1);
            if !ends_after_first(links.farthest_head, links.farthest) {
                return None;
            }
            let starts_too_late = last.is_some_and(|last| {
                last.0 < links.lo_head || (last.0 == links.lo_head && *last.1 < *self.span(node).lo)
            });
            if starts_too_late {
                node = links.left;
                continue;
            }
            if !links.labels.concerns(searcher) {
                return None;
            }
            // Most left subtrees end before the first key, and are not worth a call.
            let left = self.links.get(links.left as usize);
            if left.is_some_and(|left| first.0 <= left.farthest_head)
                && let Some(found) = self.search(links.left, first, last, searcher, is_wanted)
            {
                return Some(found);
            }
            if ends_after_first(links.hi_head, node)
                && let Entry { span, label, value: Some(value) } = &self.entries[node as usize]
                && label.concerns(searcher)
                && is_wanted(span, value)
            {
                return Some(node);
            }
            node = links.right;
        }
    }

    fn span(&self, node: u32) -> &Span {
        &self.entries[node as usize].span
    }

    fn order(&self, a: u32, b: u32) -> Ordering {
        // Heads are padded with zeros, so short keys with equal heads differ only in length.
        let by_rest = || match (&self.span(a).lo, &self.span(b).lo) {
            (a, b) if a.len().max(b.len()) <= size_of::<u128>() => a.len().cmp(&b.len()),
            (a, b) => a.cmp(b),
        };
        let head = |node: u32| self.links[node as usize].lo_head;
        head(a).cmp(&head(b)).then_with(by_rest).then(a.cmp(&b))
    }

    /// Whether one span ends after another.
    #[inline]
    fn ends_later(&self, a: End, b: End) -> bool {
        let ends_after = |key| self.span(a.node).ends_after(key);
        a.head > b.head
            || (a.head == b.head && self.span(b.node).hi.as_deref().is_some_and(ends_after))
    }

    #[inline]
    fn end_of(&self, node: u32) -> End {
        End { node, head: self.links[node as usize].hi_head }
    }

    /// Makes the summaries of `tree` take in `node`, which spares a look at its children.
    #[inline]
    fn add_to_summaries(&mut self, tree: u32, node: u32) {
        let (end, old) = (self.end_of(node), self.links[tree as usize].farthest_end());
        let End { node: farthest, head } = if self.ends_later(end, old) { end } else { old };
        let links = &mut self.links[tree as usize];
        (links.farthest, links.farthest_head) = (farthest, head);
        links.labels = links.labels.and(self.entries[node as usize].label);
    }

    fn children(&self, node: u32) -> (u32, u32) {
        let links = &self.links[node as usize];
        (links.left, links.right)
    }

    /// Sets the children of `node`, recomputes its summaries, and returns it.
    fn set_children(&mut self, node: u32, left: u32, right: u32) -> u32 {
        let (mut end, mut labels) = (self.end_of(node), self.entries[node as usize].label);
        for child in [left, right].into_iter().filter_map(|child| self.links.get(child as usize)) {
            labels = labels.and(child.labels);
            if self.ends_later(child.farthest_end(), end) {
                end = child.farthest_end();
            }
        }
        let links = &mut self.links[node as usize];
        *links =
            Links { left, right, farthest: end.node, farthest_head: end.head, labels, ..*links };
        node
    }

    /// Splits a subtree into the nodes before `pivot` and those after it.
    fn split(&mut self, tree: u32, pivot: u32) -> (u32, u32) {
        if tree == NONE {
            return (NONE, NONE);
        }
        let (left, right) = self.children(tree);
        if self.order(tree, pivot).is_lt() {
            let (before, after) = self.split(right, pivot);
            (self.set_children(tree, left, before), after)
        } else {
            let (before, after) = self.split(left, pivot);
            (before, self.set_children(tree, after, right))
        }
    }

    fn join(&mut self, before: u32, after: u32) -> u32 {
        if before == NONE || after == NONE {
            return before.min(after);
        }
        if priority(before) > priority(after) {
            let (left, right) = self.children(before);
            let right = self.join(right, after);
            self.set_children(before, left, right)
        } else {
            let (left, right) = self.children(after);
            let left = self.join(before, left);
            self.set_children(after, left, right)
        }
    }

    /// Puts `node` into a subtree, and returns that subtree's root.
    fn link(&mut self, tree: u32, node: u32) -> u32 {
        if tree == NONE || priority(node) > priority(tree) {
            let (left, right) = self.split(tree, node);
            return self.set_children(node, left, right);
        }
        self.add_to_summaries(tree, node);
        let (left, right) = self.children(tree);
        match self.order(node, tree).is_lt() {
            true => self.links[tree as usize].left = self.link(left, node),
            false => self.links[tree as usize].right = self.link(right, node),
        }
        tree
    }

    fn unlink(&mut self, tree: u32, node: u32) -> u32 {
        let (mut left, mut right) = self.children(tree);
        match self.order(node, tree) {
            Ordering::Equal => return self.join(left, right),
            Ordering::Less => left = self.unlink(left, node),
            Ordering::Greater => right = self.unlink(right, node),
        }
        self.set_children(tree, left, right)
    }
}

#[cfg(test)]
mod tests {
    use pentimento_base::KeyBuf;

    use super::*;

    #[test]
    fn finds_the_same_spans_as_a_list() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            // The keys lie within a head, across its end, or beyond it so that all heads tie.
            let key = |random: &mut fastrand::Rng| -> KeyBuf {
                let tail = (0..random.usize(0..4)).map(|_| random.u8(0..4));
                let key: Vec<u8> =
                    std::iter::repeat_n(7, [0, 14, 20][seed as usize % 3]).chain(tail).collect();
                KeyBuf::from_slice(&key)
            };
            let owner_and_kind = |value: usize| (value / 50 % 3, value % 7 % 3);
            let label = |value| {
                let (owner, kind) = owner_and_kind(value);
                Label::new(LockerId(owner as u32), 1 << kind)
            };
            let (mut tree, mut list) = (IntervalTree::default(), Vec::<(u32, usize, Span)>::new());
            for value in 0..500 {
                if !list.is_empty() && random.u8(..3) == 0 {
                    let (node, value, _) = list.remove(random.usize(..list.len()));
                    assert_eq!(tree.remove(node), Some(value));
                }
                list.push((tree.insert(label(value), |_| value), value, Span::empty()));
                let changed = random.usize(..list.len());
                let (node, _, span) = &mut list[changed];
                let lo = if random.bool() { span.lo.clone() } else { key(&mut random) };
                *span = Span { lo, hi: (random.u8(..8) > 0).then(|| key(&mut random)) };
                tree.change_span(*node, |stored| *stored = span.clone());

                let probe = key(&mut random);
                let mut found = Vec::new();
                let searcher = random.usize(..500);
                tree.find(&probe, Some(&probe), label(searcher), |_, &value| {
                    found.push(value);
                    false
                });
                found.sort_unstable();
                let (searcher, wanted_kind) = owner_and_kind(searcher);
                let holders = list.iter().filter(|(_, value, span)| {
                    let (owner, kind) = owner_and_kind(*value);
                    span.contains(&probe) && owner != searcher && kind == wanted_kind
                });
                assert_eq!(found, holders.map(|entry| entry.1).collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
