//! One thread's terminal, bound to a home warehouse: chooses inputs and runs the transactions.

use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, anyhow};
use derive_more::AddAssign;
use fastrand::Rng;

use super::schema::Row;
use super::schema::column::*;
use crate::data::tpcc::{DISTRICTS, Scale, Table};
use crate::engine::{Abort, Engine, Reader, TxResult, Writer};
use crate::workloads::timing::retry;

const MAX_LINES: usize = 15;
const STOCK_LEVEL_ORDERS: u32 = 20;
const ALL_ROWS: usize = usize::MAX;

/// What the terminals were told had committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, AddAssign)]
pub(super) struct Committed {
    pub orders: i64,
    pub payments: i64,
    pub delivered_orders: i64,
}

#[derive(Clone, Copy, Default)]
struct Line {
    item: u32,
    supplier: u32,
    quantity: i64,
}

#[derive(Clone, Copy)]
enum Customer {
    Id(u32),
    LastName(u32),
}

pub(super) struct Terminal<'a> {
    scale: Scale,
    delivered_before: &'a [AtomicU32],
    home: u32,
    rng: Rng,
    /// Reused for what a scan collects.
    found: Vec<u32>,
    pub committed: Committed,
}

impl<'a> Terminal<'a> {
    pub(super) fn new(scale: Scale, hints: &'a [AtomicU32], seed: u32, thread: usize) -> Self {
        let home = thread as u32 % scale.warehouses;
        Self {
            scale,
            delivered_before: &hints[(home * DISTRICTS) as usize..][..DISTRICTS as usize],
            home,
            rng: Rng::with_seed(u64::from(seed) << 32 | thread as u64).fork(),
            found: Vec::new(),
            committed: Committed::default(),
        }
    }

    /// Runs one transaction of the standard mix.
    pub(super) fn transact(&mut self, engine: &impl Engine) -> TxResult<()> {
        let district = self.rng.u32(..DISTRICTS);
        match self.rng.u32(..100) {
            0..45 => self.new_order(engine, district),
            45..88 => self.payment(engine, district),
            88..92 => self.order_status(engine, district),
            92..96 => self.delivery(engine),
            _ => self.stock_level(engine, district),
        }
    }

    /// The specification's non-uniform random number, below `count`.
    fn skewed(&mut self, mask: u32, count: u32) -> u32 {
        (self.rng.u32(..=mask) | self.rng.u32(..count)) % count
    }

    /// Another warehouse `remote_percent` times in a hundred, and otherwise the home one.
    fn warehouse(&mut self, remote_percent: u32) -> u32 {
        if self.rng.u32(..100) >= remote_percent {
            return self.home;
        }
        (self.home + self.rng.u32(1..self.scale.warehouses)) % self.scale.warehouses
    }

    fn customer(&mut self) -> Customer {
        if self.rng.u32(..100) < 60 {
            Customer::LastName(self.skewed(255, self.scale.last_names()))
        } else {
            Customer::Id(self.skewed(1023, self.scale.customers))
        }
    }

    /// A last name stands for the middle one of the customers who have it.
    fn resolve(&mut self, tx: &mut impl Reader, w: u32, d: u32, who: Customer) -> TxResult<u32> {
        let name = match who {
            Customer::Id(c) => return Ok(c),
            Customer::LastName(name) => name,
        };
        self.found.clear();
        let (from, to) = ([w, d, name], [w, d, name + 1]);
        Table::CustomerByName.scan(tx, &from, &to, ALL_ROWS, |[.., c], _| self.found.push(c))?;
        Ok(*self.found.get(self.found.len() / 2).context("a last name has no customer")?)
    }

