//! The tables and the size of the TPC-C-like database.

use derive_more::Display;
use serde::{Deserialize, Serialize};
use strum::VariantNames;

/// The nine tables and two indexes. Each one's key parts are in its comment.
#[derive(Clone, Copy, Debug, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Table {
    /// Warehouse.
    Warehouse,
    /// Warehouse, district.
    District,
    /// Warehouse, district, customer.
    Customer,
    /// The customer's key, and the number of its payment.
    History,
    /// Warehouse, district, order.
    NewOrder,
    /// Warehouse, district, order.
    Order,
    /// The order's key, and the line.
    OrderLine,
    /// Item.
    Item,
    /// Warehouse, item.
    Stock,
    /// Warehouse, district, last name, customer.
    CustomerByName,
    /// The customer's key, and the order's complement, so that the latest comes first.
    OrderByCustomer,
}

/// The districts of each warehouse.
pub(crate) const DISTRICTS: u32 = 10;

/// The size of the database.
#[derive(Clone, Copy, Debug, Display, Serialize, Deserialize)]
#[display("{warehouses} warehouses, {items} items")]
pub struct Scale {
    pub warehouses: u32,
    pub items: u32,
    /// In each district, which starts with as many orders.
    pub customers: u32,
}

impl Scale {
    /// Two warehouses. A million `keys` or more give the specified sizes, about as many rows.
    pub fn for_keys(keys: u64) -> Self {
        let items = (keys / 10).clamp(1_000, 100_000) as u32;
        Self { warehouses: 2, items, customers: items * 3 / 100 }
    }

    pub(crate) fn last_names(&self) -> u32 {
        self.customers / 3
    }

    /// Orders before this one start out delivered.
    pub(crate) fn first_new_order(&self) -> u32 {
        self.customers * 7 / 10
    }

    pub(crate) fn districts(&self) -> impl Iterator<Item = (u32, u32)> + use<> {
        (0..self.warehouses).flat_map(|w| (0..DISTRICTS).map(move |d| (w, d)))
    }
}
