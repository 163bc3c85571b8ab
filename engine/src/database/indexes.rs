//! Declaring a secondary index, and building it while writers go on.
//!
//! The index is first added to its table, unbuilt. Every write that locks its row after that keeps
//! the row's entry. The builder then passes over the rows in batches, each a transaction with a shared
//! lock on its range. That lock waits for the writers that came too early to know of the index. A
//! batch ends before a row that a writer holds, so that the builder waits holding no row.
//!
//! Adding an entry twice does no harm, so threads that declare the same index may all build it. One
//! whose build fails removes the index, and the others then start again.

use std::ops::Bound;
use std::sync::Arc;

use pentimento_base::error::{self, KeyFormat};
use pentimento_base::{
    Direction, Durability, Error, ErrorKind, KeyBuf, Result, Span, cancellation, events,
};
use pentimento_isolation::{Isolation, LockMode};
use pentimento_storage::{Intent, ListChange};

use super::Database;
use crate::catalog::CatalogLock;
use crate::engine::check_name;
use crate::index::{self, Index};
use crate::memory::{Definition, IndexFunction, Table, TableChange, TableKey};
use crate::options::{Retrying, TxOptions};
use crate::transaction::{Entry, Transaction, errors, may_have_moved};

const BATCH_ROWS: usize = if cfg!(loom) { 1 } else { 512 };
/// How many times a step is tried if it keeps losing deadlocks, and a build if it keeps losing its
/// index.
const MAX_ATTEMPTS: usize = 100;

/// What a program says of an index.
pub struct NewIndex<'a> {
    /// Its name, among those of its table.
    pub name: &'a str,
    /// Whether an index key belongs to at most one row.
    pub is_unique: bool,
    /// The shape of its index keys.
    pub key_shape: &'a str,
    /// How messages show them.
    pub key_format: Option<KeyFormat>,
    /// What gives each row its index key.
    pub function: Arc<IndexFunction>,
}

/// What is stored of an index, besides its entries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IndexInfo {
    /// Its name, among those of its table.
    pub name: String,
    /// Whether an index key belongs to at most one row.
    pub is_unique: bool,
    /// Whether every row has its entry.
    pub is_built: bool,
}

/// Removes an index whose function panics during its build.
struct AbandonOnPanic<'a> {
    database: &'a Database,
    table: &'a Arc<Table>,
    index: &'a Index,
}

impl Drop for AbandonOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.database.abandon_build(self.table, self.index);
        }
    }
}

/// Adds to a failed build's `error` what its caller cannot tell from a message about a lock.
fn explain_build(table: &Table, name: &str, error: Error, stays_unbuilt: bool) -> Error {
    let outcome = match error.kind() {
        _ if stays_unbuilt => {
            "was not built, and stays half built until it is declared again or dropped"
        }
        ErrorKind::SelfDeadlock | ErrorKind::LockTimeout | ErrorKind::Deadlock => "was not built",
        _ => return error,
    };
    if error.kind() == ErrorKind::SelfDeadlock {
        // The lock's own advice, to join the outer transaction, is of no use to a declaration.
        let reason = format_args!(
            "{outcome}: a build has transactions of its own, so declare it outside a scope that has \
             locked or changed its table"
        );
        return errors::about_index(error.kind(), table, name, reason);
    }
    error::in_context(errors::about_index(error.kind(), table, name, outcome), &error)
}

impl Database {
    /// The table's indexes, oldest first.
    pub fn indexes_of(&self, table: &Arc<Table>) -> Vec<IndexInfo> {
        let info = |index: &Arc<Table>| {
            let index = index.definition.as_index();
            let is_built = index.built_at().is_some();
            IndexInfo { name: index.name.to_string(), is_unique: index.is_unique, is_built }
        };
        let newest = self.engine.newest_generation(table, self.engine.catalog.blocking());
        newest.iter().flat_map(|newest| newest.indexes()).map(|index| info(&index)).collect()
    }

    /// Gives an index its function, and builds it if it is not built.
    pub fn declare_index(&self, table: &Arc<Table>, new: NewIndex) -> Result<Index> {
        self.engine.check_usable()?;
        check_name("index", new.name)?;
        let mut attempts_left = MAX_ATTEMPTS;
        loop {
            let index = self.find_or_add_index(table, &new)?;
            let definition = index.0.as_index();
            if definition.built_at().is_some() {
                return Ok(index);
            }
            let _abandon = AbandonOnPanic { database: self, table, index: &index };
            let Err(error) = self.build(table, &index) else { return Ok(index.clone()) };
            attempts_left -= 1;
            // The index or its table was dropped meanwhile. Declaring it again tells which.
            if may_have_moved(&error) && attempts_left > 0 {
                continue;
            }
            // If this fails too, writers go on keeping the index, and a later build completes it.
            let abandoned = self.abandon_build(table, &index);
            if definition.built_at().is_some() && abandoned.is_ok() {
                // Another thread has finished it meanwhile.
                return Ok(index.clone());
            }
            let was_recorded = definition.replaced_unique.get().is_some();
            let stays_unbuilt = abandoned.map_or_else(|it| !may_have_moved(&it), |()| was_recorded);
            return Err(explain_build(table, new.name, error, stays_unbuilt));
        }
    }

