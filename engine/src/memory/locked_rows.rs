//! The rows that one transaction has locked and written.
//!
//! The lock manager, and the list of a transaction's writes, point at records between calls, when
//! nothing is pinned. This module owns all such pointers. The lock manager stores them, but no
//! method of its returns one, so none gets out.
//!
//! # Invariants
//!
//! 1. The lock manager uses a pointer only while its row is held or waited for, or during a call
//!    that has an epoch pin. Such a record is not freed while its table lives, because only a row
//!    that nobody holds or waits for can be removed (access rule 4, in `mod.rs`).
//! 2. `tables` keeps alive the table of every row that is held or waited for.
//! 3. `current` is held in its `mode`, and each of `writes` exclusively, by locks on the list: a
//!    carried lock is adopted before its row becomes current.
//! 4. A table's rows are locked through one lock manager only, so a locker's id names one holder.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use foldhash::HashMap;
use pentimento_base::DatabaseId;
use pentimento_isolation::LockMode;
use pentimento_isolation::locks::{
    Attempt, HeldLocks, LockManager, LockMark, LockWord, Locker, LockerId, RangeId, RangeKind,
    Refusal, Request, Row, Writer,
};

use super::epoch::Collector;
use super::{Chain, EpochMutex, Guard, Record, Table, TableKey, Version, record};
use crate::bit_set::BitSet;

/// The most tables and writes that the lists keep room for, from one transaction to the next. More
/// tables than that are found through a map.
const KEPT_TABLES: usize = 16;
const KEPT_WRITES: usize = 4096;

/// A record that the lock manager keeps. Only this module can make one or obtain one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RecordPointer(NonNull<record::Header>);

// SAFETY: a record's fields are atomic or never change.
unsafe impl Send for RecordPointer {}

impl Row for RecordPointer {
    #[inline]
    fn word(&self) -> &LockWord {
        // SAFETY: invariant 1.
        unsafe { Record::from_raw(self.0) }.word()
    }

    #[inline]
    fn key(&self) -> &[u8] {
        // SAFETY: invariant 1.
        unsafe { Record::from_raw(self.0) }.key()
    }

    fn is_present(&self) -> bool {
        // SAFETY: invariant 1, and nobody else can prune a row that the caller holds exclusively.
        unsafe { Record::from_raw(self.0) }.newest().is_some_and(|newest| !newest.is_tombstone())
    }
}

/// A database's lock manager, with its collector. They are only made together (invariant 4).
pub(crate) struct LockTable {
    manager: LockManager<RecordPointer>,
    collector: Arc<Collector>,
}

impl LockTable {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { manager: LockManager::default(), collector: Arc::new(Collector::new()) })
    }

    /// The id that the database's tables must carry.
    pub fn database(&self) -> DatabaseId {
        self.collector.database
    }

    /// The ids of the lockers whose mutexes are not parked.
    #[inline]
    pub fn awake(&self) -> AwakeLockers<'_> {
        AwakeLockers(&self.collector.awake)
    }

    /// Adds a locker, and a mutex for the state that `state` builds around its locks.
    pub fn add_locker<T>(
        self: &Arc<Self>,
        state: impl FnOnce(LockedRows) -> T,
    ) -> (Arc<Locker>, EpochMutex<T>) {
        let held = self.manager.add_locker();
        let locker = Arc::clone(held.locker());
        let rows = LockedRows {
            database: self.database(),
            lock_table: Arc::clone(self),
            held,
            tables: Vec::new(),
            later_tables: HashMap::default(),
            current: None,
            writes: Vec::new(),
            growing_tables: 0,
            locked_tables: 0,
            last_entered: TableIndex::NONE,
        };
        (locker, EpochMutex::new(&self.collector, state(rows)))
    }
}

/// A view of the collector's set, which nothing outside this folder may change.
pub(crate) struct AwakeLockers<'a>(&'a BitSet);

