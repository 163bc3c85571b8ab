//! Which generation of a table a call acts on, and whether it may.
//!
//! `clear` leaves a table's rows as they are, and puts a new, empty [`Table`] in its place. A handle
//! keeps the generation that it was opened on, so each verb, such as `get` or `put`, first finds
//! the right one: the newest, the transaction's own if it has cleared the table, or an older one
//! for an older snapshot.
//!
//! The answer can change while a verb waits for a lock. So a verb checks its table again afterwards,
//! and fails with `TableDropped`, having changed nothing, if it no longer applies. Inside a verb,
//! that error means "look again", and the verb is rerun. The user gets it only if the search itself
//! fails. Each retry follows a change that another call has finished, so some call always goes on.
//!
//! ```text
//!   old generation: cleared_at = t  |  new generation: replaced_at = t
//!   snapshots before t read this    |  snapshots from t on read this
//! ```
//!
//! Locks are taken only in the newest generation, and a transaction that keeps no snapshot counts
//! as having the latest. Once no snapshot is older than `t`, the old generation is *reclaimed* and
//! `replaced_at` is reset.
//!
//! A table that is *usable by all* has none of this going on, so it needs no search.

use std::sync::Arc;

use pentimento_base::work::{self, Work};
use pentimento_base::{Error, ErrorKind, Result, Timestamp};

use super::{Call, Handle, errors};
use crate::catalog;
use crate::engine::closed;
use crate::memory::Table;

/// Whether a verb that failed so should look for its table again.
#[inline]
pub(crate) fn may_have_moved(error: &Error) -> bool {
    error.kind() == ErrorKind::TableDropped
}

impl Handle {
    /// Runs `verb` on the generation of `table` that applies.
    #[inline(always)]
    pub fn on_generation<T>(
        &self,
        table: &Arc<Table>,
        mut verb: impl FnMut(&Arc<Table>) -> Result<T>,
    ) -> Result<T> {
        if table.is_usable_by_all() {
            match verb(table) {
                Err(error) if may_have_moved(&error) => {}
                outcome => return outcome,
            }
        }
        self.search_generations(table, verb)
    }

    #[inline(never)]
    fn search_generations<T>(
        &self,
        table: &Arc<Table>,
        mut verb: impl FnMut(&Arc<Table>) -> Result<T>,
    ) -> Result<T> {
        // A handle that is older than a `clear` comes here on every call, for as long as it lives.
        // So it first tries a shortcut that takes no lock and changes no shared counter.
        let newest = table.successor().filter(|newest| newest.is_usable_by_all());
        let mut outcome = newest.map(|newest| verb(&newest));
        loop {
            match outcome {
                Some(Err(error)) if may_have_moved(&error) => {}
                Some(outcome) => return outcome,
                None => {}
            }
            outcome = Some(verb(&self.call(|call| call.generation_of(table))?));
        }
    }
}

impl Call<'_> {
    /// The generation of `table` that this transaction uses now.
    pub fn generation_of(&self, table: &Arc<Table>) -> Result<Arc<Table>> {
        loop {
            let mut found = Arc::clone(table);
            if table.rows.database() == self.engine.id {
                found = self.engine.newest_generation(table, self.catalog_locking())?;
                if let Some(own) = self.own_successor(&found) {
                    found = Arc::clone(own);
                }
                while found.replaced_at() > self.state.settings.snapshot
                    && let Some(older) = self.engine.catalog.generation_before(&found)
                {
                    found = older;
                }
            }
            match self.check_table(&found) {
                Err(error) if self.handle.is_interrupted_by(&error) => return Err(error),
                // Another `clear` has just committed, or a generation on the way has just gone.
                Err(_) if found.successor().is_some() && !self.is_final_answer(&found) => {}
                checked => return checked.map(|()| found),
            }
        }
    }

    /// Whether searching again would give the same cleared generation, and the same error.
    fn is_final_answer(&self, table: &Table) -> bool {
        table.rows.database() != self.engine.id
            || self.engine.is_closed()
            || (table.cleared_at() > Some(self.state.settings.snapshot) && !table.is_reclaimed())
    }

    /// The newest generation that this transaction has put in the place of `table`.
    pub(super) fn own_successor(&self, table: &Table) -> Option<&Arc<Table>> {
        if !table.has_drop_pending() {
            return None;
        }
        work::count(Work::Tables, || 1);
        // Each generation has a higher id than the one that it replaces.
        let (first, last) = self.state.table_changes.around_clears(table)?;
        (first.id..last.id).contains(&table.id).then_some(last)
    }

    /// The generation of `table` from before this transaction first cleared it.
    pub(super) fn before_own_clears<'t>(&'t self, table: &'t Arc<Table>) -> &'t Arc<Table> {
        self.state.table_changes.around_clears(table).map_or(table, |(first, _)| first)
    }

    /// Whether this transaction has dropped the table.
    pub(super) fn has_dropped(&self, table: &Table) -> bool {
        table.has_drop_pending() && self.state.table_changes.has_dropped(table)
    }

    /// Whether [`check_table`](Self::check_table) passes with no further look.
    #[inline(always)]
    pub fn is_ordinary_table(&self, table: &Table) -> bool {
        table.rows.database() == self.engine.id && table.is_usable_by_all()
    }

    /// Fails if the table is another database's, is dropped as far as this transaction can see, is
    /// the wrong generation for it, or has been emptied by `close`.
    #[inline]
    pub fn check_table(&self, table: &Table) -> Result<()> {
        self.check_table_at(table, self.state.settings.snapshot)
    }

    /// As [`check_table`](Self::check_table), for a read that may have a snapshot of its own.
    #[inline]
    pub fn check_table_at(&self, table: &Table, snapshot: Timestamp) -> Result<()> {
        if self.is_ordinary_table(table) { Ok(()) } else { self.check_unusual(table, snapshot) }
    }

    /// As [`check_table`](Self::check_table), for a lock. A `clear` counts as a write of every key,
    /// so a transaction whose snapshot is older than it can lock nothing in the table.
    #[inline]
    pub fn check_table_for_lock(&self, table: &Table) -> Result<()> {
        if self.is_ordinary_table(table) { Ok(()) } else { self.check_unusual_for_lock(table) }
    }

    #[cold]
    fn check_unusual_for_lock(&self, table: &Table) -> Result<()> {
        let snapshot = self.state.settings.snapshot;
        self.check_unusual(table, snapshot)?;
        match table.cleared_at() {
            Some(at) if at > snapshot => {
                Err(errors::after_snapshot(self.id(), &table.name(), "cleared"))
            }
            // The `clear` has committed since the check above.
            Some(_) => Err(errors::moved(table)),
            None => Ok(()),
        }
    }

    #[cold]
    fn check_unusual(&self, table: &Table, snapshot: Timestamp) -> Result<()> {
        if table.rows.database() != self.engine.id {
            let reason = "belongs to another database, or to an earlier opening of this one";
            return Err(errors::about_table(ErrorKind::InvalidArgument, &table.name(), reason));
        }
        catalog::wait_if(table.is_being_cleared(), self.catalog_locking())?;
        if self.engine.is_closed() {
            Err(closed())
        } else if table.cleared_at().is_some_and(|at| at <= snapshot)
            || self.own_successor(table).is_some()
        {
            Err(errors::moved(table))
        } else if table.is_dropped() || self.has_dropped(table) {
            Err(errors::dropped(table))
        } else if table.replaced_at() > snapshot {
            let reason = "was dropped and made anew after this transaction's snapshot; begin again";
            Err(errors::about_table(ErrorKind::TableDropped, &table.name(), reason))
        } else {
            Ok(())
        }
    }
}
