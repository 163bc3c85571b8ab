//! An order service: customers with a unique e-mail address, their orders, and a queue of jobs that
//! eight workers share.
//!
//! Run it with `cargo run --example orders`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use pentimento::{Db, ErrorKind, Index, Key, Result, Sequence, Table, transactional};
use serde::{Deserialize, Serialize};

#[derive(Key, Serialize, Deserialize, Clone, Copy, Debug)]
struct CustomerId(u64);

#[derive(Key, Clone, Copy, Debug)]
struct OrderId(u64);

#[derive(Serialize, Deserialize)]
struct Customer {
    mail: String,
}

#[derive(Serialize, Deserialize)]
struct Order {
    customer: CustomerId,
    item: String,
    is_shipped: bool,
}

struct Shop {
    db: Db,
    ids: Sequence,
    customers: Table<CustomerId, Customer>,
    orders: Table<OrderId, Order>,
    orders_by_customer: Index<CustomerId, OrderId, Order>,
    to_ship: Table<OrderId, ()>,
}

impl Shop {
    fn open(db: Db) -> Result<Self> {
        let (customers, orders) = (db.typed_table("customers")?, db.typed_table("orders")?);
        customers.unique_index("by_mail", |it: &Customer| it.mail.to_lowercase())?;
        Ok(Self {
            orders_by_customer: orders.index("by_customer", |it: &Order| it.customer)?,
            to_ship: db.typed_table("to_ship")?,
            ids: db.sequence("ids")?,
            customers,
            orders,
            db,
        })
    }

    /// Fails with `DuplicateKey` if the address is taken.
    fn sign_up(&self, mail: &str) -> Result<CustomerId> {
        let id = CustomerId(self.ids.next()?);
        self.customers.insert(id, Customer { mail: mail.into() })?;
        Ok(id)
    }

    /// The order, its index entry and its job are committed together.
    #[transactional]
    fn place_order(&self, customer: CustomerId, item: &str) -> Result<OrderId> {
        let id = OrderId(self.ids.next()?);
        self.orders.insert(id, Order { customer, item: item.into(), is_shipped: false })?;
        self.to_ship.insert(id, ())?;
        Ok(id)
    }

    /// Ships the oldest order that no other worker has. Returns false if there is none.
    #[transactional]
    fn ship_one(&self, send: &impl Fn(OrderId)) -> Result<bool> {
        let job = self.to_ship.iter().for_update().skip_locked().next().transpose()?;
        let Some((id, ())) = job else { return Ok(false) };
        send(id);
        self.orders.update(id, |order| order.map(|order| Order { is_shipped: true, ..order }))?;
        self.to_ship.delete(id)
    }
}

fn main() -> anyhow::Result<()> {
    let dir = tempfile::tempdir()?;
    let shop = Shop::open(Db::open(&dir)?)?;

    let (ada, bob) = (shop.sign_up("ada@example.com")?, shop.sign_up("bob@example.com")?);
    let refused = shop.sign_up("Ada@Example.com").unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::DuplicateKey);
    println!("refused: {refused}");

    for _ in 0..200 {
        shop.place_order(ada, "ink")?;
        shop.place_order(bob, "paper")?;
    }

    let parcels = AtomicU64::new(0);
    let work = || -> Result<()> {
        while shop.ship_one(&|_| _ = parcels.fetch_add(1, Ordering::Relaxed))? {}
        Ok(())
    };
    thread::scope(|scope| {
        let workers = [(); 8].map(|()| scope.spawn(work));
        workers.into_iter().try_for_each(|worker| worker.join().unwrap())
    })?;
    let (parcels, orders) = (parcels.into_inner(), shop.orders.len()?);
    println!("8 workers sent {parcels} parcels for {orders} orders");
    assert!(parcels == orders && shop.to_ship.is_empty()?);

    let (id, latest) = shop.orders_by_customer.get(ada).next_back().unwrap()?;
    println!("Ada's latest order is {id:?}: {}, shipped: {}", latest.item, latest.is_shipped);
    assert!(latest.item == "ink" && latest.is_shipped);
    Ok(())
}
