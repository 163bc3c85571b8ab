//! What a scope's body can ask of its scope.

use std::fmt;

use pentimento_propagation::Callback;

use crate::{BoxError, Completion, Isolation, Result, Transaction};

/// An open scope, as [`Db::scope`](crate::Db::scope) lends it to the body. It stays on its thread.
#[doc = example!(db)]
/// db.scope(Propagation::Required, |outer| -> Result<()> {
///     assert!(outer.is_new_transaction() && outer.transaction().is_some());
///     assert!(!outer.is_read_only() && outer.declared_isolation().is_none());
///     db.scope(Propagation::Nested, |inner| Ok(assert!(inner.has_savepoint())))
/// })?;
#[doc = example!(end)]
///
/// # Callbacks
///
/// Callbacks belong to the transaction, and run when the scope that began it ends: every
/// `before_commit`, the commit, every `after_commit`, then every `after_completion`, each in order
/// of registration. If a [`Nested`](crate::Propagation::Nested) scope rolls back, so do the
/// callbacks registered in it. Registering with no transaction fails with
/// [`IllegalState`](crate::ErrorKind::IllegalState).
pub struct Scope(pub(crate) pentimento_propagation::Scope);

impl Scope {
    /// The transaction that the scope runs in, if any.
    #[inline]
    pub fn transaction(&self) -> Option<&Transaction> {
        self.0.transaction().map(Transaction::from_ref)
    }

    /// Whether this scope began its transaction, and so will end it.
    pub fn is_new_transaction(&self) -> bool {
        self.0.is_new_transaction()
    }

    /// Whether this scope itself holds a savepoint.
    pub fn has_savepoint(&self) -> bool {
        self.0.has_savepoint()
    }

    /// The level asked for by the scope that began the transaction. `None` if that left it to the
    /// database, or there is no transaction.
    pub fn declared_isolation(&self) -> Option<Isolation> {
        self.0.declared().isolation
    }

    /// Whether the scope runs in a read-only transaction.
    pub fn is_read_only(&self) -> bool {
        self.0.declared().read_only
    }

    /// Makes this scope end as if it had failed, whatever its body returns.
    ///
    /// A scope that began a transaction or a savepoint rolls back, and returns its result. One that
    /// joined marks the whole transaction, whose commit then gives
    /// [`UnexpectedRollback`](crate::ErrorKind::UnexpectedRollback). With no transaction there is
    /// nothing to undo.
    #[doc = example!(fruit)]
    /// db.scope(Propagation::Required, |scope| {
    ///     scope.set_rollback_only();
    ///     assert!(scope.is_rollback_only());
    ///     fruit.delete("apple")
    /// })?;
    /// assert!(fruit.get("apple")?.is_some());
    #[doc = example!(end)]
    pub fn set_rollback_only(&self) {
        self.0.set_rollback_only();
    }

    /// Whether this scope is marked, or a joined scope that has ended marked the transaction.
    pub fn is_rollback_only(&self) -> bool {
        self.0.is_rollback_only()
    }

    /// Runs `callback` inside the transaction, just before it commits. An error rolls it back, with
    /// [`BeforeCommitFailed`](crate::ErrorKind::BeforeCommitFailed).
    #[doc = example!(db)]
    /// let veto = db.scope(Propagation::Required, |it| it.before_commit(|| Err("no".into())));
    /// assert_eq!(veto.unwrap_err().kind(), ErrorKind::BeforeCommitFailed);
    #[doc = example!(end)]
    pub fn before_commit(
        &self,
        callback: impl FnOnce() -> Result<(), BoxError> + 'static,
    ) -> Result<()> {
        self.0.register(Callback::BeforeCommit(Box::new(callback)))
    }

    /// Runs `callback` after the commit, with no transaction. An error reaches the caller as
    /// [`AfterCommitFailed`](crate::ErrorKind::AfterCommitFailed), and the commit stands.
    #[doc = example!(fruit)]
    /// let (mailer, outbox) = std::sync::mpsc::channel();
    /// db.scope(Propagation::Required, |scope| {
    ///     scope.after_commit(move || Ok(mailer.send("plums are in")?))?;
    ///     assert!(outbox.try_recv().is_err());
    ///     fruit.put("plum", "blue")
    /// })?;
    /// assert_eq!(outbox.try_recv(), Ok("plums are in"));
    #[doc = example!(end)]
    pub fn after_commit(
        &self,
        callback: impl FnOnce() -> Result<(), BoxError> + 'static,
    ) -> Result<()> {
        self.0.register(Callback::AfterCommit(Box::new(callback)))
    }

    /// Runs `callback` last, with no transaction, however this attempt ended.
    #[doc = example!(db)]
    /// let (sender, ended) = std::sync::mpsc::channel();
    /// let report = move |how| sender.send(how).unwrap();
    /// db.scope(Propagation::Required, |scope| scope.after_completion(report))?;
    /// assert_eq!(ended.try_recv(), Ok(Completion::Committed));
    #[doc = example!(end)]
    pub fn after_completion(&self, callback: impl FnOnce(Completion) + 'static) -> Result<()> {
        self.0.register(Callback::AfterCompletion(Box::new(callback)))
    }
}

impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope")
            .field("transaction", &self.transaction().map(Transaction::id))
            .field("is_new_transaction", &self.is_new_transaction())
            .field("has_savepoint", &self.has_savepoint())
            .field("is_rollback_only", &self.is_rollback_only())
            .finish_non_exhaustive()
    }
}
