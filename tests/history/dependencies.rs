//! Derives Adya's dependencies from a history, and the anomalies that need no cycle.
//!
//! An item read names its version. A predicate read names none, so it is matched with every
//! version that fits and that could have been current within its window. It then depends on the
//! earliest and precedes the successor of the latest, so that doubt can drop an edge but never
//! invent one.

use std::collections::HashMap;

use crate::anomaly::{Anomaly, Class};
use crate::history::{Key, List, Promise, Read, Saw, Tick, Tx, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The target overwrote the source's version.
    WriteWrite,
    /// The target read the source's version.
    WriteRead,
    /// The target overwrote the version that the source read.
    ReadWrite,
    /// The target changed the outcome of the source's predicate.
    PredicateWrite,
}

impl Kind {
    pub fn is_anti(self) -> bool {
        matches!(self, Self::ReadWrite | Self::PredicateWrite)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub kind: Kind,
    pub key: Key,
    /// Of the read involved, or between two writes, of the second.
    pub promise: Promise,
}

#[derive(Clone, Copy)]
struct Version<'a> {
    tx: usize,
    write: &'a Write,
}

/// One key's committed versions in order. Version 0 is the absence that every key starts with.
struct Chain<'a>(Vec<Option<Version<'a>>>);

impl<'a> Chain<'a> {
    fn value(&self, index: usize) -> Option<&'a List> {
        self.0[index]?.write.value.as_ref()
    }

    fn writer(&self, index: usize) -> Option<usize> {
        Some((*self.0.get(index)?)?.tx)
    }
}

pub struct Dependencies<'a> {
    history: &'a [Tx],
    /// Between committed transactions.
    pub edges: Vec<Edge>,
    /// The first anomaly of each class that the reader's level permits, and that it forbids.
    pub direct: Vec<Anomaly>,
}

impl<'a> Dependencies<'a> {
    pub fn of(history: &'a [Tx]) -> Self {
        let mut this = Self { history, edges: Vec::new(), direct: Vec::new() };
        let chains = chains(history);
        chains.iter().for_each(|chain| this.add_writes(chain));
        let writes = history.iter().enumerate().flat_map(|(tx, t)| {
            let element = |write: &Write| write.value.as_ref()?.last().copied();
            t.writes.iter().filter_map(move |write| Some((element(write)?, Version { tx, write })))
        });
        let by_element: HashMap<u32, Version> = writes.collect();
        for (tx, t) in history.iter().enumerate() {
            for read in &t.reads {
                let chain = &chains[usize::from(read.key)];
                match (t.write_in_force(read.key, read.at), &read.saw) {
                    (Some(own), saw) if saw.fits(own.value.as_ref()) => {}
                    (Some(_), _) => this.report_read(Class::MissedOwnWrite, tx, read),
                    (None, Saw::Test(..)) => this.add_predicate_read(tx, read, chain),
                    (None, Saw::List(list)) => {
                        let source = list.last().and_then(|last| by_element.get(last));
                        this.add_item_read(tx, read, source.copied(), chain);
                    }
                }
            }
        }
        this
    }

    fn add_writes(&mut self, chain: &Chain) {
        for pair in chain.0.windows(2) {
            let [Some(old), Some(new)] = *pair else { continue };
            let (earlier, later) = (&self.history[old.tx], &self.history[new.tx]);
            let key = new.write.key;
            let promise = if later.first_updater_wins { Promise::View(0) } else { Promise::Locked };
            self.edges.push(Edge {
                from: old.tx,
                to: new.tx,
                kind: Kind::WriteWrite,
                key,
                promise,
            });
            let describe = || format!("both wrote key {key}");
            if new.write.at < earlier.end.start {
                self.report(Class::UnlockedWrite, true, &[old.tx, new.tx], describe);
            } else if later.first_updater_wins && later.begin.end < earlier.end.start {
                self.report(Class::SecondUpdaterWon, true, &[old.tx, new.tx], describe);
            }
        }
    }

    /// The oldest and newest versions that may have been current within the read's window.
    fn candidates(&self, read: &Read, chain: &Chain) -> (usize, usize) {
        let commit =
            |version: &Option<Version>| version.map_or(0..0, |v| self.history[v.tx].end.clone());
        let newest =
            chain.0.partition_point(|v| v.is_none() || commit(v).start < read.window.end) - 1;
        let oldest = chain.0[..=newest].iter().rposition(|v| commit(v).end <= read.window.start);
        (oldest.unwrap(), newest)
    }

