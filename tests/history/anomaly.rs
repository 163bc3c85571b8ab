//! Names the anomalies in a history, and decides whether any breaks a promise.

use std::fmt::Write;

use crate::dependencies::{Dependencies, Edge, Kind};
use crate::graph::Graph;
use crate::history::{Promise, Tx};

/// Adya's phenomena, then the faults that show without a graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// A cycle of overwrites.
    G0,
    /// A read of a write that was rolled back.
    G1a,
    /// A read of a write that its own transaction went on to replace.
    G1b,
    /// A cycle of overwrites and reads.
    G1c,
    /// A cycle with exactly one anti-dependency.
    GSingle,
    /// A cycle with anti-dependencies, all on items.
    G2Item,
    /// A cycle with an anti-dependency on a predicate.
    G2,
    /// A write over a version newer than the one that the writer read.
    LostUpdate,
    /// A write over a version newer than the writer's snapshot.
    SecondUpdaterWon,
    /// A write that did not wait for the key's last writer to end.
    UnlockedWrite,
    /// A read of something too old or too new for its level.
    WrongMoment,
    /// A read that disagrees with its own transaction's writes.
    MissedOwnWrite,
    /// A read of a value that nobody wrote to that key.
    InventedValue,
}

impl Class {
    pub const CYCLES: [Self; 5] = [Self::G0, Self::G1c, Self::GSingle, Self::G2Item, Self::G2];

    /// For a class of cycles: whether an edge can be the one that it needs, and one of the others.
    fn admits(self, kind: Kind) -> (bool, bool) {
        match self {
            Self::G0 => (kind == Kind::WriteWrite, kind == Kind::WriteWrite),
            Self::G1c => (kind == Kind::WriteRead, !kind.is_anti()),
            Self::GSingle => (kind.is_anti(), !kind.is_anti()),
            Self::G2Item => (kind == Kind::ReadWrite, kind != Kind::PredicateWrite),
            Self::G2 => (kind == Kind::PredicateWrite, true),
            _ => (false, false),
        }
    }

    /// The narrowest class of a cycle.
    fn of(cycle: &[Edge]) -> Self {
        let has = |kind| cycle.iter().any(|edge| edge.kind == kind);
        match cycle.iter().filter(|edge| edge.kind.is_anti()).count() {
            0 if has(Kind::WriteRead) => Self::G1c,
            0 => Self::G0,
            1 => Self::GSingle,
            _ if has(Kind::PredicateWrite) => Self::G2,
            _ => Self::G2Item,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Anomaly {
    pub class: Class,
    /// It breaks a promise made to one of its transactions.
    pub forbidden: bool,
    pub summary: String,
    pub txs: Vec<usize>,
}

impl Anomaly {
    fn cycle(class: Class, forbidden: bool, edges: &[Edge]) -> Self {
        let step = |edge: &Edge| format!(" -{:?}({})-> T{}", edge.kind, edge.key, edge.to);
        let summary = format!("T{}{}", edges[0].from, edges.iter().map(step).collect::<String>());
        Self { class, forbidden, summary, txs: edges.iter().map(|edge| edge.from).collect() }
    }

    /// The anomaly, with everything that its transactions did.
    pub fn explain(&self, history: &[Tx]) -> String {
        let mut out = format!("{:?}: {}\n", self.class, self.summary);
        for &tx in &self.txs {
            let Tx { label, begin, end, committed, reads, writes, .. } = &history[tx];
            writeln!(out, "T{tx} {label}: begin {begin:?}, end {end:?}, committed {committed}")
                .unwrap();
            let reads = reads.iter().map(|read| (read.at, format!("{read:?}")));
            let mut calls: Vec<_> =
                reads.chain(writes.iter().map(|w| (w.at, format!("{w:?}")))).collect();
            calls.sort();
            calls.iter().for_each(|(_, call)| writeln!(out, "    {call}").unwrap());
        }
        out
    }
}

/// The anomalies in a history: all kinds that need no graph, a cycle that breaks a promise if there
/// is one, and a cycle of each `wanted` class whether or not it does.
pub fn anomalies(history: &[Tx], wanted: &[Class]) -> Vec<Anomaly> {
    let Dependencies { edges, direct: mut found, .. } = Dependencies::of(history);
    let pick = |cycle: Vec<usize>| -> Vec<Edge> {
        cycle.iter().filter_map(|&edge| edges.get(edge).copied()).collect()
    };
    let graph = Graph::new(history.len(), edges.iter().map(|edge| (edge.from, edge.to)).collect());
    for &class in wanted {
        let admits = |edge: usize| class.admits(edges[edge].kind);
        let cycle = graph.cycle(|edge| admits(edge).0, |edge| admits(edge).1);
        found.extend(cycle.map(|cycle| Anomaly::cycle(class, false, &pick(cycle))));
    }
    let among_serializable = |edge: usize| {
        history[edges[edge].from].serializable && history[edges[edge].to].serializable
    };
    let broken =
        [graph.cycle(among_serializable, among_serializable), timeline_cycle(history, &edges)];
    let broken = broken.into_iter().flatten().map(pick);
    found.extend(broken.map(|cycle| Anomaly::cycle(Class::of(&cycle), true, &cycle)));
    found
}

/// Checks every transaction's own promise, whatever the levels of the others.
///
/// There must be one timeline of commits and views. On it, each read comes after the commit of what
/// it saw, and before the commit of what replaced that; a locked read is placed at its reader's
/// commit, and a view before it. Those constraints are edges, and a cycle means that there is no
/// such timeline. Edges past the end of `edges` lead from a view to its commit.
fn timeline_cycle(history: &[Tx], edges: &[Edge]) -> Option<Vec<usize>> {
    // The node of a commit is its transaction's number, and views follow.
    let mut views = std::collections::HashMap::new();
    let mut node = |tx: usize, promise: Promise| {
        let Promise::View(view) = promise else { return tx };
        let next = history.len() + views.len();
        *views.entry((tx, view)).or_insert(next)
    };
    let place = |edge: &Edge| match edge.kind.is_anti() {
        true => (node(edge.from, edge.promise), edge.to),
        false => (edge.from, node(edge.to, edge.promise)),
    };
    let mut ends: Vec<_> = edges.iter().map(place).collect();
    ends.extend(views.iter().map(|(&(tx, _), &view)| (view, tx)));
    let binds = |edge: usize| {
        edges.get(edge).is_none_or(|edge| match edge.promise {
            Promise::Dirty => false,
            Promise::Committed => !edge.kind.is_anti(),
            Promise::View(_) | Promise::Locked => true,
        })
    };
    Graph::new(history.len() + views.len(), ends).cycle(binds, binds)
}
