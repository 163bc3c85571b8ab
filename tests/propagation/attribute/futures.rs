//! A block's attribute warns of each method that it skips for returning a future, and of no other.
//!
//! The compiler is the judge: this file does not build if a warning is missing, or is unexpected.
#![deny(deprecated, unfulfilled_lint_expectations)]

use std::future::{Ready, ready};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use pentimento::{Db, Result, transactional};

use crate::fixture::in_transaction;

type Deferred<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

fn finish<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("nothing here waits"),
    }
}

struct Service {
    db: Db,
}

/// A contract on the price of grain, and so no reason to warn.
struct GrainFuture(bool);

#[transactional]
impl Service {
    #[expect(deprecated)]
    async fn asynchronous(&self) -> bool {
        in_transaction(&self.db)
    }

    #[expect(deprecated)]
    fn opaque(&self) -> impl Future<Output = Result<bool>> + Send {
        ready(Ok(in_transaction(&self.db)))
    }

    /// The shape that `#[async_trait]` gives a method.
    #[expect(deprecated)]
    fn boxed<'life0, 'async_trait>(
        &'life0 self,
    ) -> ::core::pin::Pin<Box<dyn ::core::future::Future<Output = bool> + Send + 'async_trait>>
    where
        'life0: 'async_trait,
    {
        Box::pin(async move { in_transaction(&self.db) })
    }

    #[expect(deprecated)]
    fn aliased(&self) -> Deferred<'_, bool> {
        Box::pin(async { in_transaction(&self.db) })
    }

    #[expect(deprecated)]
    fn optional(&self) -> Option<Deferred<'_, bool>> {
        Some(self.aliased())
    }

    #[expect(deprecated)]
    fn generic<F: Future>(db: &Db, make: fn(bool) -> F) -> F {
        make(in_transaction(db))
    }

    #[transactional(skip)]
    async fn skipped(&self) -> Result<bool> {
        Ok(in_transaction(&self.db))
    }

    fn has_no_database() -> Ready<bool> {
        ready(false)
    }

    fn only_named_so(&self) -> Option<GrainFuture> {
        Some(GrainFuture(in_transaction(&self.db)))
    }

    fn iterator(&self) -> impl Iterator<Item = bool> {
        [in_transaction(&self.db)].into_iter()
    }
}

#[test]
fn a_method_that_returns_a_future_still_builds_and_runs_outside_a_scope() -> Result<()> {
    let service = Service { db: Db::in_memory() };
    let in_transaction = [
        finish(service.asynchronous()),
        finish(service.opaque())?,
        finish(service.boxed()),
        finish(service.aliased()),
        finish(service.optional().unwrap()),
        finish(Service::generic(&service.db, ready)),
        finish(service.skipped())?,
        finish(Service::has_no_database()),
        service.only_named_so().unwrap().0,
        service.iterator().next().unwrap(),
    ];
    assert_eq!(in_transaction, [false; 10]);
    Ok(())
}

#[transactional(db = self.db())]
trait Port {
    type Reply: Future<Output = bool>;

    fn db(&self) -> &Db;

    fn required(&self) -> Self::Reply;

    #[transactional(skip)]
    fn skipped_by_the_trait(&self) -> Ready<bool>;

    #[expect(deprecated)]
    fn provided(&self) -> impl Future<Output = bool> {
        ready(in_transaction(self.db()))
    }
}

#[transactional(inherit)]
impl Port for Service {
    type Reply = Ready<bool>;

    fn db(&self) -> &Db {
        &self.db
    }

    #[expect(deprecated)]
    fn required(&self) -> Self::Reply {
        ready(in_transaction(&self.db))
    }

    fn skipped_by_the_trait(&self) -> Ready<bool> {
        ready(in_transaction(&self.db))
    }
}

#[test]
fn a_trait_and_its_heirs_warn_where_the_body_is() {
    let port = Service { db: Db::in_memory() };
    let in_transaction =
        [finish(port.required()), finish(port.skipped_by_the_trait()), finish(port.provided())];
    assert_eq!(in_transaction, [false; 3]);
}
