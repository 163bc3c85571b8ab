//! Finds the transaction for a task's call, and checks that the caller may use it now.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pentimento_base::{Error, Result};
use pentimento_engine::{Database, Retrying, TaskCall, TaskCommit, Transaction, TxOptions};

use crate::frame::{self, CurrentTask, sibling_is_nested};
use crate::manager::{self, TransactionManager};
use crate::retry::{Pause, Retry};
use crate::settings::{DEFAULT_MAX_RETRIES, Origin};
use crate::shared::SharedState;
use crate::task_frame::{Nesting, TaskCallback, TaskFrame, TaskRef};

impl TaskFrame {
    /// The nesting as it is now, if the caller is inside every `Nested` scope that is open. It is if
    /// this scope is, or the innermost one of the transaction that is being polled.
    #[inline(always)]
    pub(crate) fn check_nesting(&self) -> Result<Nesting> {
        let nesting = self.nesting();
        if nesting.depth() == 0 || self.is_caller_at(nesting.depth()) {
            Ok(nesting)
        } else {
            Err(sibling_is_nested())
        }
    }

    fn is_caller_at(&self, depth: u32) -> bool {
        let of_same = |it: &TaskFrame| std::ptr::eq(it.root(), self.root()).then_some(it.depth);
        (self.depth == depth && !self.has_ended()) || frame::find_in_tasks(of_same) == Some(depth)
    }

    /// Whether a call is sure to pass the checks of [`call_by_handle`](Self::call_by_handle).
    #[inline(always)]
    pub fn admits_any_caller(&self) -> bool {
        self.nesting().depth() == 0 && !self.has_ended()
    }

    /// Runs one attempt at a call that was made inside `scope`, if there is one.
    #[inline(always)]
    pub fn call<T>(scope: Option<&Self>, attempt: impl FnOnce() -> Result<T>) -> Result<T> {
        let nesting = scope.map(Self::check_nesting).transpose()?;
        let result = attempt();
        match scope {
            Some(scope) if Some(scope.nesting()) != nesting && result.is_ok() => {
                Err(scope.raced_with_nested())
            }
            _ => result,
        }
    }

    /// As [`call`](Self::call), for one that was made through the scope's handle.
    #[inline(always)]
    pub fn call_by_handle<T>(
        scope: Option<&Self>,
        attempt: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        scope.map_or(Ok(()), Self::check_not_ended)?;
        Self::call(scope, attempt)
    }

    /// Another thread opened or ended a `Nested` scope during the call. Nobody can tell on which side
    /// of the savepoint its writes are, so the transaction must not commit.
    #[cold]
    fn raced_with_nested(&self) -> Error {
        let name = Some("a call beside a Nested scope".into());
        self.root().mark(&Origin { name, location: Location::caller() });
        sibling_is_nested()
    }

    /// Adds a callback to the transaction.
    pub fn register(&self, callback: TaskCallback) -> Result<()> {
        Self::call_by_handle(Some(self), || self.add_callback(callback))
    }
}

impl TransactionManager {
    /// The innermost async scope on the database that is being polled, if it has a transaction.
    #[inline]
    pub fn current_task(&self) -> Option<TaskRef> {
        CurrentTask::of(self.id).filter(|task| task.is_current()).map(|task| TaskRef::clone(&task))
    }

    /// The transactions that cannot end while the future that is being polled waits.
    pub fn task_transactions(&self) -> Vec<Transaction> {
        let mut all = Vec::new();
        frame::find_in_tasks(|task| {
            let roots = [Some(task.root()), task.suspended.as_deref()].into_iter().flatten();
            all.extend(roots.filter_map(TaskFrame::try_transaction).map(Transaction::as_guest));
            None::<()>
        });
        all
    }
}

/// What a call does if its task has no transaction.
#[derive(Clone, Copy)]
pub enum Fallback<'a> {
    /// It runs in a read-only transaction of its own.
    Read,
    /// It runs in one that may lock.
    Lock,
    /// The same, for a write to the table of this name, which `require_scope` refuses.
    Write(&'a str),
}

