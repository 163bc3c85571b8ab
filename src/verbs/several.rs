//! The verbs that take several calls to the engine. Each locks what it will write before it reads
//! it, so no other transaction can come between those calls.

use std::sync::Arc;

use pentimento_base::{Direction, Span};
use pentimento_engine::{self as engine, RowLock};

use crate::typed::{self, Key, OwnedKey, OwnedValue, Value};
use crate::{Bytes, LockMode, Result, Scan, Table};

impl<K: Key, V: Value> Table<K, V> {
    pub(super) fn scan_all<'tx>(&self, tx: &'tx engine::Transaction) -> Scan<'tx, K, V> {
        Scan::new(tx.scan(&self.rows, Span::default(), None))
    }

    pub(super) fn update_in(
        &self,
        tx: &engine::Transaction,
        key: &[u8],
        change: impl FnOnce(Option<OwnedValue<V>>) -> Option<OwnedValue<V>>,
    ) -> Result<Option<OwnedValue<V>>> {
        let (rows, mut stored) = (&self.rows, engine::Value::default());
        let is_present = tx.get_locked(rows, key, LockMode::Exclusive, &mut stored)?;
        let old = is_present.then(|| V::own(&stored, || stored.to_bytes())).transpose();
        let new = change(old.map_err(|cause| typed::undecodable(rows, key, cause))?);
        match new.as_ref().map(V::encode_owned) {
            Some(Ok(value)) => tx.put(rows, key, &value)?,
            Some(Err(cause)) => return Err(typed::unencodable(rows, key, cause)),
            None => _ = tx.delete(rows, key)?,
        }
        Ok(new)
    }

    /// A row that does not decode stays where it is.
    pub(super) fn pop_in(
        &self,
        tx: &engine::Transaction,
        end: Direction,
    ) -> Result<Option<(OwnedKey<K>, OwnedValue<V>)>> {
        let mut scan = tx.scan_to_pop(&self.rows);
        let Some(mut row) = scan.next_row(end)? else { return Ok(None) };
        let key = row.key;
        let decoded = K::own(key, || Bytes::copy_from_slice(key))
            .and_then(|key| Ok((key, V::own(row.value, || row.value_to_bytes())?)))
            .map_err(|cause| typed::undecodable(&self.rows, key, cause))?;
        tx.delete(&self.rows, key).map(|_| Some(decoded))
    }
}

pub(super) fn delete_span(
    tx: &engine::Transaction,
    table: &Arc<engine::Table>,
    span: Span,
) -> Result<u64> {
    tx.atomically(|| {
        let (mut scan, mut deleted) = (tx.scan(table, span, None), 0);
        scan.lock_rows(RowLock::FOR_UPDATE);
        while let Some(row) = scan.next_row(Direction::Forward)? {
            deleted += u64::from(tx.delete(table, row.key)?);
        }
        Ok(deleted)
    })
}
