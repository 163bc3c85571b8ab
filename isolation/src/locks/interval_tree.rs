//! A set of spans that finds those around a key in logarithmic time.
//!
//! It is a treap ordered by each span's start, in which every node knows the farthest end below it.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use pentimento_base::Span;

const NONE: u32 = u32::MAX;

/// The first 16 bytes of a key, as a number. Keys with unequal heads sort as their heads do.
fn head(key: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    let length = key.len().min(16);
    bytes[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(bytes)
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
    priority: u32,
}

#[derive(Debug)]
pub(super) struct IntervalTree<T> {
    links: Vec<Links>,
    entries: Vec<(Span, Option<T>)>,
    vacant: Vec<u32>,
    root: u32,
}

/// A key with its head.
#[derive(Clone, Copy)]
struct Probe<'a>(u128, &'a [u8]);

impl<T> Default for IntervalTree<T> {
    fn default() -> Self {
        Self { links: Vec::new(), entries: Vec::new(), vacant: Vec::new(), root: NONE }
    }
}

impl<T> IntervalTree<T> {
    /// Adds a value, made from its index, whose span is empty. Returns the index.
    pub fn insert(&mut self, value: impl FnOnce(u32) -> T) -> u32 {
        let node = self.vacant.pop().unwrap_or_else(|| {
            let hash = foldhash::quality::FixedState::default().hash_one(self.links.len());
            self.links.push(Links { priority: hash as u32, ..Links::default() });
            self.entries.push((Span::empty(), None));
            (self.links.len() - 1) as u32
        });
        self.entries[node as usize].1 = Some(value(node));
        node
    }

    pub fn remove(&mut self, node: u32) -> Option<T> {
        self.change_span(node, |span| *span = Span::empty());
        let value = self.entries[node as usize].1.take();
        self.vacant.push(node);
        if self.vacant.len() == self.links.len() && self.links.len() > 256 {
            *self = Self::default();
        }
        value
    }

    /// Changes a node's span and moves the node to its new place. An empty span is left unlinked.
    pub fn change_span(&mut self, node: u32, change: impl FnOnce(&mut Span)) {
        if !self.span(node).is_empty() {
            self.root = self.unlink(self.root, node);
        }
        let (span, _) = &mut self.entries[node as usize];
        change(span);
        if !span.is_empty() {
            let links = &mut self.links[node as usize];
            links.lo_head = head(&span.lo);
            links.hi_head = span.hi.as_deref().map_or(u128::MAX, head);
            let (left, right) = self.split(self.root, node);
            self.set_children(node, NONE, NONE);
            let left = self.join(left, node);
            self.root = self.join(left, right);
        }
    }

    /// Visits, in order, the entries that overlap `first..=last`, or `first..` if `last` is `None`.
    pub fn visit(&self, first: &[u8], last: Option<&[u8]>, mut visit: impl FnMut(&Span, &T)) {
        let last = last.map(|key| Probe(head(key), key));
        self.search(self.root, Probe(head(first), first), last, &mut visit);
    }

    fn search(
        &self,
        mut node: u32,
        first: Probe<'_>,
        last: Option<Probe<'_>>,
        visit: &mut impl FnMut(&Span, &T),
    ) {
        let ends_after_first = |hi_head: u128, node: u32| {
            first.0 < hi_head || (first.0 == hi_head && self.span(node).ends_after(first.1))
        };
        while let Some(links) = self.links.get(node as usize) {
            if !ends_after_first(links.farthest_head, links.farthest) {
                return;
            }
            let starts_too_late = last.is_some_and(|last| {
                last.0 < links.lo_head || (last.0 == links.lo_head && *last.1 < *self.span(node).lo)
            });
            if starts_too_late {
                node = links.left;
                continue;
            }
            self.search(links.left, first, last, visit);
            if ends_after_first(links.hi_head, node)
                && let (span, Some(value)) = &self.entries[node as usize]
            {
                visit(span, value);
            }
            node = links.right;
        }
    }

    fn span(&self, node: u32) -> &Span {
        &self.entries[node as usize].0
    }

    fn order(&self, a: u32, b: u32) -> Ordering {
        (&*self.span(a).lo, a).cmp(&(&*self.span(b).lo, b))
    }

    fn children(&self, node: u32) -> (u32, u32) {
        let links = &self.links[node as usize];
        (links.left, links.right)
    }

    /// Sets the children of `node`, recomputes its `farthest`, and returns it.
    fn set_children(&mut self, node: u32, left: u32, right: u32) -> u32 {
        let mut farthest = node;
        for child in [left, right].into_iter().filter(|&child| child != NONE) {
            let candidate = self.links[child as usize].farthest;
            let end = self.span(farthest).hi.as_deref();
            if end.is_some_and(|end| self.span(candidate).ends_after(end)) {
                farthest = candidate;
            }
        }
        let farthest_head = self.links[farthest as usize].hi_head;
        let links = &mut self.links[node as usize];
        *links = Links { left, right, farthest, farthest_head, ..*links };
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
        if self.links[before as usize].priority > self.links[after as usize].priority {
            let (left, right) = self.children(before);
            let right = self.join(right, after);
            self.set_children(before, left, right)
        } else {
            let (left, right) = self.children(after);
            let left = self.join(before, left);
            self.set_children(after, left, right)
        }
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
            // Odd seeds share a prefix longer than a head, so every comparison ties.
            let key = |random: &mut fastrand::Rng| -> KeyBuf {
                let tail = (0..random.usize(0..4)).map(|_| random.u8(0..4));
                std::iter::repeat_n(7, seed as usize % 2 * 20).chain(tail).collect()
            };
            let (mut tree, mut list) = (IntervalTree::default(), Vec::<(u32, usize, Span)>::new());
            for value in 0..500 {
                if !list.is_empty() && random.u8(..3) == 0 {
                    let (node, value, _) = list.remove(random.usize(..list.len()));
                    assert_eq!(tree.remove(node), Some(value));
                }
                list.push((tree.insert(|_| value), value, Span::empty()));
                let changed = random.usize(..list.len());
                let (node, _, span) = &mut list[changed];
                *span = Span { lo: key(&mut random), hi: random.bool().then(|| key(&mut random)) };
                tree.change_span(*node, |stored| *stored = span.clone());

                let probe = key(&mut random);
                let mut found = Vec::new();
                tree.visit(&probe, Some(&probe), |_, &value| found.push(value));
                found.sort_unstable();
                let holders = list.iter().filter(|entry| entry.2.contains(&probe));
                assert_eq!(found, holders.map(|entry| entry.1).collect::<Vec<_>>(), "seed {seed}");
            }
        }
    }
}