impl<'a> AwakeLockers<'a> {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = LockerId> + use<'a> {
        self.0.iter().map(|index| LockerId(index as u32))
    }

    /// Roughly how many cache lines it takes to visit them all.
    #[inline]
    pub fn cost(&self) -> usize {
        self.0.cost()
    }
}

impl Deref for LockTable {
    type Target = LockManager<RecordPointer>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.manager
    }
}

/// Names a table that a transaction keeps alive, until that transaction ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TableIndex(usize);

impl TableIndex {
    const NONE: Self = Self(usize::MAX);
}

#[derive(Clone, Copy)]
struct HeldRow {
    record: RecordPointer,
    table: TableIndex,
    mode: LockMode,
}

/// An entry of the undo log. Undoing it pops the row's chain, unless its version has gone already.
#[derive(Clone, Copy)]
struct Write {
    record: RecordPointer,
    table: TableIndex,
    /// Releasing to an earlier mark than this could unlock the row.
    lock_mark: LockMark,
}

/// Starts loading the rows that a pass over a long undo log will come to after `position`. Each
/// step from a record to its versions needs the one before, so each is taken at its own distance.
#[inline(always)]
fn prefetch_after(writes: &[Write], position: usize) {
    const STEP: usize = 8;
    if let Some(ahead) = writes.get(position..=position + 3 * STEP) {
        // SAFETY: invariants 2 and 3, as every entry from `position` on is still in the log.
        let record = |steps: usize| unsafe { Record::from_raw(ahead[steps * STEP].record.0) };
        record(3).prefetch();
        record(2).prefetch_newest_with(128);
        record(1).newest().into_iter().for_each(Version::prefetch_older);
    }
}

pub(crate) struct LockedRows {
    database: DatabaseId,
    lock_table: Arc<LockTable>,
    held: HeldLocks<RecordPointer>,
    /// The next transaction inherits this list, and so seldom touches a shared reference count.
    /// [`shrink`](Self::shrink) bounds it. A dropped table that stays here has lost its records.
    tables: Vec<Arc<Table>>,
    /// The places of the tables beyond the first few, by address.
    later_tables: HashMap<usize, TableIndex>,
    /// The row that was locked last, until any lock is released.
    current: Option<HeldRow>,
    /// The undo log, oldest first.
    writes: Vec<Write>,
    /// A bit for each table, by id modulo 64, in which the last key locked had no record. The next
    /// key is then likely to be new too.
    growing_tables: u64,
    /// What the locker shows as its tables.
    locked_tables: u64,
    /// One of those tables, or no table at all.
    last_entered: TableIndex,
}

impl Drop for LockedRows {
    fn drop(&mut self) {
        // The lock manager still points at the row of a queued request, so its table must live on.
        if self.held.has_queued_request() {
            std::mem::forget(std::mem::take(&mut self.tables));
        }
    }
}

impl LockedRows {
    /// The locks, to count or inspect.
    #[inline]
    pub fn held(&self) -> &HeldLocks<RecordPointer> {
        &self.held
    }

    /// Keeps `table` alive at least until the transaction ends.
    #[inline(always)]
    pub fn keep_table(&mut self, table: &Arc<Table>) -> TableIndex {
        let first = &self.tables[..self.tables.len().min(KEPT_TABLES)];
        let known = first.iter().rposition(|known| Arc::ptr_eq(known, table));
        known.map_or_else(|| self.keep_another_table(table), TableIndex)
    }

    /// As [`keep_table`](Self::keep_table), before a row of it is locked.
    #[inline(always)]
    fn enter_table(&mut self, table: &Arc<Table>) -> TableIndex {
        if self.tables.get(self.last_entered.0).is_some_and(|last| Arc::ptr_eq(last, table)) {
            return self.last_entered;
        }
        self.locked_tables |= table.id.bit();
        self.held.locker().set_tables(self.locked_tables);
        self.last_entered = self.keep_table(table);
        self.last_entered
    }

