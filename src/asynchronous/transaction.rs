//! A task's transaction, its savepoints and its end. Its data verbs are in `verbs`.

use std::fmt;
use std::task::{Context, Poll};

use pentimento_base::{Span, error};
use pentimento_engine::{self as engine, Predicate, TaskCall, TaskCommit};
use pentimento_propagation::{TaskFrame, TaskRef};

use super::inline::poll_fn;
use super::scan::{AsyncScan, ScanScope};
use crate::typed::{Key, Value};
use crate::{ErrorKind, Result, Savepoint, Scan, Table, TxId};

/// A [`Transaction`](crate::Transaction) for async code, with the same verbs and errors.
///
/// Calls that are awaited together run one at a time, so one that waits for a lock holds up the rest.
///
/// One from [`AsyncDb::begin`](crate::AsyncDb::begin) rolls back when it is dropped. One that a scope
/// gives to its body is only a handle: the scope ends the transaction, and from then on the handle's
/// calls give `IllegalState`.
#[doc = example!(async_tx)]
/// tx.put(&fruit, "plum", "blue").await?;
/// tx.commit().await?;
/// assert_eq!(fruit.get("plum").await?.unwrap(), "blue");
#[doc = example!(async_end)]
#[must_use = "a transaction that is dropped rolls back"]
pub struct AsyncTransaction(Source);

enum Source {
    Own(engine::Transaction),
    Scoped(TaskRef),
}

impl AsyncTransaction {
    #[inline]
    pub(crate) fn own(transaction: engine::Transaction) -> Self {
        Self(Source::Own(transaction))
    }

    /// The scope must have a transaction.
    #[inline]
    pub(super) fn scoped(scope: TaskRef) -> Self {
        Self(Source::Scoped(scope))
    }

    #[inline(always)]
    fn parts(&self) -> (&engine::Transaction, Option<&TaskFrame>) {
        match &self.0 {
            Source::Own(transaction) => (transaction, None),
            Source::Scoped(scope) => {
                (scope.try_transaction().expect("the scope has a transaction"), Some(scope))
            }
        }
    }

    #[inline(always)]
    pub(crate) fn poll_call<T>(
        &self,
        call: &mut TaskCall,
        context: &Context<'_>,
        mut verb: impl FnMut(&engine::Transaction) -> Result<T>,
    ) -> Poll<Result<T>> {
        let (tx, scope) = self.parts();
        call.poll(
            context,
            tx,
            #[inline(always)]
            || {
                TaskFrame::call_by_handle(
                    scope,
                    #[inline(always)]
                    || verb(tx),
                )
            },
        )
    }

    fn call<T>(
        &self,
        verb: impl Fn(&engine::Transaction) -> Result<T> + Send,
    ) -> impl Future<Output = Result<T>> + Send {
        let mut call = TaskCall::default();
        std::future::poll_fn(move |context| self.poll_call(&mut call, context, &verb))
    }

