//! `#[transactional]` on functions that return futures.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use async_trait::async_trait;
use futures_lite::future::yield_now;
use pentimento::{AsyncDb, AsyncTable, BoxError, Error, ErrorKind, Result, transactional};

use crate::common::fails;
use crate::support::{contents, finish, open};

struct Shop {
    db: AsyncDb,
    table: AsyncTable,
    orders: u32,
}

fn shop() -> Shop {
    let (db, table) = open();
    Shop { db, table, orders: 0 }
}

async fn insert_twice(table: &AsyncTable, key: &str) -> Result<()> {
    table.insert(key, "").await?;
    yield_now().await;
    table.insert(key, "").await
}

#[transactional]
impl Shop {
    async fn order(&mut self, key: &str) -> Result<&mut u32> {
        self.orders += 1;
        self.audit().await?;
        if key.is_empty() {
            return Ok(&mut self.orders);
        }
        insert_twice(&self.table, key).await.map(|()| &mut self.orders)
    }

    #[transactional(propagation = RequiresNew, scope = scope)]
    async fn audit(&self) -> Result<impl std::fmt::Debug + use<>> {
        self.table.put("audit", self.orders.to_string()).await?;
        assert!(scope.is_new_transaction());
        Ok(())
    }

    #[transactional(no_rollback_for = error if error.kind() == ErrorKind::DuplicateKey)]
    async fn lenient(self: Arc<Self>) -> Result<()> {
        insert_twice(&self.table, "lenient").await
    }

    #[transactional(read_only)]
    #[expect(clippy::manual_async_fn, reason = "this form is what is tested")]
    fn opaque(&self) -> impl Future<Output = Result<Box<dyn Send>, BoxError>> + Send {
        async move {
            self.table.put("refused", "").await?;
            Ok(Box::new(()) as _)
        }
    }

    #[transactional(propagation = Mandatory)]
    async fn mandatory(&self) -> Result<()> {
        unreachable!("there is no transaction")
    }
}

#[test]
fn the_options_apply_as_they_do_to_a_blocking_function() {
    let mut shop = shop();
    assert_eq!(*finish(shop.order("")).unwrap(), 1);
    fails(finish(shop.order("twice")), ErrorKind::DuplicateKey);
    let refused = finish(shop.opaque()).err().unwrap();
    assert_eq!(refused.downcast_ref::<Error>().unwrap().kind(), ErrorKind::ReadOnly);
    let error = fails(finish(shop.mandatory()), ErrorKind::IllegalState).to_string();
    assert!(error.contains("Shop::mandatory") && error.contains(file!()), "{error}");
    let shop = Arc::new(shop);
    fails(finish(Arc::clone(&shop).lenient()), ErrorKind::DuplicateKey);
    assert_eq!(contents(&shop.table), "audit=2 lenient=");
}

#[transactional(retry = 7, isolation = Snapshot)]
async fn lose(
    db: &AsyncDb,
    table: AsyncTable,
    mut name: String,
    losses: &mut u32,
) -> Result<String> {
    name.push('!');
    if let Some(left) = losses.checked_sub(1) {
        *losses = left;
        db.new_transaction(|_| table.put("k", "rival")).await?;
    }
    table.put("k", &name).await.map(|()| name)
}

#[test]
fn each_attempt_gets_the_arguments_as_they_were_passed() {
    let (db, table) = open();
    assert_eq!(finish(lose(&db, table.clone(), "won".into(), &mut 7)).unwrap(), "won!");
    let error = fails(finish(lose(&db, table, "".into(), &mut 8)), ErrorKind::WriteConflict);
    assert!(error.to_string().contains("8 attempts"), "{error}");
}

#[async_trait]
trait Port: Send + Sync {
    async fn place(&self, key: String, attempts: &AtomicU32) -> Result<()>;
}

#[async_trait]
impl Port for Shop {
    #[transactional(retry)]
    async fn place(&self, key: String, attempts: &AtomicU32) -> Result<()> {
        attempts.fetch_add(1, Relaxed);
        insert_twice(&self.table, &key).await
    }
}

struct Branch(Shop);

#[transactional(db = self.0.db)]
#[async_trait]
impl Port for Branch {
    async fn place(&self, key: String, attempts: &AtomicU32) -> Result<()> {
        attempts.fetch_add(1, Relaxed);
        insert_twice(&self.0.table, &key).await
    }
}

#[test]
fn it_works_inside_and_outside_async_trait() {
    let (shop, branch, attempts) = (shop(), Branch(shop()), AtomicU32::new(0));
    for port in [&shop as &dyn Port, &branch] {
        fails(finish(port.place("k".into(), &attempts)), ErrorKind::DuplicateKey);
    }
    assert_eq!(
        (contents(&shop.table) + &contents(&branch.0.table), attempts.into_inner()),
        (String::new(), 2)
    );
}