    #[inline(never)]
    fn keep_another_table(&mut self, table: &Arc<Table>) -> TableIndex {
        assert!(table.rows.database() == self.database, "the table is of another database");
        let next = TableIndex(self.tables.len());
        let index = match next.0 {
            ..KEPT_TABLES => next,
            _ => *self.later_tables.entry(Arc::as_ptr(table).addr()).or_insert(next),
        };
        self.tables.extend((index.0 == next.0).then(|| Arc::clone(table)));
        index
    }

    #[inline]
    pub fn table(&self, index: TableIndex) -> &Arc<Table> {
        &self.tables[index.0]
    }

    /// Gives back the memory of long lists, once the transaction has released its locks.
    #[inline]
    pub fn shrink(&mut self) {
        if self.writes.capacity() > KEPT_WRITES {
            self.writes.shrink_to(KEPT_WRITES);
        }
        if self.locked_tables != 0 && self.held.is_empty() {
            (self.locked_tables, self.last_entered) = (0, TableIndex::NONE);
            self.held.locker().set_tables(0);
        }
        if self.tables.len() > KEPT_TABLES && self.held.is_empty() {
            self.forget_tables();
        }
    }

    #[cold]
    fn forget_tables(&mut self) {
        assert!(!self.held.is_interrupted(), "an interrupted call may hold rows");
        (self.tables, self.later_tables) = Default::default();
    }

    /// As [`shrink`](Self::shrink), keeping no room at all.
    pub fn shrink_to_fit(&mut self) {
        self.writes.shrink_to_fit();
        self.held.shrink_to_fit();
    }

    /// Locks a row that has a record, if nobody else may write it and no range lock is in the way. It
    /// leaves a read that may want an update lock to the caller. `Blocked` only means "try harder".
    #[inline(always)]
    pub fn try_lock_existing(&mut self, row: &TableKey, mode: LockMode, guard: &Guard) -> Attempt {
        let record = row.table.rows.find_inline(row.key, guard);
        match record.filter(|it| mode == LockMode::Exclusive || !it.wants_update_lock()) {
            Some(record) if self.try_lock_record(row.table, record, mode) => Attempt::Granted,
            Some(record) if mode == LockMode::Shared => self.try_share(row.table, record),
            _ => Attempt::Blocked,
        }
    }

    /// Shares a row that is held already, as popular ones often are.
    #[inline(never)]
    fn try_share(&mut self, table: &Arc<Table>, record: Record) -> Attempt {
        let may_share = [Writer::Nobody, Writer::Holder(self.held.id())].contains(&record.writer());
        if !may_share || self.held.is_interrupted() {
            return Attempt::Blocked;
        }
        let (record, mode) = (RecordPointer(record.0), LockMode::Shared);
        let wanted = HeldRow { record, table: self.enter_table(table), mode };
        self.try_lock_row(table, wanted)
    }

    /// As [`try_lock_existing`](Self::try_lock_existing), giving the key a record if it has none.
    /// It also knows a row that is held exclusively already. `Blocked` only means "try harder".
    #[inline(always)]
    pub fn try_lock_or_add(&mut self, row: &TableKey, mode: LockMode, guard: &Guard) -> Attempt {
        let (rows, bit) = (&row.table.rows, row.table.id.bit());
        let (record, is_new) = match self.growing_tables & bit != 0 {
            true => rows.find_or_add_new(row.key, guard),
            false => match rows.find_inline(row.key, guard) {
                Some(record) => (record, false),
                None => (rows.add(row.key, guard), true),
            },
        };
        self.growing_tables = self.growing_tables & !bit | if is_new { bit } else { 0 };
        if record.writer() == Writer::Holder(self.held.id()) {
            let table = self.keep_table(row.table);
            let is_adopted = self.held.adopt(record.word());
            self.current = Some(HeldRow { record: RecordPointer(record.0), table, mode });
            return if is_adopted { Attempt::Granted } else { Attempt::AlreadyHeld };
        }
        if self.try_lock_record(row.table, record, mode) {
            Attempt::Granted
        } else {
            Attempt::Blocked
        }
    }