    #[inline]
    pub(crate) fn scan<K: Key, V: Value>(
        &self,
        table: &Table<K, V>,
        span: Span,
        predicate: Option<Predicate>,
    ) -> AsyncScan<'_, K, V> {
        let (tx, scope) = self.parts();
        let scope = scope.map_or(ScanScope::None, ScanScope::OfHandle);
        AsyncScan::new(Scan::new(tx.scan(&table.rows, span, predicate)), scope)
    }

    /// As [`Transaction::id`](crate::Transaction::id).
    #[doc = example!(async_db)]
    /// assert_ne!(db.begin().await?.id(), db.begin().await?.id());
    #[doc = example!(async_end)]
    #[must_use]
    pub fn id(&self) -> TxId {
        self.parts().0.id()
    }

    /// As [`Transaction::drop_table`](crate::Transaction::drop_table).
    #[doc = example!(async_tx)]
    /// assert!(tx.drop_table("fruit").await?);
    /// tx.commit().await?;
    /// assert!(db.table_names().await?.is_empty());
    #[doc = example!(async_end)]
    pub async fn drop_table(&self, name: &str) -> Result<bool> {
        self.call(|tx| tx.drop_table(name)).await
    }

    /// As [`Transaction::rename_table`](crate::Transaction::rename_table).
    #[doc = example!(async_tx)]
    /// tx.rename_table("fruit", "produce").await?;
    /// tx.commit().await?;
    /// assert_eq!(db.table_names().await?, ["produce"]);
    #[doc = example!(async_end)]
    pub async fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        self.call(|tx| tx.rename_table(from, to)).await
    }

    /// As [`Transaction::savepoint`](crate::Transaction::savepoint).
    #[doc = example!(async_tx)]
    /// let before = tx.savepoint().await?;
    /// tx.delete(&fruit, "apple").await?;
    /// tx.rollback_to(&before).await?;
    /// assert!(tx.contains_key(&fruit, "apple").await?);
    #[doc = example!(async_end)]
    pub async fn savepoint(&self) -> Result<Savepoint> {
        self.call(|tx| tx.savepoint()).await
    }

    /// As [`Transaction::rollback_to`](crate::Transaction::rollback_to).
    #[doc = example!(async_tx)]
    /// let (first, second) = (tx.savepoint().await?, tx.savepoint().await?);
    /// tx.rollback_to(&first).await?;
    /// assert_eq!(tx.rollback_to(&second).await.unwrap_err().kind(), ErrorKind::InvalidArgument);
    #[doc = example!(async_end)]
    pub async fn rollback_to(&self, savepoint: &Savepoint) -> Result<()> {
        self.call(|tx| tx.rollback_to(savepoint)).await
    }

    /// As [`Transaction::release`](crate::Transaction::release).
    #[doc = example!(async_tx)]
    /// let before = tx.savepoint().await?;
    /// tx.delete(&fruit, "apple").await?;
    /// tx.release(before).await?;
    /// assert!(!tx.contains_key(&fruit, "apple").await?);
    #[doc = example!(async_end)]
    pub async fn release(&self, savepoint: Savepoint) -> Result<()> {
        self.call(|tx| tx.release(&savepoint)).await
    }

    /// As [`Transaction::commit`](crate::Transaction::commit). If the future is dropped, the commit
    /// rolls back unless it has its place in the log, and then completes by itself.
    #[doc = example!(async_tx)]
    /// tx.put(&fruit, "plum", "blue").await?;
    /// tx.commit().await?;
    /// assert!(fruit.contains_key("plum").await?);
    #[doc = example!(async_end)]
    ///
    /// # Errors
    ///
    /// A scope's handle gives `IllegalState`, and leaves the transaction as it is.
    #[inline]
    pub async fn commit(self) -> Result<()> {
        let Source::Own(tx) = &self.0 else {
            let message = "this transaction belongs to a scope, which commits it; return `Ok` from \
                           the scope's body";
            return Err(error::new(ErrorKind::IllegalState, message));
        };
        let mut commit = TaskCommit::default();
        poll_fn(
            #[inline(always)]
            |context| commit.poll(context, tx),
        )
        .await
    }

    /// As [`Transaction::rollback`](crate::Transaction::rollback). It never waits. A scope's handle
    /// makes its scope [rollback-only](crate::AsyncScope::set_rollback_only) instead.
    #[doc = example!(async_tx)]
    /// tx.put(&fruit, "plum", "blue").await?;
    /// tx.rollback().await;
    /// assert!(!fruit.contains_key("plum").await?);
    #[doc = example!(async_end)]
    #[inline]
    pub async fn rollback(self) {
        match &self.0 {
            Source::Own(transaction) => transaction.rollback(),
            Source::Scoped(scope) => scope.set_rollback_only(),
        }
    }
}

impl fmt::Debug for AsyncTransaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AsyncTransaction({})", self.id())
    }
}