/// A task's call that joins its current transaction, or else commits by itself and retries conflicts.
pub struct AmbientCall<T> {
    call: TaskCall,
    /// The scope that it was first polled in, once it has had to wait.
    scope: Option<TaskRef>,
    autocommit: Option<Autocommit<T>>,
}

struct Autocommit<T> {
    commit: TaskCommit,
    transaction: Option<Transaction>,
    /// The verb's result, while the transaction commits.
    value: Option<T>,
    /// It is boxed to keep every verb's future small, since moving those is much of a call's cost.
    retrying: Option<Box<(Retry, Option<Pause>)>>,
}

impl<T> Default for AmbientCall<T> {
    #[inline(always)]
    fn default() -> Self {
        Self { call: TaskCall::default(), scope: None, autocommit: None }
    }
}

impl<T> AmbientCall<T> {
    /// Runs `verb`, unless it still has to wait.
    #[inline(always)]
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
        manager: &TransactionManager,
        fallback: Fallback,
        mut verb: impl FnMut(&Transaction) -> Result<T>,
    ) -> Poll<Result<T>> {
        let is_first = self.scope.is_none() && self.autocommit.is_none();
        let current = if is_first { CurrentTask::of(manager.id) } else { None };
        let scope = current.as_deref().filter(|task| task.is_current()).or(self.scope.as_ref());
        let Some(scope) = scope else {
            let is_unscoped = is_first && current.is_none();
            return match fallback {
                Fallback::Write(table) if is_unscoped && manager.rules.require_scope => {
                    Poll::Ready(Err(manager::no_scope(table, "task")))
                }
                _ => self.poll_autocommit(context, &manager.database, fallback, verb),
            };
        };
        let tx = scope.transaction();
        let polled = self.call.poll(
            context,
            tx,
            #[inline(always)]
            || TaskFrame::call(Some(scope), || verb(tx)),
        );
        if polled.is_pending() && is_first {
            self.scope = current.map(|task| TaskRef::clone(&task));
        }
        polled
    }

    /// This stays out of line to keep each verb small.
    #[inline(never)]
    fn poll_autocommit(
        &mut self,
        context: &mut Context<'_>,
        database: &Database,
        fallback: Fallback,
        mut verb: impl FnMut(&Transaction) -> Result<T>,
    ) -> Poll<Result<T>> {
        let Autocommit { commit, transaction, value, retrying } =
            self.autocommit.get_or_insert_with(|| {
                let (commit, transaction, value, retrying) = Default::default();
                Autocommit { commit, transaction, value, retrying }
            });
        let options = match fallback {
            Fallback::Read => TxOptions::new().read_only(),
            Fallback::Lock | Fallback::Write(_) => TxOptions::new(),
        };
        loop {
            let mut attempt = Retrying::No;
            if let Some((retry, pause)) = retrying.as_deref_mut() {
                ready!(pause.as_mut().map_or(Poll::Ready(()), |it| Pin::new(it).poll(context)));
                (*pause, attempt) = (None, retry.retrying());
            }
            let tx = match transaction {
                Some(tx) => &*tx,
                None => transaction.insert(database.begin_for_task(&options, attempt)?),
            };
            let ran = match value {
                Some(_) => Ok(()),
                None => {
                    ready!(self.call.poll(context, tx, || verb(tx))).map(|it| *value = Some(it))
                }
            };
            let conflict = match ran {
                Ok(()) => match (ready!(commit.poll(context, tx)), value.take()) {
                    (Ok(()), Some(value)) => return Poll::Ready(Ok(value)),
                    (Err(conflict), _) if conflict.is_retryable() => conflict,
                    (Err(error), _) => return Poll::Ready(Err(error)),
                    (Ok(()), None) => unreachable!("the verb has run"),
                },
                Err(error) => tx.conflict().ok_or(error)?,
            };
            let (retry, pause) = &mut **retrying
                .get_or_insert_with(|| Box::new((Retry::new(DEFAULT_MAX_RETRIES), None)));
            *pause = Some(retry.pause(conflict, tx)?);
            *transaction = None;
        }
    }
}
