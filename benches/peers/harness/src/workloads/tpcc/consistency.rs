//! TPC-C's consistency conditions, checked from one scan of each table that changes.

use std::collections::HashMap;

use anyhow::{Result, ensure};

use super::schema::column::*;
use super::schema::{KeyParts, Row};
use super::terminal::Committed;
use crate::data::tpcc::{Scale, Table};
use crate::engine::{Reader, TxResult};

#[derive(Default)]
struct District {
    row: Row,
    paid_in_history: i64,
    orders: Vec<Order>,
}

#[derive(Default)]
struct Order {
    id: u32,
    row: Row,
    is_new: bool,
    lines: i64,
    delivered_lines: i64,
    delivered_amount: i64,
}

#[derive(Default)]
struct Customer {
    row: Row,
    payments: i64,
    paid_in_history: i64,
}

/// What the tables hold, summed up.
#[derive(Default)]
pub(super) struct Totals {
    warehouses: HashMap<u32, Row>,
    districts: HashMap<[u32; 2], District>,
    customers: HashMap<[u32; 3], Customer>,
    /// New-order and order-line rows that belong to no order.
    orphans: u64,
    ordered_from_stock: i64,
    /// In the lines of orders that were placed after loading.
    ordered_in_lines: i64,
}

pub(super) fn read_totals(tx: &mut impl Reader, scale: Scale) -> TxResult<Totals> {
    let mut totals = Totals::default();
    let tables = [
        Table::Warehouse,
        Table::District,
        Table::Customer,
        Table::History,
        Table::Order,
        Table::NewOrder,
        Table::OrderLine,
        Table::Stock,
    ];
    for table in tables {
        table.scan(tx, &[], &[u32::MAX], usize::MAX, |key, row| {
            totals.add(scale, table, key, row)
        })?;
    }
    Ok(totals)
}

impl Totals {
    fn add(&mut self, scale: Scale, table: Table, [w, d, id, _]: KeyParts, row: Row) {
        match table {
            Table::Warehouse => drop(self.warehouses.insert(w, row)),
            Table::District => self.district([w, d]).row = row,
            Table::Customer => self.customers.entry([w, d, id]).or_default().row = row,
            Table::History => {
                let paid_at = [row[H_W_ID] as u32, row[H_D_ID] as u32];
                self.district(paid_at).paid_in_history += row[H_AMOUNT];
                let customer = self.customers.entry([w, d, id]).or_default();
                customer.payments += 1;
                customer.paid_in_history += row[H_AMOUNT];
            }
            Table::Order => {
                self.district([w, d]).orders.push(Order { id, row, ..Order::default() })
            }
            Table::NewOrder => self.with_order([w, d], id, |order| order.is_new = true),
            Table::OrderLine => {
                self.ordered_in_lines += row[OL_QUANTITY] * i64::from(id >= scale.customers);
                self.with_order([w, d], id, |order| {
                    order.lines += 1;
                    order.delivered_lines += row[OL_DELIVERED];
                    order.delivered_amount += row[OL_DELIVERED] * row[OL_AMOUNT];
                });
            }
            Table::Stock => self.ordered_from_stock += row[S_YTD],
            Table::Item | Table::CustomerByName | Table::OrderByCustomer => {}
        }
    }

    fn district(&mut self, key: [u32; 2]) -> &mut District {
        self.districts.entry(key).or_default()
    }

    fn with_order(&mut self, district: [u32; 2], id: u32, change: impl FnOnce(&mut Order)) {
        match self.district(district).orders.get_mut(id as usize) {
            Some(order) => change(order),
            None => self.orphans += 1,
        }
    }

    /// Checks the conditions, and that the tables hold exactly what was `committed`.
    pub(super) fn check(&self, scale: Scale, committed: Committed) -> Result<()> {
        ensure!(self.warehouses.len() == scale.warehouses as usize, "a warehouse is missing");
        ensure!(self.orphans == 0, "{} rows belong to no order", self.orphans);
        ensure!(self.ordered_from_stock == self.ordered_in_lines, "stock and order lines differ");
        for (w, warehouse) in &self.warehouses {
            let districts = self.districts.iter().filter(|([of, _], _)| of == w);
            let paid: i64 = districts.map(|(_, district)| district.row[D_YTD]).sum();
            ensure!(warehouse[W_YTD] == paid, "warehouse {w}'s takings are not its districts'");
        }

        let mut found = Committed::default();
        let mut delivered_to = HashMap::<[u32; 3], i64>::new();
        for (&[w, d], district) in &self.districts {
            district.check().map_err(|error| error.context(format!("district {:?}", [w, d])))?;
            let delivered = district.orders.iter().filter(|order| !order.is_new);
            found.orders += district.orders.len() as i64 - i64::from(scale.customers);
            found.delivered_orders += delivered.clone().count() as i64;
            found.delivered_orders -= i64::from(scale.first_new_order());
            for order in delivered {
                let buyer = [w, d, order.row[O_C_ID] as u32];
                *delivered_to.entry(buyer).or_default() += order.delivered_amount;
            }
        }
        for (key, Customer { row, payments, paid_in_history }) in &self.customers {
            let owed = delivered_to.get(key).unwrap_or(&0) - paid_in_history;
            ensure!(row[C_BALANCE] == owed, "customer {key:?} has a wrong balance");
            let paid = (row[C_PAYMENT_CNT], row[C_YTD_PAYMENT]);
            ensure!(paid == (*payments, *paid_in_history), "customer {key:?} and history differ");
            found.payments += payments - 1;
        }
        ensure!(found == committed, "the tables hold {found:?}, but the terminals {committed:?}");
        Ok(())
    }
}

impl District {
    fn check(&self) -> Result<()> {
        ensure!(self.row[D_YTD] == self.paid_in_history, "its takings are not its history's");
        ensure!(self.row[D_NEXT_O_ID] == self.orders.len() as i64, "its next order is wrong");
        ensure!(self.orders.is_sorted_by_key(|order| order.is_new), "its new orders have a gap");
        for (id, order) in (0..).zip(&self.orders) {
            ensure!(order.id == id, "order {id} is missing");
            ensure!(order.lines == order.row[O_OL_CNT], "order {id} has {} lines", order.lines);
            let delivered_lines = if order.is_new { 0 } else { order.lines };
            let has_carrier = order.row[O_CARRIER_ID] != 0;
            let agrees = has_carrier != order.is_new && order.delivered_lines == delivered_lines;
            ensure!(agrees, "order {id} is delivered in part");
        }
        Ok(())
    }
}
