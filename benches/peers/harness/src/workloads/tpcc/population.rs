//! The database's initial rows, the same for every engine.

use fastrand::Rng;

use super::schema::Row;
use super::schema::column::*;
use crate::data::tpcc::{DISTRICTS, Scale, Table};
use crate::engine::TableId;

/// What each customer has paid at the start.
const FIRST_PAYMENT: i64 = 1_000;

#[derive(Default)]
struct Rows(Vec<(TableId, Vec<u8>, Vec<u8>)>);

impl Rows {
    fn add(&mut self, table: Table, key: &[u32], row: Row) {
        let (key, value) = (table.key(key), row.encode(table));
        self.0.push((table as TableId, key.as_ref().to_vec(), value.as_ref().to_vec()));
    }
}

/// Every row, made a district or a warehouse at a time.
pub(super) fn rows(scale: Scale) -> impl Iterator<Item = (TableId, Vec<u8>, Vec<u8>)> {
    let warehouses = (0..scale.warehouses).map(move |w| warehouse(scale, w));
    let districts = scale.districts().map(move |(w, d)| district(scale, w, d));
    std::iter::once(items(scale)).chain(warehouses).chain(districts).flat_map(|rows| rows.0)
}

fn items(scale: Scale) -> Rows {
    let (mut rows, mut rng) = (Rows::default(), Rng::with_seed(0));
    for item in 0..scale.items {
        rows.add(Table::Item, &[item], Row::default().with(I_PRICE, rng.i64(100..=10_000)));
    }
    rows
}

fn warehouse(scale: Scale, w: u32) -> Rows {
    let (mut rows, mut rng) = (Rows::default(), Rng::with_seed(w.into()));
    let paid = FIRST_PAYMENT * i64::from(scale.customers * DISTRICTS);
    rows.add(
        Table::Warehouse,
        &[w],
        Row::default().with(W_YTD, paid).with(W_TAX, rng.i64(0..=2_000)),
    );
    for item in 0..scale.items {
        rows.add(Table::Stock, &[w, item], Row::default().with(S_QUANTITY, rng.i64(10..=100)));
    }
    rows
}

fn district(scale: Scale, w: u32, d: u32) -> Rows {
    let (mut rows, mut rng) = (Rows::default(), Rng::with_seed((w * DISTRICTS + d).into()));
    let district = Row::default()
        .with(D_YTD, FIRST_PAYMENT * i64::from(scale.customers))
        .with(D_TAX, rng.i64(0..=2_000))
        .with(D_NEXT_O_ID, scale.customers);
    rows.add(Table::District, &[w, d], district);

    for c in 0..scale.customers {
        let customer = Row::default()
            .with(C_BALANCE, -FIRST_PAYMENT)
            .with(C_YTD_PAYMENT, FIRST_PAYMENT)
            .with(C_PAYMENT_CNT, 1)
            .with(C_DISCOUNT, rng.i64(0..=5_000));
        rows.add(Table::Customer, &[w, d, c], customer);
        let name = if c < scale.last_names() { c } else { rng.u32(..scale.last_names()) };
        rows.add(Table::CustomerByName, &[w, d, name, c], Row::default());
        let payment = Row::default().with(H_AMOUNT, FIRST_PAYMENT).with(H_W_ID, w).with(H_D_ID, d);
        rows.add(Table::History, &[w, d, c, 1], payment);
    }

    let mut buyers: Vec<u32> = (0..scale.customers).collect();
    rng.shuffle(&mut buyers);
    for (o, c) in (0..).zip(buyers) {
        let delivered = o < scale.first_new_order();
        let lines = rng.u32(5..=15);
        let carrier = if delivered { rng.i64(1..=10) } else { 0 };
        let order =
            Row::default().with(O_C_ID, c).with(O_OL_CNT, lines).with(O_CARRIER_ID, carrier);
        rows.add(Table::Order, &[w, d, o], order);
        rows.add(Table::OrderByCustomer, &[w, d, c, !o], Row::default());
        if !delivered {
            rows.add(Table::NewOrder, &[w, d, o], Row::default());
        }
        for number in 0..lines {
            let line = Row::default()
                .with(OL_I_ID, rng.u32(..scale.items))
                .with(OL_SUPPLY_W_ID, w)
                .with(OL_QUANTITY, 5)
                .with(OL_AMOUNT, if delivered { 0 } else { rng.i64(1..1_000_000) })
                .with(OL_DELIVERED, delivered);
            rows.add(Table::OrderLine, &[w, d, o, number], line);
        }
    }
    rows
}
