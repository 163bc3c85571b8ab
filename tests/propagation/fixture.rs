//! What the tests share.

use std::cell::RefCell;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use pentimento::{Db, DbBuilder, Error, ErrorKind, Isolation, Propagation, Result, Scope, Table};

/// An application's error.
#[derive(Debug, PartialEq)]
pub enum AppError {
    Fatal,
    Harmless,
    Store(ErrorKind),
}

impl From<Error> for AppError {
    fn from(error: Error) -> Self {
        Self::Store(error.kind())
    }
}

pub fn open() -> (Db, Table) {
    open_with(Db::builder())
}

pub fn open_with(builder: DbBuilder) -> (Db, Table) {
    let db = builder.in_memory();
    let table = db.table("t").unwrap();
    (db, table)
}

/// A database on which [`lose_a_conflict`] works.
pub fn open_at_snapshot() -> (Db, Table) {
    open_with(Db::builder().default_isolation(Isolation::Snapshot))
}

/// Ends the current snapshot transaction: a rival commits a key, and then it writes that key.
pub fn lose_a_conflict(db: &Db, table: &Table) -> Result<()> {
    let rival = db.begin()?;
    rival.put(table, "contested", "rival")?;
    rival.commit()?;
    table.put("contested", "loser")
}

/// The keys that this thread sees now.
pub fn keys(table: &Table) -> Vec<String> {
    table.iter().map(|row| String::from_utf8(row.unwrap().0.to_vec()).unwrap()).collect()
}

#[track_caller]
pub fn kind<T: Debug>(result: Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// `Db::scope` with the error type fixed.
#[track_caller]
pub fn within<T>(db: &Db, how: Propagation, body: impl FnOnce(&Scope) -> Result<T>) -> Result<T> {
    db.scope(how, body)
}

pub fn in_transaction(db: &Db) -> bool {
    within(db, Propagation::Supports, |scope| Ok(scope.transaction().is_some())).unwrap()
}

struct Planned;

/// Panics without printing.
pub fn planned_panic<T>() -> T {
    resume_unwind(Box::new(Planned))
}

#[track_caller]
pub fn assert_planned_panic<T: Debug>(work: impl FnOnce() -> T) {
    assert!(catch_unwind(AssertUnwindSafe(work)).unwrap_err().is::<Planned>());
}

/// Records the callbacks that run.
#[derive(Clone, Default)]
pub struct Journal(Rc<RefCell<Vec<String>>>);

impl Journal {
    /// Registers all three callbacks.
    pub fn watch(&self, scope: &Scope) -> Result<()> {
        let note = |entry: &'static str| {
            let journal = self.clone();
            move || {
                journal.0.borrow_mut().push(entry.to_owned());
                Ok(())
            }
        };
        scope.before_commit(note("before"))?;
        scope.after_commit(note("after"))?;
        let journal = self.clone();
        scope.after_completion(move |how| journal.0.borrow_mut().push(format!("{how:?}")))
    }

    pub fn entries(&self) -> Vec<String> {
        self.0.borrow().clone()
    }
}