    fn add_item_read(&mut self, tx: usize, read: &Read, source: Option<Version>, chain: &Chain) {
        let genuine =
            |v: &Version| v.write.key == read.key && read.saw.fits(v.write.value.as_ref());
        let Some(source) = source.filter(genuine) else {
            return self.report_read(Class::InventedValue, tx, read);
        };
        if source.tx == tx {
            return self.report_read(Class::MissedOwnWrite, tx, read);
        }
        let written_at = |version: &Option<Version>| version.map_or(0, |v| v.write.at);
        let Ok(index) = chain.0.binary_search_by_key(&source.write.at, written_at) else {
            let survived = self.history[source.tx].committed && source.write.undone_at.is_none();
            self.report_read(if survived { Class::G1b } else { Class::G1a }, tx, read);
            if !self.was_pending(source, read) {
                self.report_read(Class::WrongMoment, tx, read);
            }
            return;
        };
        let (oldest, newest) = self.candidates(read, chain);
        if index < oldest || (index > newest && read.promise != Promise::Dirty) {
            self.report_read(Class::WrongMoment, tx, read);
        }
        self.add_read(tx, read, chain.writer(index), Kind::ReadWrite, chain.writer(index + 1));

        let own = self.history[tx].write_in_force(read.key, Tick::MAX);
        if let (Some(own), Some(&Some(next))) = (own, chain.0.get(index + 1))
            && self.history[tx].committed
            && next.write.at < own.at
        {
            let forbidden = read.promise == Promise::Locked || self.history[tx].first_updater_wins;
            let describe = || format!("T{tx} overwrote key {} unseen", read.key);
            self.report(Class::LostUpdate, forbidden, &[next.tx, tx], describe);
        }
    }

    fn add_predicate_read(&mut self, tx: usize, read: &Read, chain: &Chain) {
        let fits = |index: &usize| read.saw.fits(chain.value(*index));
        let (oldest, newest) = self.candidates(read, chain);
        let (Some(first), Some(last)) =
            ((oldest..=newest).find(fits), (oldest..=newest).rfind(fits))
        else {
            if read.promise != Promise::Dirty || !self.pending_write_fits(read) {
                self.report_read(Class::WrongMoment, tx, read);
            }
            return;
        };
        // A dirty read may have seen some other version, one that never committed.
        if read.promise != Promise::Dirty {
            let made_so = (0..first).rfind(|index| !fits(index)).and_then(|i| chain.writer(i + 1));
            let changed = (last..chain.0.len()).find(|index| !fits(index));
            let changed = changed.and_then(|index| chain.writer(index));
            self.add_read(tx, read, made_so, Kind::PredicateWrite, changed);
        }
    }

    /// Whether the write may have been in place, uncommitted, during the read.
    fn was_pending(&self, version: Version, read: &Read) -> bool {
        let writer = &self.history[version.tx];
        let gone_at = version.write.undone_at.unwrap_or(writer.end.end);
        writer.begin.start < read.window.end && read.window.start < gone_at
    }

    fn pending_write_fits(&self, read: &Read) -> bool {
        self.history.iter().enumerate().any(|(tx, t)| {
            let mut writes = t.writes.iter().filter(|write| write.key == read.key);
            writes.any(|write| {
                self.was_pending(Version { tx, write }, read) && read.saw.fits(write.value.as_ref())
            })
        })
    }

    fn add_read(
        &mut self,
        tx: usize,
        read: &Read,
        after: Option<usize>,
        anti: Kind,
        before: Option<usize>,
    ) {
        if !self.history[tx].committed {
            return;
        }
        let (key, promise) = (read.key, read.promise);
        let edge = |from, to, kind| Edge { from, to, kind, key, promise };
        let edges =
            [after.map(|w| edge(w, tx, Kind::WriteRead)), before.map(|w| edge(tx, w, anti))];
        self.edges.extend(edges.into_iter().flatten().filter(|edge| edge.from != edge.to));
    }

    fn report_read(&mut self, class: Class, tx: usize, read: &Read) {
        let permitted = read.promise == Promise::Dirty && matches!(class, Class::G1a | Class::G1b);
        self.report(class, !permitted, &[tx], || format!("T{tx} {read:?}"));
    }

    fn report(
        &mut self,
        class: Class,
        forbidden: bool,
        txs: &[usize],
        describe: impl Fn() -> String,
    ) {
        if !self.direct.iter().any(|seen| (seen.class, seen.forbidden) == (class, forbidden)) {
            let summary = describe();
            self.direct.push(Anomaly { class, forbidden, summary, txs: txs.to_vec() });
        }
    }
}

fn chains(history: &[Tx]) -> Vec<Chain<'_>> {
    let mut chains: Vec<_> = (0..=Key::MAX).map(|_| Chain(vec![None])).collect();
    for (tx, t) in history.iter().enumerate().filter(|(_, t)| t.committed) {
        let is_final =
            |w: &&Write| t.write_in_force(w.key, Tick::MAX).is_some_and(|f| f.at == w.at);
        for write in t.writes.iter().filter(is_final) {
            chains[usize::from(write.key)].0.push(Some(Version { tx, write }));
        }
    }
    for Chain(versions) in &mut chains {
        versions.sort_by_key(|version| version.map(|v| v.write.at));
        // Creating a key and deleting it again changes nothing, and need leave no version.
        let is_absent = |version: &Option<Version>| version.is_none_or(|v| v.write.value.is_none());
        versions.dedup_by(|later, earlier| is_absent(later) && is_absent(earlier));
    }
    chains
}
