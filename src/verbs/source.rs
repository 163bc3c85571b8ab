//! Where a verb's transaction comes from: a `Transaction` gives itself, and a `Table` finds the
//! thread's current one or begins its own.

use pentimento_base::Span;
use pentimento_engine::{self as engine, Database, Predicate};

use crate::typed::{Key, Value};
use crate::{Result, Scan, Table, Transaction, TxOptions};

/// What a verb needs of a transaction that is begun for it alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Lock,
    Write,
}

/// A call on the engine's transaction. It may run again after a conflict.
pub(super) trait Verb<T>: FnMut(&engine::Transaction) -> Result<T> {}
impl<T, F: FnMut(&engine::Transaction) -> Result<T>> Verb<T> for F {}

pub(super) trait TransactionSource {
    fn run<T>(&self, access: Access, verb: impl Verb<T>) -> Result<T>;
}

impl TransactionSource for Transaction {
    #[inline(always)]
    fn run<T>(&self, _: Access, mut verb: impl Verb<T>) -> Result<T> {
        verb(&self.0)
    }
}

impl<K: Key, V: Value> TransactionSource for Table<K, V> {
    #[inline(always)]
    fn run<T>(&self, access: Access, mut verb: impl Verb<T>) -> Result<T> {
        match self.manager.current() {
            Some(current) => verb(&current),
            None => self.autocommit(access, verb),
        }
    }
}

impl<K: Key, V: Value> Table<K, V> {
    /// Runs `verb` with no current transaction. This stays out of line to keep each verb small.
    #[inline(never)]
    fn autocommit<T>(&self, access: Access, verb: impl Verb<T>) -> Result<T> {
        if access == Access::Write {
            self.manager.check_may_autocommit_write(self.name())?;
        }
        let options = TxOptions::new();
        let options = if access == Access::Read { options.read_only() } else { options };
        self.manager.autocommit(&options, verb)
    }

    pub(crate) fn scan(&self, span: Span, predicate: Option<Predicate>) -> Scan<'static, K, V> {
        if let Some(current) = self.manager.current() {
            return Scan::new(current.scan(&self.rows, span, predicate).detach());
        }
        match begin_read_only(&self.manager.database) {
            Ok(own) => Scan::new(own.into_scan(&self.rows, span, predicate)),
            Err(error) => Scan::failed(error),
        }
    }
}

/// Begins a scan's own transaction. This is not generic, so that `begin` is compiled only once.
fn begin_read_only(database: &Database) -> Result<engine::Transaction> {
    database.begin(&TxOptions::new().read_only(), engine::Retrying::No)
}
