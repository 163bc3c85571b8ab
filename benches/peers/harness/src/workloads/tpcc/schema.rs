//! The nine tables and two indexes, as keys and rows.
//!
//! A key is its table's number and then its parts, each a big-endian `u32`. A row has the width
//! that TPC-C gives it, and starts with the numeric columns that the transactions use.

use std::ops::ControlFlow;

use anyhow::anyhow;
use derive_more::{Index, IndexMut};

use crate::data::tpcc::Table;
use crate::engine::{MAX_TABLES, Reader, TableId, TxResult, Writer};

const ROW_BYTES: [usize; MAX_TABLES] = [89, 95, 655, 46, 8, 32, 54, 82, 306, 8, 8];
const MAX_ROW_BYTES: usize = 655;
const MAX_COLUMNS: usize = 5;
const MAX_KEY_PARTS: usize = 4;

/// The columns of each table. Money is in cents, and rates in hundredths of a percent.
pub(super) mod column {
    pub const W_YTD: usize = 0;
    pub const W_TAX: usize = 1;

    pub const D_YTD: usize = 0;
    pub const D_TAX: usize = 1;
    pub const D_NEXT_O_ID: usize = 2;

    pub const C_BALANCE: usize = 0;
    pub const C_YTD_PAYMENT: usize = 1;
    pub const C_PAYMENT_CNT: usize = 2;
    pub const C_DELIVERY_CNT: usize = 3;
    pub const C_DISCOUNT: usize = 4;

    pub const H_AMOUNT: usize = 0;
    pub const H_W_ID: usize = 1;
    pub const H_D_ID: usize = 2;

    pub const O_C_ID: usize = 0;
    pub const O_OL_CNT: usize = 1;
    pub const O_CARRIER_ID: usize = 2;

    pub const OL_I_ID: usize = 0;
    pub const OL_SUPPLY_W_ID: usize = 1;
    pub const OL_QUANTITY: usize = 2;
    pub const OL_AMOUNT: usize = 3;
    pub const OL_DELIVERED: usize = 4;

    pub const I_PRICE: usize = 0;

    pub const S_QUANTITY: usize = 0;
    pub const S_YTD: usize = 1;
    pub const S_ORDER_CNT: usize = 2;
    pub const S_REMOTE_CNT: usize = 3;
}

/// A row's numeric columns.
#[derive(Clone, Copy, Default, Index, IndexMut)]
pub(super) struct Row([i64; MAX_COLUMNS]);

impl Row {
    #[inline]
    pub(super) fn with(mut self, column: usize, value: impl Into<i64>) -> Self {
        self[column] = value.into();
        self
    }

    #[inline]
    fn decode(value: &[u8]) -> Self {
        let mut row = Self::default();
        for (column, bytes) in row.0.iter_mut().zip(value.as_chunks().0) {
            *column = i64::from_le_bytes(*bytes);
        }
        row
    }

    /// The stored form. The text columns, which no transaction looks at, are a constant.
    #[inline]
    pub(super) fn encode(&self, table: Table) -> impl AsRef<[u8]> + use<> {
        let mut bytes = [b'x'; MAX_ROW_BYTES];
        for (column, bytes) in self.0.iter().zip(bytes.as_chunks_mut().0) {
            *bytes = column.to_le_bytes();
        }
        Bytes { bytes, len: ROW_BYTES[table as usize] }
    }
}

struct Bytes<const CAPACITY: usize> {
    bytes: [u8; CAPACITY],
    len: usize,
}

impl<const CAPACITY: usize> AsRef<[u8]> for Bytes<CAPACITY> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// A key's parts. Those that its table lacks are zero.
pub(super) type KeyParts = [u32; MAX_KEY_PARTS];

impl Table {
    #[inline]
    pub(super) fn key(self, parts: &[u32]) -> impl AsRef<[u8]> + use<> {
        let mut bytes = [self as u8; 1 + 4 * MAX_KEY_PARTS];
        for (part, bytes) in parts.iter().zip(bytes[1..].as_chunks_mut().0) {
            *bytes = part.to_be_bytes();
        }
        Bytes { bytes, len: 1 + 4 * parts.len() }
    }

    pub(super) fn find(self, tx: &mut impl Reader, key: &[u32]) -> TxResult<Option<Row>> {
        tx.get(self as TableId, self.key(key).as_ref(), Row::decode)
    }

    pub(super) fn get(self, tx: &mut impl Reader, key: &[u32]) -> TxResult<Row> {
        self.expect(key, self.find(tx, key)?)
    }

    pub(super) fn lock(self, tx: &mut impl Writer, key: &[u32]) -> TxResult<Option<Row>> {
        tx.get_for_update(self as TableId, self.key(key).as_ref(), Row::decode)
    }

    pub(super) fn put(self, tx: &mut impl Writer, key: &[u32], row: Row) -> TxResult<()> {
        tx.put(self as TableId, self.key(key).as_ref(), row.encode(self).as_ref())
    }

    pub(super) fn delete(self, tx: &mut impl Writer, key: &[u32]) -> TxResult<()> {
        tx.delete(self as TableId, self.key(key).as_ref())
    }

    /// A read-modify-write. Returns the new row.
    pub(super) fn update(
        self,
        tx: &mut impl Writer,
        key: &[u32],
        change: impl FnOnce(&mut Row),
    ) -> TxResult<Row> {
        let mut row = self.expect(key, self.lock(tx, key)?)?;
        change(&mut row);
        self.put(tx, key, row)?;
        Ok(row)
    }

    /// Visits the first `limit` rows of `from..to`.
    pub(super) fn scan(
        self,
        tx: &mut impl Reader,
        from: &[u32],
        to: &[u32],
        mut limit: usize,
        mut visit: impl FnMut(KeyParts, Row),
    ) -> TxResult<()> {
        let (from, to) = (self.key(from), self.key(to));
        tx.scan(self as TableId, from.as_ref()..to.as_ref(), |key, value| {
            let mut parts = KeyParts::default();
            for (part, bytes) in parts.iter_mut().zip(key[1..].as_chunks().0) {
                *part = u32::from_be_bytes(*bytes);
            }
            visit(parts, Row::decode(value));
            limit -= 1;
            if limit == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    }

    fn expect(self, key: &[u32], row: Option<Row>) -> TxResult<Row> {
        row.ok_or_else(|| anyhow!("{self:?} {key:?} is missing").into())
    }
}
