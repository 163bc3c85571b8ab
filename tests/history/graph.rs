//! Directed graphs and their short cycles.

use std::collections::{HashMap, VecDeque};

const NONE: usize = usize::MAX;

/// Edges are known by their place in the list that the graph was built from.
pub struct Graph {
    ends: Vec<(usize, usize)>,
    /// Each node's edges form a list, from `first_edge` through `next_edge`.
    first_edge: Vec<usize>,
    next_edge: Vec<usize>,
}

impl Graph {
    pub fn new(nodes: usize, ends: Vec<(usize, usize)>) -> Self {
        let mut first_edge = vec![NONE; nodes];
        let link = |(edge, &(from, _)): (usize, &(usize, usize))| {
            std::mem::replace(&mut first_edge[from], edge)
        };
        let next_edge = ends.iter().enumerate().map(link).collect();
        Self { ends, first_edge, next_edge }
    }

    /// A short cycle made of one `special` edge and any number of `ordinary` ones.
    ///
    /// This takes linear time when there is no cycle at all, or every special edge is ordinary too.
    pub fn cycle(
        &self,
        special: impl Fn(usize) -> bool,
        ordinary: impl Fn(usize) -> bool,
    ) -> Option<Vec<usize>> {
        const CYCLES_COMPARED: usize = 8;
        let component = self.components(|edge| special(edge) || ordinary(edge));
        let is_inner = |edge: usize| component[self.ends[edge].0] == component[self.ends[edge].1];
        let mut rank = None;
        let starts = (0..self.ends.len()).filter(|&edge| is_inner(edge) && special(edge));
        let cycles = starts.filter_map(|start| {
            let (goal, from) = self.ends[start];
            // Ordinary edges never lead to a higher rank, which cuts most searches short.
            let rank = rank.get_or_insert_with(|| self.components(&ordinary));
            let leads_on = |edge: usize| rank[self.ends[edge].1] >= rank[goal];
            let mut path = self.path(from, goal, |e| ordinary(e) && is_inner(e) && leads_on(e))?;
            path.insert(0, start);
            Some(path)
        });
        cycles.take(CYCLES_COMPARED).min_by_key(Vec::len)
    }

    /// A shortest path over usable edges.
    fn path(&self, from: usize, goal: usize, usable: impl Fn(usize) -> bool) -> Option<Vec<usize>> {
        let mut reached_by = HashMap::from([(from, NONE)]);
        let mut queue = VecDeque::from([from]);
        while !reached_by.contains_key(&goal) {
            let mut edge = self.first_edge[queue.pop_front()?];
            while edge != NONE {
                let to = self.ends[edge].1;
                if usable(edge) && *reached_by.entry(to).or_insert(edge) == edge {
                    queue.push_back(to);
                }
                edge = self.next_edge[edge];
            }
        }
        let mut path = Vec::new();
        let mut node = goal;
        while node != from {
            path.push(reached_by[&node]);
            node = self.ends[reached_by[&node]].0;
        }
        path.reverse();
        Some(path)
    }

    /// Numbers the strongly connected components, by Tarjan's algorithm with no recursion, so that
    /// no usable edge leads to a higher number.
    fn components(&self, usable: impl Fn(usize) -> bool) -> Vec<usize> {
        let nodes = self.first_edge.len();
        let (mut order, mut low) = (vec![NONE; nodes], vec![NONE; nodes]);
        let (mut component, mut cursor) = (vec![NONE; nodes], self.first_edge.clone());
        let (mut path, mut unassigned) = (Vec::new(), Vec::new());
        let (mut visited, mut found) = (0, 0);
        for root in 0..nodes {
            path.extend((order[root] == NONE).then_some(root));
            while let Some(&node) = path.last() {
                if order[node] == NONE {
                    (order[node], low[node]) = (visited, visited);
                    visited += 1;
                    unassigned.push(node);
                }
                let edge = cursor[node];
                if edge != NONE {
                    cursor[node] = self.next_edge[edge];
                    let to = self.ends[edge].1;
                    if component[to] == NONE && usable(edge) {
                        match order[to] {
                            NONE => path.push(to),
                            earlier => low[node] = low[node].min(earlier),
                        }
                    }
                    continue;
                }
                path.pop();
                if let Some(&parent) = path.last() {
                    low[parent] = low[parent].min(low[node]);
                }
                if low[node] == order[node] {
                    while component[node] == NONE {
                        component[unassigned.pop().unwrap()] = found;
                    }
                    found += 1;
                }
            }
        }
        component
    }
}
