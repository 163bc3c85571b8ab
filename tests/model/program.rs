//! The random programs.

use std::ops::{Bound, Range};

use pentimento::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::common::{Locking, Mode};
use crate::index::INDEX_KEYS;

pub const TABLES: usize = 2;
/// Keys in a family. Enough that index nodes split and merge on several levels.
const FAMILY_KEYS: u16 = 6_000;

#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub family: u8,
    pub number: u16,
}

impl Key {
    pub fn bytes(self) -> Bytes {
        let number = self.number.to_be_bytes();
        match self.family {
            0 => number.to_vec(),
            // Every string over three awkward bytes, from the empty one on: many are prefixes of others.
            1 => std::iter::successors(Some(self.number), |n| n.checked_sub(1).map(|n| n / 3))
                .take_while(|&n| n > 0)
                .map(|n| [0xff, 0, b'p'][usize::from(n % 3)])
                .collect(),
            // Keys that differ only after a long prefix, and then have tails of many lengths.
            2 => [&[b'p'; 14][..], &number, &vec![0; usize::from(self.number % 24)]].concat(),
            _ => [&[b'p'; 300][..], &number].concat(),
        }
        .into()
    }

    pub fn plus(self, offset: u16) -> Self {
        Self { number: self.number + offset, ..self }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Value {
    length: usize,
    fill: u8,
}

impl Value {
    /// The bytes to store under `key`. They depend on it, so that swapped rows show.
    pub fn bytes(self, key: Key) -> Bytes {
        let pattern = [self.fill ^ key.number as u8, (key.number >> 8) as u8, self.fill];
        pattern.into_iter().cycle().take(self.length).collect()
    }
}

#[derive(Clone, Debug)]
pub enum Write {
    Put(Key, Value),
    Insert(Key, Value),
    Delete(Key),
    /// Puts so many keys, a stride apart, the highest first if the flag is set.
    Fill(Key, u16, u16, bool, Value),
    /// Deletes so many keys in a row.
    DeleteEach(Key, u16),
    /// Appends to the value, or if there is none to append, deletes it.
    Update(Key, Option<Value>),
    /// The last row, if the flag is set.
    Pop(bool),
    DeleteRange(Bound<Key>, Bound<Key>),
    Clear,
    /// Drops the table's index, renames the table and drops it, all under a savepoint, and rolls
    /// back to that.
    DropAndUndo,
    Savepoint,
    RollbackTo(Index),
    Release(Index),
}

#[derive(Clone, Copy, Debug)]
pub enum Maintenance {
    CollectGarbage,
    Checkpoint,
    Evict,
    MergeFiles,
    Compact,
    Defragment,
    WarmUp,
}

#[derive(Clone, Debug)]
pub enum Span {
    All,
    Range(Bound<Key>, Bound<Key>),
    /// The first so many bytes of a key.
    Prefix(Key, Index),
    /// The rows of a range whose value has an even length.
    Where(Bound<Key>, Bound<Key>),
}

#[derive(Clone, Debug)]
pub enum ScanStep {
    Front(usize),
    Back(usize),
    /// By the scanning transaction, or if it is a held snapshot, committed by another.
    Write(Write),
    /// The same, to the key so many rows inside one end of what is left: the back if the flag is set.
    WriteNearEnd(bool, usize, Option<Value>),
    Maintain(Maintenance),
}

#[derive(Clone, Copy, Debug)]
pub enum ScanEnd {
    Drop,
    Visit,
    VisitRev,
}

#[derive(Clone, Debug)]
pub enum Action {
    Write(Write),
    /// Reads a key in every way, in the open transaction and in each held snapshot.
    Get(Key),
    /// In the index, if there is one, from this index key on.
    LookUp(usize, Locking),
    /// In a held snapshot, if one is picked and there are any.
    Scan(Option<Index>, Span, Locking, Vec<ScanStep>, ScanEnd),
    /// Commits, or rolls back, and begins at this level.
    End(bool, Mode),
    HoldSnapshot,
    ReleaseSnapshot(Index),
    Maintain(Maintenance),
    /// Lets a mirror, a live reader and a backup catch up.
    Follow,
    RecreateTable,
    ToggleIndex,
    /// Renames the table in the open transaction, and commits or rolls back.
    RenameAndEnd(bool),
    /// Drops the table in the open transaction, and commits or rolls back.
    DropAndEnd(bool),
    /// In one scope, replaces the table by one with every other row, and commits or rolls back.
    ReplaceTable(bool),
    /// After `close`, or after dropping every handle.
    Reopen(bool),
}

/// An action, and the table that it is on.
pub type Op = (usize, Action);

fn key() -> impl Strategy<Value = Key> + Clone {
    let number = prop_oneof![3 => 0..12u16, 1 => 0..200u16, 1 => 0..FAMILY_KEYS];
    (prop_oneof![3 => 0..3u8, 1 => 0..4u8], number)
        .prop_map(|(family, number)| Key { family, number })
}

fn value(lengths: Range<usize>) -> impl Strategy<Value = Value> + Clone {
    (lengths, any::<u8>()).prop_map(|(length, fill)| Value { length, fill })
}

fn any_value() -> impl Strategy<Value = Value> + Clone {
    prop_oneof![2 => value(0..1), 10 => value(0..300), 2 => value(300..5_000), 1 => value(5_000..200_000)]
}

fn write() -> impl Strategy<Value = Write> {
    let count = prop_oneof![6 => 1..150u16, 1 => 1..FAMILY_KEYS];
    prop_oneof![
        8 => (key(), any_value()).prop_map(|(key, value)| Write::Put(key, value)),
        3 => (key(), any_value()).prop_map(|(key, value)| Write::Insert(key, value)),
        5 => key().prop_map(Write::Delete),
        3 => (key(), count.clone(), 1..4u16, any::<bool>(), value(0..40))
            .prop_map(|(key, count, stride, down, value)| Write::Fill(key, count, stride, down, value)),
        2 => (key(), count).prop_map(|(key, count)| Write::DeleteEach(key, count)),
        2 => (key(), prop::option::of(value(0..40))).prop_map(|(key, more)| Write::Update(key, more)),
        2 => any::<bool>().prop_map(Write::Pop),
        1 => (bound(), bound()).prop_map(|(start, end)| Write::DeleteRange(start, end)),
        1 => Just(Write::Clear),
        1 => Just(Write::DropAndUndo),
        3 => Just(Write::Savepoint),
        2 => any::<Index>().prop_map(Write::RollbackTo),
        1 => any::<Index>().prop_map(Write::Release),
    ]
}

fn maintenance() -> impl Strategy<Value = Maintenance> {
    use Maintenance::*;
    select(&[CollectGarbage, Checkpoint, Evict, MergeFiles, Compact, Defragment, WarmUp][..])
}

fn bound() -> impl Strategy<Value = Bound<Key>> {
    prop_oneof![
        key().prop_map(Bound::Included),
        key().prop_map(Bound::Excluded),
        Just(Bound::Unbounded)
    ]
}

fn locking() -> impl Strategy<Value = Locking> {
    use Locking::*;
    select(&[No, No, No, No, No, ForUpdate, ForShare, SkipLocked, ShareSkipLocked][..])
}

fn scan() -> impl Strategy<Value = Action> {
    let span = prop_oneof![
        2 => Just(Span::All),
        3 => (bound(), bound()).prop_map(|(start, end)| Span::Range(start, end)),
        2 => (key(), any::<Index>()).prop_map(|(key, length)| Span::Prefix(key, length)),
        1 => (bound(), bound()).prop_map(|(start, end)| Span::Where(start, end)),
    ];
    let rows = || prop_oneof![3 => 1..4usize, 1 => 1..300usize];
    let step = prop_oneof![
        3 => rows().prop_map(ScanStep::Front),
        3 => rows().prop_map(ScanStep::Back),
        2 => write().prop_map(ScanStep::Write),
        2 => (any::<bool>(), 0..3usize, prop::option::of(value(0..40)))
            .prop_map(|(back, depth, value)| ScanStep::WriteNearEnd(back, depth, value)),
        1 => maintenance().prop_map(ScanStep::Maintain),
    ];
    let end = select(&[ScanEnd::Drop, ScanEnd::Visit, ScanEnd::VisitRev][..]);
    (any::<Option<Index>>(), span, locking(), vec(step, 0..12), end).prop_map(
        |(snapshot, span, locking, steps, end)| Action::Scan(snapshot, span, locking, steps, end),
    )
}

/// A serializable mode for the database, and what to do with it.
pub fn program() -> impl Strategy<Value = (Mode, Vec<Op>)> {
    let action = prop_oneof![
        40 => write().prop_map(Action::Write),
        10 => key().prop_map(Action::Get),
        14 => scan(),
        16 => (prop::bool::weighted(0.85), select(Mode::ALL))
            .prop_map(|(commit, level)| Action::End(commit, level)),
        4 => Just(Action::HoldSnapshot),
        2 => any::<Index>().prop_map(Action::ReleaseSnapshot),
        10 => maintenance().prop_map(Action::Maintain),
        4 => (0..INDEX_KEYS, locking()).prop_map(|(first, locking)| Action::LookUp(first, locking)),
        2 => Just(Action::ToggleIndex),
        4 => Just(Action::Follow),
        1 => any::<bool>().prop_map(Action::RenameAndEnd),
        1 => Just(Action::RecreateTable),
        1 => any::<bool>().prop_map(Action::DropAndEnd),
        1 => any::<bool>().prop_map(Action::ReplaceTable),
        2 => any::<bool>().prop_map(Action::Reopen),
    ];
    let table = prop_oneof![4 => Just(0), 1 => 0..TABLES];
    (select(Mode::SERIALIZABLE), vec((table, action), 1..120))
}
