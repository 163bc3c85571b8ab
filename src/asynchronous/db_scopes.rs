//! The calls on a database that run a future in a scope.
//!
//! They are not declared `async fn`, because such a function cannot tell where it was called from.

use std::ops::ControlFlow;
use std::panic::Location;
use std::pin::pin;

use super::db::AsyncDb;
use super::enter::AsyncEntered;
use super::scope::AsyncScope;
use super::transaction::AsyncTransaction;
use crate::enter::retry;
use crate::{Definition, Error, Propagation, Result, TxOptions};

impl AsyncDb {
    /// As [`Db::transaction`](crate::Db::transaction), in the task's current transaction or a new one.
    ///
    /// `body` gets a handle of its own, which gives `IllegalState` once the scope has ended. An
    /// `async move` block takes what it names with it, so lend it what a retry needs again.
    #[doc = example!(async_db)]
    /// let seats = &db.table("seats").await?;
    /// let booked = db.transaction(|tx| async move {
    ///     let is_free = tx.get(seats, "12A").await?.is_none();
    ///     if is_free {
    ///         tx.put(seats, "12A", "ada").await?;
    ///     }
    ///     Ok::<_, Error>(is_free)
    /// });
    /// assert!(booked.await?);
    #[doc = example!(async_end)]
    #[inline]
    #[track_caller]
    pub fn transaction<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        mut body: impl FnMut(AsyncTransaction) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let define = || Definition::new(Propagation::Required);
        self.retrying(define, move |scope| body(scope.into_transaction()))
    }

    /// Like [`transaction`](Self::transaction), with `options` if it begins one.
    #[doc = example!(async_fruit)]
    /// let refused = db.transaction_with(TxOptions::new().read_only(), |_| fruit.delete("lime"));
    /// assert_eq!(refused.await.unwrap_err().kind(), ErrorKind::ReadOnly);
    #[doc = example!(async_end)]
    #[inline]
    #[track_caller]
    pub fn transaction_with<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        options: TxOptions,
        mut body: impl FnMut(AsyncTransaction) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let define = || Definition::new(Propagation::Required).with_options(|_| options);
        self.retrying(define, move |scope| body(scope.into_transaction()))
    }

    /// As [`Db::new_transaction`](crate::Db::new_transaction).
    #[doc = example!(async_db)]
    /// let audit = db.table("audit").await?;
    /// db.test_transaction(|_| db.new_transaction(|_| audit.put("1", "tried"))).await?;
    /// assert!(audit.contains_key("1").await?);
    #[doc = example!(async_end)]
    #[inline]
    #[track_caller]
    pub fn new_transaction<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        mut body: impl FnMut(AsyncTransaction) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let define = || Definition::new(Propagation::RequiresNew);
        self.retrying(define, move |scope| body(scope.into_transaction()))
    }

    /// As [`Db::scope`](crate::Db::scope). The scope opens when the future is first polled.
    #[doc = example!(async_db)]
    /// let users = db.table("users").await?;
    /// db.scope(Propagation::Required, |_| async {
    ///     for name in ["ada", "ada", "bo"] {
    ///         if let Err(error) = db.scope(Propagation::Nested, |_| users.insert(name, "")).await {
    ///             println!("skipped: {error}");
    ///         }
    ///     }
    ///     Ok::<_, Error>(())
    /// })
    /// .await?;
    /// assert_eq!(users.len().await?, 2);
    #[doc = example!(async_end)]
    #[inline]
    #[track_caller]
    pub fn scope<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        definition: impl Into<Definition<E>>,
        body: impl FnOnce(AsyncScope) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let (definition, location) = (definition.into(), Location::caller());
        async move {
            let mut entered = AsyncEntered::default();
            entered.enter_at(self, &definition.settings, location, None).await?;
            let result = entered.make_and_run(pin!(None), body).await;
            let failed = result.as_ref().is_err_and(|error| definition.rolls_back(error));
            entered.exit(failed).await.apply_to(result)
        }
    }

    /// As [`Db::scope_retrying`](crate::Db::scope_retrying).
    #[doc = example!(async_fruit)]
    /// let definition = Definition::default().isolation(Isolation::Snapshot).max_retries(3);
    /// db.scope_retrying(definition, |_| fruit.put("apple", "yellow")).await?;
    /// assert_eq!(fruit.get("apple").await?.unwrap(), "yellow");
    #[doc = example!(async_end)]
    #[inline]
    #[track_caller]
    pub fn scope_retrying<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        definition: impl Into<Definition<E>>,
        body: impl FnMut(AsyncScope) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let definition = definition.into();
        self.retrying(|| definition, body)
    }

    /// The definition is built inside the future, which is then smaller to move.
    #[inline(always)]
    #[track_caller]
    fn retrying<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        define: impl FnOnce() -> Definition<E>,
        mut body: impl FnMut(AsyncScope) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        let location = Location::caller();
        async move {
            let definition = define();
            let mut retry = retry(&definition);
            loop {
                let mut entered = AsyncEntered::default();
                entered.enter_at(self, &definition.settings, location, Some(&retry)).await?;
                let result = entered.make_and_run(pin!(None), &mut body).await;
                let failed = result.as_ref().is_err_and(|error| definition.rolls_back(error));
                let outcome = entered.exit(failed).await;
                match entered.retry_after(outcome, &mut retry) {
                    ControlFlow::Break(outcome) => return outcome.apply_to(result),
                    ControlFlow::Continue(pause) => {
                        drop(result);
                        pause.await;
                    }
                }
            }
        }
    }

    /// As [`Db::test_transaction`](crate::Db::test_transaction).
    #[doc = example!(async_fruit)]
    /// db.test_transaction(|_| fruit.clear()).await?;
    /// assert_eq!(fruit.len().await?, 2);
    #[doc = example!(async_end)]
    #[track_caller]
    pub fn test_transaction<T, E: From<Error>, F: Future<Output = Result<T, E>>>(
        &self,
        body: impl FnOnce(AsyncTransaction) -> F,
    ) -> impl Future<Output = Result<T, E>> {
        self.scope(Propagation::Nested, move |scope| {
            scope.set_rollback_only();
            body(scope.into_transaction())
        })
    }
}