    fn new_order(&mut self, engine: &impl Engine, d: u32) -> TxResult<()> {
        let c = self.skewed(1023, self.scale.customers);
        let mut lines = [Line::default(); MAX_LINES];
        let lines = &mut lines[..self.rng.usize(5..=MAX_LINES)];
        lines.fill_with(|| Line {
            item: self.skewed(8191, self.scale.items),
            supplier: self.warehouse(1),
            quantity: self.rng.i64(1..=10),
        });
        // One order in a hundred ends with an item that does not exist, and rolls back.
        if self.rng.u32(..100) == 0 {
            lines[lines.len() - 1].item = self.scale.items;
        }
        retry(|| engine.write(|tx| self.place_order(tx, d, c, lines)))?;
        self.committed.orders += 1;
        Ok(())
    }

    fn place_order(&self, tx: &mut impl Writer, d: u32, c: u32, lines: &[Line]) -> TxResult<()> {
        let w = self.home;
        let warehouse = Table::Warehouse.get(tx, &[w])?;
        let district = Table::District.update(tx, &[w, d], |row| row[D_NEXT_O_ID] += 1)?;
        let customer = Table::Customer.get(tx, &[w, d, c])?;
        let o = district[D_NEXT_O_ID] as u32 - 1;
        let order = Row::default().with(O_C_ID, c).with(O_OL_CNT, lines.len() as u32);
        Table::Order.put(tx, &[w, d, o], order)?;
        Table::NewOrder.put(tx, &[w, d, o], Row::default())?;
        Table::OrderByCustomer.put(tx, &[w, d, c, !o], Row::default())?;

        let mut total = 0;
        for (number, &Line { item, supplier, quantity }) in (0..).zip(lines) {
            let price = match Table::Item.find(tx, &[item])? {
                Some(row) => row[I_PRICE],
                None if item == self.scale.items => return Err(Abort::Rollback),
                None => return Err(anyhow!("item {item} is missing").into()),
            };
            Table::Stock.update(tx, &[supplier, item], |stock| {
                let restock = if stock[S_QUANTITY] < quantity + 10 { 91 } else { 0 };
                stock[S_QUANTITY] += restock - quantity;
                stock[S_YTD] += quantity;
                stock[S_ORDER_CNT] += 1;
                stock[S_REMOTE_CNT] += i64::from(supplier != w);
            })?;
            let line = Row::default()
                .with(OL_I_ID, item)
                .with(OL_SUPPLY_W_ID, supplier)
                .with(OL_QUANTITY, quantity)
                .with(OL_AMOUNT, price * quantity);
            Table::OrderLine.put(tx, &[w, d, o, number], line)?;
            total += price * quantity;
        }
        let taxed = 10_000 + warehouse[W_TAX] + district[D_TAX];
        black_box(total * (10_000 - customer[C_DISCOUNT]) * taxed);
        Ok(())
    }

    fn payment(&mut self, engine: &impl Engine, d: u32) -> TxResult<()> {
        let (w, c_w) = (self.home, self.warehouse(15));
        let c_d = if c_w == w { d } else { self.rng.u32(..DISTRICTS) };
        let (who, amount) = (self.customer(), self.rng.i64(100..=500_000));
        retry(|| {
            engine.write(|tx| {
                Table::Warehouse.update(tx, &[w], |row| row[W_YTD] += amount)?;
                Table::District.update(tx, &[w, d], |row| row[D_YTD] += amount)?;
                let c = self.resolve(tx, c_w, c_d, who)?;
                let customer = Table::Customer.update(tx, &[c_w, c_d, c], |row| {
                    row[C_BALANCE] -= amount;
                    row[C_YTD_PAYMENT] += amount;
                    row[C_PAYMENT_CNT] += 1;
                })?;
                let payment = Row::default().with(H_AMOUNT, amount).with(H_W_ID, w).with(H_D_ID, d);
                Table::History.put(tx, &[c_w, c_d, c, customer[C_PAYMENT_CNT] as u32], payment)
            })
        })?;
        self.committed.payments += 1;
        Ok(())
    }

