//! Finds the transaction for a call on a database: the thread's current one, or one of its own.

use std::sync::Arc;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{DatabaseId, ErrorKind, Result};
use pentimento_engine::{Database, Transaction, TxOptions};

use crate::frame::{self, CurrentTransaction};
use crate::retry::Retry;
use crate::settings::{DEFAULT_MAX_RETRIES, ScopeRules};

/// A database as scopes see it. Each clone keeps the database open.
#[derive(Clone)]
pub struct TransactionManager {
    /// The database whose transactions are managed.
    pub database: Arc<Database>,
    /// A copy of the database's id, which saves every verb two dependent loads.
    pub(crate) id: DatabaseId,
    pub(crate) rules: ScopeRules,
}

impl TransactionManager {
    /// Takes over a database that has just been opened.
    pub fn new(database: Database, rules: ScopeRules) -> Self {
        Self { id: database.id(), database: Arc::new(database), rules }
    }

    /// This thread's current transaction on the database.
    #[inline(always)]
    pub fn current(&self) -> Option<CurrentTransaction> {
        CurrentTransaction::of(self.id)
    }

    /// Fails if the database takes writes only inside a scope, and this thread has none open on it.
    pub fn check_may_autocommit_write(&self, table: &str) -> Result<()> {
        if !self.rules.require_scope || frame::has_frame(self.id) {
            return Ok(());
        }
        let message = format!(
            "table {} was written with no scope open on this thread, and the database has \
             `require_scope`; open one, or pass a `Transaction` to work on another thread",
            Quoted(table.as_bytes())
        );
        Err(error::new(ErrorKind::IllegalState, message))
    }

    /// Runs `call` in a transaction of its own, which no scope can see, and retries conflicts.
    #[inline]
    pub fn autocommit<T>(
        &self,
        options: &TxOptions,
        mut call: impl FnMut(&Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut retry = Retry::new(DEFAULT_MAX_RETRIES);
        loop {
            let transaction = self.database.begin(options, retry.retrying())?;
            let conflict = match call(&transaction) {
                Ok(value) => match transaction.commit() {
                    Err(conflict) if conflict.is_retryable() => conflict,
                    committed => return committed.map(|()| value),
                },
                Err(error) => transaction.conflict().ok_or(error)?,
            };
            let age = transaction.age();
            drop(transaction);
            retry.back_off(conflict, age)?;
        }
    }
}