    #[inline(always)]
    fn try_lock_record(&mut self, table: &Arc<Table>, record: Record, mode: LockMode) -> bool {
        let row = HeldRow { record: RecordPointer(record.0), table: self.enter_table(table), mode };
        let is_locked =
            self.lock_table.try_lock_free(&mut self.held, &table.locks, row.record, mode);
        if is_locked {
            self.current = Some(row);
        }
        is_locked
    }

    fn find_or_add(&mut self, row: &TableKey, mode: LockMode, guard: &Guard) -> HeldRow {
        let record = RecordPointer(row.table.rows.entry_or_add(row.key, guard).record().0);
        HeldRow { record, table: self.enter_table(row.table), mode }
    }

    /// For when the quick tries fail: locks a key, present or not, if that takes only a short spin.
    pub fn try_lock(&mut self, row: &TableKey, mode: LockMode, guard: &Guard) -> Attempt {
        let wanted = self.find_or_add(row, mode, guard);
        self.try_lock_row(row.table, wanted)
    }

    fn try_lock_row(&mut self, table: &Table, wanted: HeldRow) -> Attempt {
        let attempt =
            self.lock_table.try_lock(&mut self.held, &table.locks, wanted.record, wanted.mode);
        if matches!(attempt, Attempt::Granted | Attempt::AlreadyHeld) {
            self.current = Some(wanted);
        }
        attempt
    }

    /// Queues for a key, and waits unpinned. Returns false, with nothing locked, if maintenance had
    /// taken or removed the record; the caller then tries again.
    pub fn wait_for(
        &mut self,
        row: &TableKey,
        request: Request,
        guard: &mut Guard,
    ) -> Result<bool, Refusal> {
        let (wanted, locks) = (self.find_or_add(row, request.mode, guard), &row.table.locks);
        let sleep = |wait: &mut dyn FnMut()| guard.unpinned(wait);
        self.current = None;
        let is_locked =
            self.lock_table.wait_for(&mut self.held, locks, wanted.record, request, sleep)?;
        self.current = is_locked.then_some(wanted);
        Ok(is_locked)
    }

    /// The answer to a task's request, as [`LockManager::take_answer`] gives it.
    pub fn take_answer(&mut self, is_overdue: bool, guard: &Guard) -> Option<Result<(), Refusal>> {
        guard.assert_protects(self.database);
        self.lock_table.take_answer(&mut self.held, is_overdue)
    }

    /// Prepares for an interrupted call to run again.
    pub fn rerun(&mut self) {
        self.current = None;
        self.held.rerun();
    }

    /// Adopts every row that an interrupted call carries.
    pub fn adopt_all(&mut self) {
        self.held.adopt_all();
    }

    /// Takes an interrupted call's request out of its queue, and releases the locks that it carries.
    pub fn end_interruption(&mut self, guard: &Guard) {
        guard.assert_protects(self.database);
        self.current = None;
        self.lock_table.end_interruption(&mut self.held);
    }

    /// Starts a range lock that covers nothing yet.
    pub fn open_range(&mut self, table: &Arc<Table>, kind: RangeKind) -> RangeId {
        self.keep_table(table);
        self.held.open_range(&table.locks, kind)
    }

    /// Whether the transaction holds the row, in either mode.
    pub fn holds(&self, record: Record) -> bool {
        self.held.holds_row(record.word())
    }

    /// Whether a range lock in `mode` may grow over `record`.
    #[inline]
    pub fn may_cover(&self, record: Record, mode: LockMode) -> bool {
        self.held.may_cover(record.word(), mode)
    }

    /// Releases the locks taken since `mark`. The writes made under them must be gone from the undo
    /// log. The guard keeps each record allocated until its release has returned.
    #[inline(always)]
    pub fn release_to(&mut self, mark: LockMark, guard: &Guard) {
        guard.assert_protects(self.database);
        self.current = None;
        assert!(self.writes.last().is_none_or(|it| it.lock_mark <= mark), "a write needs its lock");
        self.lock_table.release_to(&mut self.held, mark);
    }

