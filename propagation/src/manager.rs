//! Finds the transaction for a call on a database: the thread's current one, or one of its own.

use std::panic::Location;
use std::sync::Arc;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{DatabaseId, Error, ErrorKind, Result, events};
use pentimento_engine::{Database, Transaction, TxOptions};
use tracing::level_filters::LevelFilter;

use crate::frame::{self, CurrentTransaction};
use crate::retry::Retry;
use crate::settings::{DEFAULT_MAX_RETRIES, Declared, Origin, ScopeRules, ScopeSettings};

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
        let is_allowed = !self.rules.require_scope || frame::top_on(self.id).is_some();
        if is_allowed { Ok(()) } else { Err(no_scope(table, "thread")) }
    }

    /// The first step of entering any scope. Gives its origin, on demand, and what it declares.
    #[inline(always)]
    pub(crate) fn announce<'a>(
        &self,
        settings: &'a ScopeSettings,
        location: &'static Location<'static>,
    ) -> Result<(impl Fn() -> Origin + use<'a>, Declared)> {
        self.database.check_caller()?;
        let origin = move || Origin { name: settings.name.clone(), location };
        if LevelFilter::current() >= LevelFilter::TRACE {
            let propagation = settings.propagation;
            events::emit(|| tracing::trace!(?propagation, "entering {}", origin()));
        }
        Ok((origin, Declared::new(&settings.options, &self.database)))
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

/// `caller` is "thread" or "task".
#[cold]
pub(crate) fn no_scope(table: &str, caller: &str) -> Error {
    let message = format!(
        "table {} was written with no scope open on this {caller}, and the database has \
         `require_scope`; open one, or pass a transaction to work on another {caller}",
        Quoted(table.as_bytes())
    );
    error::new(ErrorKind::IllegalState, message)
}
