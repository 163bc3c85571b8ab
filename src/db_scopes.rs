//! The calls on a database that run a closure in a scope.

use crate::enter::{enter, retry};
use crate::{Db, Definition, Error, Propagation, Result, Scope, Transaction, TxOptions};

impl Db {
    /// Runs `body` in this thread's current transaction, or else in a new one that commits on `Ok`
    /// and rolls back on `Err` or a panic.
    ///
    /// A transaction begun here is retried after a conflict, as by
    /// [`scope_retrying`](Self::scope_retrying), so `body` may run more than once. Where its error
    /// type cannot be inferred, name it as the example does.
    #[doc = example!(db)]
    /// let seats = db.table("seats")?;
    /// let booked = db.transaction(|tx| -> Result<bool> {
    ///     let is_free = tx.get(&seats, "12A")?.is_none();
    ///     if is_free {
    ///         tx.put(&seats, "12A", "ada")?;
    ///     }
    ///     Ok(is_free)
    /// })?;
    /// assert!(booked);
    #[doc = example!(end)]
    #[inline]
    #[track_caller]
    pub fn transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.scope_retrying(Propagation::Required, |scope| body(transaction_of(scope)))
    }

    /// Like [`transaction`](Self::transaction), with `options` if it begins one.
    #[doc = example!(fruit)]
    /// let refused = db.transaction_with(TxOptions::new().read_only(), |_| fruit.delete("lime"));
    /// assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
    #[doc = example!(end)]
    #[inline]
    #[track_caller]
    pub fn transaction_with<T, E: From<Error>>(
        &self,
        options: TxOptions,
        mut body: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let definition = Definition::new(Propagation::Required).with_options(|_| options);
        self.scope_retrying(definition, |scope| body(transaction_of(scope)))
    }

    /// Like [`transaction`](Self::transaction), but always in a transaction of its own. One that
    /// this thread has open is suspended meanwhile, as by
    /// [`RequiresNew`](Propagation::RequiresNew).
    ///
    /// Begin each job of a work-stealing pool with this. A worker that waits inside one job's scope
    /// runs other jobs meanwhile, and `transaction` would join them to the first.
    #[doc = example!(db)]
    /// let audit = db.table("audit")?;
    /// let outcome = db.transaction(|_| -> anyhow::Result<()> {
    ///     db.new_transaction(|_| audit.put("1", "tried"))?;
    ///     anyhow::bail!("no stock")
    /// });
    /// assert!(outcome.is_err() && audit.get("1")?.is_some());
    #[doc = example!(end)]
    #[inline]
    #[track_caller]
    pub fn new_transaction<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.scope_retrying(Propagation::RequiresNew, |scope| body(transaction_of(scope)))
    }

    /// Runs `body` once, in a scope of any [`Propagation`] or [`Definition`].
    ///
    /// While it runs, [`Table`](crate::Table)'s own verbs on this thread use the scope's
    /// transaction. If it fails, by an error or a panic, a scope that began a transaction or a
    /// savepoint rolls that back. One that joined marks the transaction rollback-only, so that its
    /// commit gives [`UnexpectedRollback`](crate::ErrorKind::UnexpectedRollback).
    #[doc = example!(db)]
    /// let users = db.table("users")?;
    /// db.scope(Propagation::Required, |_| -> Result<()> {
    ///     for name in ["ada", "ada", "bo"] {
    ///         if let Err(error) = db.scope(Propagation::Nested, |_| users.insert(name, "")) {
    ///             println!("skipped: {error}");
    ///         }
    ///     }
    ///     Ok(())
    /// })?;
    /// assert_eq!(users.iter().try_count()?, 2);
    #[doc = example!(end)]
    #[inline]
    #[track_caller]
    pub fn scope<T, E: From<Error>>(
        &self,
        definition: impl Into<Definition<E>>,
        body: impl FnOnce(&Scope) -> Result<T, E>,
    ) -> Result<T, E> {
        let definition = definition.into();
        enter(self, &definition, None).run(body, |error| definition.rolls_back(error))
    }

    /// Like [`scope`](Self::scope), but if it began the transaction and a conflict ends that, runs
    /// `body` again, with backoff, up to [`max_retries`](Definition::max_retries) times.
    ///
    /// It asks the transaction rather than the result, so a conflict is retried even if `body`
    /// wraps or swallows the error. A retry repeats all that `body` does, including
    /// [`RequiresNew`](Propagation::RequiresNew) work that had committed: put effects that must
    /// happen once in [`Scope::after_commit`].
    #[doc = example!(fruit)]
    /// let definition = Definition::default().isolation(Isolation::Snapshot).max_retries(3);
    /// let mut attempts = 0;
    /// db.scope_retrying(definition, |_| {
    ///     attempts += 1;
    ///     if attempts == 1 {
    ///         db.new_transaction(|_| fruit.put("apple", "brown"))?; // This causes a conflict.
    ///     }
    ///     fruit.put("apple", "yellow")
    /// })?;
    /// assert_eq!(attempts, 2);
    #[doc = example!(end)]
    #[inline]
    #[track_caller]
    pub fn scope_retrying<T, E: From<Error>>(
        &self,
        definition: impl Into<Definition<E>>,
        mut body: impl FnMut(&Scope) -> Result<T, E>,
    ) -> Result<T, E> {
        let definition = definition.into();
        let rolls_back = |error: &E| definition.rolls_back(error);
        let mut retry = retry(&definition);
        loop {
            let mut entered = enter(self, &definition, Some(&retry));
            if let Some(result) = entered.attempt(&mut retry, &mut body, rolls_back) {
                return result;
            }
        }
    }

    /// Runs `body` in a scope that always rolls back, so that tests can share a fixture.
    ///
    /// Work under [`RequiresNew`](Propagation::RequiresNew) or
    /// [`NotSupported`](Propagation::NotSupported), or on another thread, escapes it and stays.
    #[doc = example!(db)]
    /// let users = db.table("users")?;
    /// db.test_transaction(|_| users.put("ada", ""))?;
    /// assert!(users.get("ada")?.is_none());
    #[doc = example!(end)]
    #[track_caller]
    pub fn test_transaction<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.scope(Propagation::Nested, |scope| {
            scope.set_rollback_only();
            body(transaction_of(scope))
        })
    }
}

#[inline]
fn transaction_of(scope: &Scope) -> &Transaction {
    scope.transaction().expect("Required, RequiresNew and Nested scopes always have a transaction")
}