    /// Whether `row` is the one that was locked last, and exclusively. A write often follows a
    /// locking read, and then needs no look-up.
    #[inline(always)]
    pub fn is_current_and_exclusive(&self, row: &TableKey) -> bool {
        self.current.is_some_and(|current| {
            current.mode == LockMode::Exclusive
                && Arc::ptr_eq(self.table(current.table), row.table)
                && self.current().has_key(row.key)
        })
    }

    /// The row that was locked last. It needs no guard, because nobody else can prune a held row.
    #[inline(always)]
    pub fn current(&self) -> Record<'_> {
        // SAFETY: invariants 2 and 3. Releasing the row, or changing its chain, needs `&mut self`.
        unsafe { Record::from_raw(self.current.expect("a row was just locked").record.0) }
    }

    #[inline(always)]
    fn current_exclusive(&self) -> HeldRow {
        let exclusive = self.current.filter(|current| current.mode == LockMode::Exclusive);
        exclusive.expect("a row was just locked exclusively")
    }

    /// The chain of the row that was locked last, which must have been exclusively.
    #[inline(always)]
    pub fn current_chain<'g>(&'g mut self, guard: &'g Guard) -> Chain<'g> {
        guard.assert_protects(self.database);
        // SAFETY: invariants 2 and 3, for as long as `self` is borrowed.
        unsafe { Chain::new(Record::from_raw(self.current_exclusive().record.0), guard) }
    }

    /// Adds the row that was locked last to the undo log.
    #[inline(always)]
    pub fn log_write(&mut self) {
        let HeldRow { record, table, .. } = self.current_exclusive();
        self.writes.push(Write { record, table, lock_mark: self.held.mark() });
    }

    #[inline]
    pub fn write_count(&self) -> usize {
        self.writes.len()
    }

    /// The table of each row in the undo log.
    #[inline]
    pub fn written_tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.writes.iter().map(|write| self.table(write.table))
    }

    /// The rows in the undo log, with their tables.
    #[inline]
    pub fn writes(&self) -> impl Iterator<Item = (&Arc<Table>, Record<'_>)> {
        self.writes_after(0)
    }

    /// As [`writes`](Self::writes), without the first `earlier`.
    #[inline]
    pub fn writes_after(&self, earlier: usize) -> impl Iterator<Item = (&Arc<Table>, Record<'_>)> {
        // SAFETY: as in `current`.
        let record = |write: &Write| unsafe { Record::from_raw(write.record.0) };
        self.writes.iter().enumerate().skip(earlier).map(move |(position, write)| {
            prefetch_after(&self.writes, position);
            (self.table(write.table), record(write))
        })
    }

    /// Keeps in the undo log only the writes for which `keep` returns true. It is told each one's
    /// position, and may commit those that it lets go.
    #[inline(always)]
    pub fn retain_writes(
        &mut self,
        guard: &Guard,
        mut keep: impl FnMut(usize, &Arc<Table>, Chain) -> bool,
    ) {
        guard.assert_protects(self.database);
        let (writes, mut kept) = (&mut *self.writes, 0);
        for position in 0..writes.len() {
            let write = writes[position];
            prefetch_after(writes, position);
            // SAFETY: as in `current_chain`.
            let chain = unsafe { Chain::new(Record::from_raw(write.record.0), guard) };
            if keep(position, &self.tables[write.table.0], chain) {
                writes[kept] = write;
                kept += 1;
            }
        }
        self.writes.truncate(kept);
    }

    /// Takes every write but the first `kept` out of the undo log, newest first, to be undone. Each
    /// comes with its position.
    #[inline]
    pub fn pop_writes<'g>(
        &'g mut self,
        kept: usize,
        guard: &'g Guard,
    ) -> impl Iterator<Item = (usize, &'g Arc<Table>, Chain<'g>)> {
        guard.assert_protects(self.database);
        let tables = &self.tables;
        self.writes.drain(kept..).enumerate().rev().map(move |(later, write)| {
            // SAFETY: as in `current_chain`.
            let chain = unsafe { Chain::new(Record::from_raw(write.record.0), guard) };
            (kept + later, &tables[write.table.0], chain)
        })
    }
}
