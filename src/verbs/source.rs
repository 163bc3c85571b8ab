//! Where a verb's transaction comes from: a `Transaction` gives itself, and a `Table` finds the
//! thread's current one or begins its own. The async types do the same for a task.

use std::task::{Context, Poll};

use pentimento_base::Span;
use pentimento_engine::{self as engine, Database, Predicate, TaskCall};
use pentimento_propagation::{AmbientCall, Fallback};

use crate::typed::{Key, Value};
use crate::{AsyncTable, AsyncTransaction, Result, Scan, Table, Transaction, TxOptions};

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

/// Runs a verb on a [`TransactionSource`].
macro_rules! run_blocking {
    ($source:ident, $access:expr, $verb:expr) => {
        $source.run($access, $verb)
    };
}

/// Awaits a verb on a [`TaskSource`]. The future names no closure in a bound, because the compiler
/// could then not always show that it is `Send`.
macro_rules! run_async {
    ($source:ident, $access:expr, $verb:expr) => {{
        use source::TaskSource as _;
        let (mut call, mut verb) = (Default::default(), source::verb($verb));
        crate::asynchronous::inline::poll_fn(
            #[inline(always)]
            |context| $source.poll(&mut call, context, $access, &mut verb),
        )
        .await
    }};
}

pub(super) use {run_async, run_blocking};

/// Tells the compiler a closure's signature.
#[inline(always)]
pub(super) fn verb<T, F: FnMut(&engine::Transaction) -> Result<T>>(verb: F) -> F {
    verb
}

pub(super) trait TaskSource<T, Call> {
    fn poll(
        &self,
        call: &mut Call,
        context: &mut Context<'_>,
        access: Access,
        verb: &mut impl Verb<T>,
    ) -> Poll<Result<T>>;
}

impl<T> TaskSource<T, TaskCall> for AsyncTransaction {
    #[inline(always)]
    fn poll(
        &self,
        call: &mut TaskCall,
        context: &mut Context<'_>,
        _: Access,
        verb: &mut impl Verb<T>,
    ) -> Poll<Result<T>> {
        self.poll_call(
            call,
            context,
            #[inline(always)]
            |tx| verb(tx),
        )
    }
}

impl<T, K: Key, V: Value> TaskSource<T, AmbientCall<T>> for AsyncTable<K, V> {
    #[inline(always)]
    fn poll(
        &self,
        call: &mut AmbientCall<T>,
        context: &mut Context<'_>,
        access: Access,
        verb: &mut impl Verb<T>,
    ) -> Poll<Result<T>> {
        let fallback = match access {
            Access::Read => Fallback::Read,
            Access::Lock => Fallback::Lock,
            Access::Write => Fallback::Write(self.name()),
        };
        call.poll(
            context,
            &self.blocking().manager,
            fallback,
            #[inline(always)]
            |tx| verb(tx),
        )
    }
}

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