    /// Gives the index its function, unless it has one. Fails if it is stored with another
    /// definition.
    fn find_or_add_index(&self, table: &Arc<Table>, new: &NewIndex) -> Result<Index> {
        let NewIndex { name, is_unique, key_shape, key_format, ref function } = *new;
        let newest = self.engine.newest_generation(table, self.engine.catalog.blocking())?;
        let is_settled =
            |it: &Arc<Table>| it.definition.as_index().is_settled() && !it.is_dropped();
        let stored = match index::named(newest.indexes(), name).filter(is_settled) {
            Some(built) => built,
            None => {
                let definition = Definition::of_index(name, is_unique);
                definition.shape.get_or_init(|| key_shape.into());
                definition.as_index().function.store(Some(Arc::clone(function)));
                let added = self.add_index(table, &definition);
                added.map_err(|error| explain_build(table, name, error, false))?
            }
        };
        let (index, definition) =
            (Index(Arc::clone(&stored.definition)), stored.definition.as_index());
        let stored_shape = stored.shape().unwrap_or(key_shape);
        if (definition.is_unique, stored_shape) != (is_unique, key_shape) {
            let kind = |is_unique| if is_unique { "unique" } else { "not unique" };
            let reason = format_args!(
                "is {} with keys of shape `{}`, but was now declared {} with `{key_shape}`; call \
                 `drop_index` first to change it",
                kind(definition.is_unique),
                stored_shape.escape_debug(),
                kind(is_unique)
            );
            return Err(errors::about_index(ErrorKind::InvalidArgument, table, name, reason));
        }
        key_format.inspect(|&format| stored.show_keys_with(format));
        definition.function.compare_and_swap(&None::<Arc<_>>, Some(Arc::clone(function)));
        Ok(index)
    }

    /// Records an index by its name alone, unless there is one. Its first declaration builds it.
    pub fn add_unbuilt_index(&self, table: &Arc<Table>, info: &IndexInfo) -> Result<()> {
        check_name("index", &info.name)?;
        self.add_index(table, &Definition::of_index(&info.name, info.is_unique)).map(drop)
    }

    /// Adds an index, or returns the one of that name if it is built or being built.
    fn add_index(&self, table: &Arc<Table>, definition: &Arc<Definition>) -> Result<Arc<Table>> {
        let name = &*definition.as_index().name;
        self.check_writable("build index", name)?;
        self.with_definition_locked(table, |tx, of| {
            if let Some(index) = index::named(of.indexes(), name) {
                tx.handle.call(|call| call.lock_definition(&index))?;
            }
            let lock = self.lock_catalog_for(tx, Intent::Add)?;
            if of.is_dropped() {
                return Err(errors::dropped(of));
            }
            let mut changes = Vec::new();
            if let Some(index) = index::named(of.indexes(), name) {
                let stored = index.definition.as_index();
                if stored.built_at().is_some() || stored.function.load().is_some() {
                    return Ok(index);
                }
                // An earlier build was cut short, and its function may have been another.
                definition.as_index().replaced_unique.get_or_init(|| stored.is_unique);
                changes.push(TableChange::DropIndex { of: Arc::clone(of), index });
            }
            let index = self.engine.catalog.new_table(name, Arc::clone(definition));
            changes
                .push(TableChange::CreateIndex { of: Arc::clone(of), index: Arc::clone(&index) });
            self.commit_changes(lock, &changes).map(|()| index)
        })
    }

    fn build(&self, table: &Arc<Table>, index: &Index) -> Result<()> {
        // Rows that are added beyond the last one from now on come with their entries. Without this
        // limit, the builder could chase a writer that appends for ever.
        let mut unbuilt = self.step(table, |tx, table| {
            let last_key = || -> Result<_> {
                let mut scan = tx.scan(table, Span::default(), None);
                Ok(scan.next_row(Direction::Backward)?.map(|row| KeyBuf::from_slice(row.key)))
            };
            let known = last_key()?.unwrap_or_default();
            let tail = Span::between(Bound::Excluded(&known), Bound::Unbounded);
            tx.lock_range(table, tail, LockMode::Shared)?;
            let last = last_key()?.unwrap_or_default().max(known);
            Ok(Span::between(Bound::Unbounded, Bound::Included(&last)))
        })?;
        let mut rows = BATCH_ROWS;
        while !unbuilt.is_empty() {
            match self.step(table, |tx, table| build_batch(tx, table, index, &unbuilt, rows)) {
                Ok(built) => unbuilt.skip_past(&built, Direction::Forward),
                Err(error) if error.kind() == ErrorKind::TooLarge && rows > 1 => rows /= 2,
                Err(error) => return Err(error),
            }
        }
        self.with_definition_locked(table, |tx, table| {
            let _lock = self.lock_catalog_for(tx, Intent::Add)?;
            let entries = entries_of(table, index)?;
            self.log_internal(entries.id, ListChange::FinishIndex)?;
            index.0.as_index().set_built(self.engine.snapshots.now());
            Ok(())
        })
    }

