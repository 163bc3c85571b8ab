//! What an async scope's body can ask of its scope.

use std::fmt;

use pentimento_propagation::{Callback, TaskRef, Work};

use super::transaction::AsyncTransaction;
use crate::{BoxError, Completion, Isolation, Result};

/// A [`Scope`](crate::Scope) of a task, as [`AsyncDb::scope`](crate::AsyncDb::scope) gives it to the
/// body. Clones are cheap. Once the scope has ended, whatever can fail gives `IllegalState`.
#[doc = example!(async_db)]
/// db.scope(Propagation::Required, |scope| async move {
///     assert!(scope.is_new_transaction() && scope.transaction().is_some());
///     assert!(!scope.has_savepoint() && !scope.is_read_only());
///     Ok::<_, Error>(assert!(scope.declared_isolation().is_none()))
/// })
/// .await?;
#[doc = example!(async_end)]
///
/// # Callbacks
///
/// They run as a [`Scope`](crate::Scope)'s do, when the scope that began the transaction ends. A
/// closure runs on the task's thread. To reach the database without blocking that, register a future.
///
/// If the scope's future is dropped, its futures never run, and its closures still do. After a commit
/// that completes by itself, they run on a thread of the database's.
#[derive(Clone)]
pub struct AsyncScope(pub(super) TaskRef);

impl AsyncScope {
    /// The transaction that the scope runs in, if any.
    pub fn transaction(&self) -> Option<AsyncTransaction> {
        self.0.try_transaction().map(|_| self.clone().into_transaction())
    }

    #[inline]
    pub(super) fn into_transaction(self) -> AsyncTransaction {
        AsyncTransaction::scoped(self.0)
    }

    /// Whether this scope began its transaction, and so will end it.
    pub fn is_new_transaction(&self) -> bool {
        self.0.is_new_transaction()
    }

    /// Whether this scope itself holds a savepoint.
    pub fn has_savepoint(&self) -> bool {
        self.0.has_savepoint()
    }

    /// As [`Scope::declared_isolation`](crate::Scope::declared_isolation).
    pub fn declared_isolation(&self) -> Option<Isolation> {
        self.0.declared().isolation
    }

    /// Whether the scope runs in a read-only transaction.
    pub fn is_read_only(&self) -> bool {
        self.0.declared().read_only
    }

    /// As [`Scope::set_rollback_only`](crate::Scope::set_rollback_only).
    #[doc = example!(async_fruit)]
    /// db.scope(Propagation::Required, |scope| {
    ///     scope.set_rollback_only();
    ///     assert!(scope.is_rollback_only());
    ///     fruit.delete("apple")
    /// })
    /// .await?;
    /// assert!(fruit.contains_key("apple").await?);
    #[doc = example!(async_end)]
    pub fn set_rollback_only(&self) {
        self.0.set_rollback_only();
    }

    /// Whether this scope is marked, or a joined scope that has ended marked the transaction.
    pub fn is_rollback_only(&self) -> bool {
        self.0.is_rollback_only()
    }

    /// As [`Scope::before_commit`](crate::Scope::before_commit).
    #[doc = example!(async_db)]
    /// let veto = |scope: AsyncScope| async move { scope.before_commit(|| Err("no".into())) };
    /// let vetoed = db.scope(Propagation::Required, veto).await;
    /// assert_eq!(vetoed.unwrap_err().kind(), ErrorKind::BeforeCommitFailed);
    #[doc = example!(async_end)]
    pub fn before_commit(
        &self,
        callback: impl FnOnce() -> Result<(), BoxError> + Send + 'static,
    ) -> Result<()> {
        self.0.register(Callback::BeforeCommit(Work::Plain(Box::new(callback))))
    }

    /// As [`before_commit`](Self::before_commit), for a future, which is awaited inside the transaction.
    #[doc = example!(async_db)]
    /// let audit = db.table("audit").await?;
    /// let log = audit.clone();
    /// db.scope(Propagation::Required, |scope| async move {
    ///     scope.before_commit_async(async move { Ok(log.put("1", "checked").await?) })
    /// })
    /// .await?;
    /// assert!(audit.contains_key("1").await?);
    #[doc = example!(async_end)]
    pub fn before_commit_async(
        &self,
        callback: impl Future<Output = Result<(), BoxError>> + Send + 'static,
    ) -> Result<()> {
        self.0.register(Callback::BeforeCommit(Work::Future(Box::pin(callback))))
    }

    /// As [`Scope::after_commit`](crate::Scope::after_commit).
    #[doc = example!(async_db)]
    /// let (mailer, outbox) = std::sync::mpsc::channel();
    /// db.scope(Propagation::Required, |scope| async move {
    ///     scope.after_commit(move || Ok(mailer.send("plums are in")?))
    /// })
    /// .await?;
    /// assert_eq!(outbox.try_recv(), Ok("plums are in"));
    #[doc = example!(async_end)]
    pub fn after_commit(
        &self,
        callback: impl FnOnce() -> Result<(), BoxError> + Send + 'static,
    ) -> Result<()> {
        self.0.register(Callback::AfterCommit(Work::Plain(Box::new(callback))))
    }

    /// As [`after_commit`](Self::after_commit), for a future, which is awaited with no transaction.
    #[doc = example!(async_db)]
    /// let failed = db.scope(Propagation::Required, |scope| async move {
    ///     scope.after_commit_async(async { Err("the mail bounced".into()) })
    /// });
    /// assert_eq!(failed.await.unwrap_err().kind(), ErrorKind::AfterCommitFailed);
    #[doc = example!(async_end)]
    pub fn after_commit_async(
        &self,
        callback: impl Future<Output = Result<(), BoxError>> + Send + 'static,
    ) -> Result<()> {
        self.0.register(Callback::AfterCommit(Work::Future(Box::pin(callback))))
    }

    /// As [`Scope::after_completion`](crate::Scope::after_completion). It runs even if the scope's
    /// future is dropped.
    #[doc = example!(async_db)]
    /// let (sender, ended) = std::sync::mpsc::channel();
    /// let report = move |how| sender.send(how).unwrap();
    /// db.scope(Propagation::Required, |scope| async move { scope.after_completion(report) }).await?;
    /// assert_eq!(ended.try_recv(), Ok(Completion::Committed));
    #[doc = example!(async_end)]
    pub fn after_completion(
        &self,
        callback: impl FnOnce(Completion) + Send + 'static,
    ) -> Result<()> {
        self.0.register(Callback::AfterCompletion(Box::new(callback)))
    }
}

impl fmt::Debug for AsyncScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncScope")
            .field("transaction", &self.0.try_transaction().map(|tx| tx.id()))
            .field("is_new_transaction", &self.is_new_transaction())
            .field("has_savepoint", &self.has_savepoint())
            .field("is_rollback_only", &self.is_rollback_only())
            .finish_non_exhaustive()
    }
}
