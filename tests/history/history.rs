//! What the clients saw: the checker's only input. It names nothing from the engine.
//!
//! Times are ticks of one counter that all clients step, so they order events in real time.

use std::ops::Range;

pub type Tick = u32;
pub type Key = u8;
/// A value: the elements appended to a key since it was last deleted or replaced. Every write
/// appends an element of its own, so the last element names the write.
pub type List = Vec<u32>;

/// Every element has one of this many colours, and predicates select by the last one's.
pub const COLOURS: u32 = 3;

/// A test that a scan, an insert or a delete applies to a key's value.
#[derive(Clone, Copy, Debug)]
pub enum Test {
    Present,
    Coloured(u32),
}

impl Test {
    pub fn passes(self, value: Option<&List>) -> bool {
        match self {
            Self::Present => value.is_some(),
            Self::Coloured(colour) => {
                value.and_then(|list| list.last()).is_some_and(|last| last % COLOURS == colour)
            }
        }
    }
}

/// What a read learned of one key.
#[derive(Clone, Debug)]
pub enum Saw {
    /// The whole value: an item read.
    List(List),
    /// Only the outcome of a test, as for a row that a scan left out: a predicate read.
    Test(Test, bool),
}

impl Saw {
    pub const ABSENT: Self = Self::Test(Test::Present, false);

    /// Whether a read of `value` would have seen this.
    pub fn fits(&self, value: Option<&List>) -> bool {
        match self {
            Self::List(list) => value == Some(list),
            Self::Test(test, passed) => test.passes(value) == *passed,
        }
    }
}

/// What the reader's level promises of a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// No older than the latest commit, but perhaps uncommitted.
    Dirty,
    /// Committed.
    Committed,
    /// From the same moment as the transaction's other reads of this view.
    View(u8),
    /// Still true when the transaction commits.
    Locked,
}

#[derive(Clone, Debug)]
pub struct Read {
    pub key: Key,
    pub saw: Saw,
    pub promise: Promise,
    /// When the call was made, which orders it among its transaction's writes.
    pub at: Tick,
    /// The read must show the database as it was at some moment in here.
    pub window: Range<Tick>,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub key: Key,
    /// `None` deletes.
    pub value: Option<List>,
    /// When the call returned. The writer holds the key's lock from then until it ends, so for
    /// committed writes this is the order of versions.
    pub at: Tick,
    /// When a savepoint rollback undid it.
    pub undone_at: Option<Tick>,
}

#[derive(Clone, Debug, Default)]
pub struct Tx {
    /// For the reports.
    pub label: String,
    /// From before to after the call to `begin`.
    pub begin: Range<Tick>,
    /// From before to after the call that ended it.
    pub end: Range<Tick>,
    pub committed: bool,
    /// It keeps one snapshot, view 0, and must not write over anything newer.
    pub first_updater_wins: bool,
    /// It must be serializable with the others that are so marked.
    pub serializable: bool,
    pub reads: Vec<Read>,
    pub writes: Vec<Write>,
}

impl Tx {
    /// Its write to `key` that was in force at that time.
    pub fn write_in_force(&self, key: Key, at: Tick) -> Option<&Write> {
        let in_force = |write: &&Write| write.at < at && write.undone_at.is_none_or(|t| at < t);
        self.writes.iter().rev().filter(|write| write.key == key).find(in_force)
    }
}