    fn order_status(&mut self, engine: &impl Engine, d: u32) -> TxResult<()> {
        let (w, who) = (self.home, self.customer());
        retry(|| {
            engine.read(|tx| {
                let c = self.resolve(tx, w, d, who)?;
                black_box(Table::Customer.get(tx, &[w, d, c])?);
                let mut latest = None;
                let (from, to) = ([w, d, c], [w, d, c + 1]);
                Table::OrderByCustomer.scan(tx, &from, &to, 1, |[.., o], _| latest = Some(!o))?;
                let o = latest.context("a customer has no order")?;
                let order = Table::Order.get(tx, &[w, d, o])?;
                let mut lines = 0;
                Table::OrderLine.scan(tx, &[w, d, o], &[w, d, o + 1], ALL_ROWS, |_, line| {
                    black_box(line);
                    lines += 1;
                })?;
                if lines != order[O_OL_CNT] {
                    return Err(anyhow!("order {:?} was read in part", [w, d, o]).into());
                }
                Ok(())
            })
        })
    }

    fn delivery(&mut self, engine: &impl Engine) -> TxResult<()> {
        let carrier = self.rng.i64(1..=10);
        let mut delivered = [None; DISTRICTS as usize];
        retry(|| {
            engine.write(|tx| {
                for (d, order) in (0..).zip(&mut delivered) {
                    *order = self.deliver_oldest(tx, d, carrier)?;
                }
                Ok(())
            })
        })?;
        for (hint, order) in self.delivered_before.iter().zip(delivered) {
            if let Some(o) = order {
                hint.fetch_max(o + 1, Ordering::Relaxed);
                self.committed.delivered_orders += 1;
            }
        }
        Ok(())
    }

    fn deliver_oldest(&self, tx: &mut impl Writer, d: u32, carrier: i64) -> TxResult<Option<u32>> {
        let w = self.home;
        let from = self.delivered_before[d as usize].load(Ordering::Relaxed);
        let mut oldest = None;
        Table::NewOrder
            .scan(tx, &[w, d, from], &[w, d + 1], 1, |[_, _, o, _], _| oldest = Some(o))?;
        let Some(o) = oldest else { return Ok(None) };
        // Where scans lock nothing, another terminal may have delivered it since.
        Table::NewOrder.lock(tx, &[w, d, o])?.ok_or(Abort::Conflict)?;
        Table::NewOrder.delete(tx, &[w, d, o])?;

        let order = Table::Order.update(tx, &[w, d, o], |row| row[O_CARRIER_ID] = carrier)?;
        let mut total = 0;
        for number in 0..order[O_OL_CNT] as u32 {
            let line =
                Table::OrderLine.update(tx, &[w, d, o, number], |row| row[OL_DELIVERED] = 1)?;
            total += line[OL_AMOUNT];
        }
        Table::Customer.update(tx, &[w, d, order[O_C_ID] as u32], |row| {
            row[C_BALANCE] += total;
            row[C_DELIVERY_CNT] += 1;
        })?;
        Ok(Some(o))
    }

    fn stock_level(&mut self, engine: &impl Engine, d: u32) -> TxResult<()> {
        let (w, threshold) = (self.home, self.rng.i64(10..=20));
        let items = &mut self.found;
        retry(|| {
            engine.read(|tx| {
                let next = Table::District.get(tx, &[w, d])?[D_NEXT_O_ID] as u32;
                let (from, to) = ([w, d, next - STOCK_LEVEL_ORDERS], [w, d, next]);
                items.clear();
                Table::OrderLine
                    .scan(tx, &from, &to, ALL_ROWS, |_, line| items.push(line[OL_I_ID] as u32))?;
                items.sort_unstable();
                items.dedup();
                let mut low = 0;
                for &item in items.iter() {
                    low += u32::from(Table::Stock.get(tx, &[w, item])?[S_QUANTITY] < threshold);
                }
                black_box(low);
                Ok(())
            })
        })
    }
}