    /// Removes an index whose build has failed. If it replaced an unbuilt one, that comes back,
    /// since an index with no function is what keeps its table from being written.
    fn abandon_build(&self, table: &Arc<Table>, index: &Index) -> Result<()> {
        let remove = |tx: &Transaction, table: &Arc<Table>| {
            let (lock, entries) =
                (self.lock_catalog_for(tx, Intent::Drop)?, entries_of(table, index)?);
            let definition = index.0.as_index();
            if definition.built_at().is_some() {
                return Ok(());
            }
            let mut changes =
                vec![TableChange::DropIndex { of: Arc::clone(table), index: entries }];
            if let Some(&is_unique) = definition.replaced_unique.get() {
                let unbuilt = Definition::of_index(&definition.name, is_unique);
                let index = self.engine.catalog.new_table(&definition.name, unbuilt);
                changes.push(TableChange::CreateIndex { of: Arc::clone(table), index });
            }
            self.commit_changes(lock, &changes)
        };
        cancellation::ignoring(|| self.with_definition_locked(table, remove))
    }

    /// Locks the catalog for a change that relies on the locks of `tx`. It checks `tx` afterwards,
    /// since a replicated group's leader that is deposed aborts its writers, and may be elected
    /// again.
    fn lock_catalog_for(&self, tx: &Transaction, intent: Intent) -> Result<CatalogLock<'_>> {
        self.lock_catalog(intent).and_then(|lock| tx.check().map(|()| lock))
    }

    /// Runs `work` on the table's newest generation, which no transaction can replace meanwhile.
    fn with_definition_locked<T>(
        &self,
        table: &Arc<Table>,
        work: impl Fn(&Transaction, &Arc<Table>) -> Result<T>,
    ) -> Result<T> {
        self.step(table, |tx, table| {
            tx.handle.call(|call| call.lock_definition(table))?;
            events::flushing(|| work(tx, table))
        })
    }

    /// Runs `work` on the table's newest generation, in a transaction of its own. The commit that
    /// ends the build makes these durable.
    fn step<T>(
        &self,
        table: &Arc<Table>,
        work: impl Fn(&Transaction, &Arc<Table>) -> Result<T>,
    ) -> Result<T> {
        let options =
            TxOptions::new().isolation(Isolation::ReadCommitted).durability(Durability::Buffered);
        let (mut retrying, mut attempts) = (Retrying::No, 1);
        loop {
            cancellation::check()?;
            let tx = self.begin(&options, retrying)?;
            let generation = tx.handle.call(|call| call.generation_of(table))?;
            match work(&tx, &generation).and_then(|done| tx.commit_internal().map(|()| done)) {
                Err(error)
                    if attempts < MAX_ATTEMPTS
                        && (error.is_retryable() || may_have_moved(&error)) =>
                {
                    (retrying, attempts) = (Retrying::Again(tx.age()), attempts + 1);
                }
                outcome => return outcome,
            }
        }
    }

    /// An index's function may hold a handle to the database, and that cycle would never be freed.
    pub(super) fn forget_index_functions(&self) {
        for table in self.engine.catalog.tables() {
            table.definition.index.iter().for_each(|index| index.function.store(None));
        }
    }
}

fn entries_of(table: &Table, index: &Index) -> Result<Arc<Table>> {
    let dropped =
        || errors::about_index(ErrorKind::TableDropped, table, index.name(), "was dropped");
    index.among(table.indexes()).ok_or_else(dropped)
}

type VisitRow<'a> = dyn Fn(&[u8], &[u8]) -> Result<()> + 'a;

/// Adds the entries of at most the first `rows` rows of `unbuilt`. Returns the keys that it has
/// passed.
fn build_batch(
    tx: &Transaction,
    table: &Arc<Table>,
    index: &Index,
    unbuilt: &Span,
    rows: usize,
) -> Result<Span> {
    let first_rows = |span: &Span, visit: &VisitRow| -> Result<Span> {
        let (mut scan, mut left) = (tx.scan(table, span.clone(), None), rows);
        while let Some(row) = scan.next_row(Direction::Forward)? {
            visit(row.key, row.value)?;
            left -= 1;
            if left == 0 {
                return Ok(span.up_to(Bound::Included(row.key), Direction::Forward));
            }
        }
        Ok(span.clone())
    };
    let batch = first_rows(unbuilt, &|_, _| Ok(()))?;
    // This fails if the table has been cleared meanwhile, so that the step starts again on the new
    // generation. `Transaction::lock_range` would lock that one, and leave this reading the old.
    let batch = tx.handle.call(|call| call.lock_start_of_range(table, &batch, LockMode::Shared))?;
    let entries = entries_of(table, index)?;
    first_rows(&batch, &|key, value| {
        let row = &TableKey { table, key };
        let entry = Entry::of(&entries, row, value)?;
        tx.handle.call(|call| call.add_entry(&entries, &entry, row))
    })
}
