//! The verbs that take several calls to the engine. Each locks what it will write before it reads
//! it, so no other transaction can come between those calls.

use std::sync::Arc;

use pentimento_base::{Direction, Span};
use pentimento_engine::{self as engine, LentRow};

use crate::typed::{self, Key, OwnedKey, OwnedValue, Value};
use crate::{Bytes, LockMode, Result, Table};

type Row<K, V> = (OwnedKey<K>, OwnedValue<V>);

/// What an update's closure gave in some call, which does not ask for it again.
type Changed<V> = Option<(engine::CallId, Option<OwnedValue<V>>)>;

pub(super) fn is_empty(tx: &engine::Transaction, table: &Arc<engine::Table>) -> Result<bool> {
    tx.with_scan(
        |tx| tx.scan(table, Span::default(), None),
        |scan, _| Ok(scan.next_row(Direction::Forward)?.is_none()),
    )
}

impl<K: Key, V: Value> Table<K, V> {
    fn decode_row(&self, row: &mut LentRow) -> Result<Row<K, V>> {
        let key = row.key;
        K::own(key, || Bytes::copy_from_slice(key))
            .and_then(|key| Ok((key, V::own(row.value, || row.value_to_bytes())?)))
            .map_err(|cause| typed::undecodable(&self.rows, key, cause))
    }

    /// The first row that a scan in this direction meets.
    pub(super) fn row_at(
        &self,
        tx: &engine::Transaction,
        end: Direction,
    ) -> Result<Option<Row<K, V>>> {
        tx.with_scan(
            |tx| tx.scan(&self.rows, Span::default(), None),
            |scan, _| scan.next_row(end)?.map(|mut row| self.decode_row(&mut row)).transpose(),
        )
    }

    /// If the write fails, `changed` keeps its value, since a task's call may run again after a wait.
    pub(super) fn update_in(
        &self,
        tx: &engine::Transaction,
        key: &[u8],
        change: impl FnOnce(Option<OwnedValue<V>>) -> Option<OwnedValue<V>>,
        changed: &mut Changed<V>,
    ) -> Result<Option<OwnedValue<V>>> {
        let (rows, mut stored) = (&self.rows, engine::Value::default());
        let new = match changed.take().filter(|(id, _)| Some(*id) == tx.running_call()) {
            Some((_, new)) => new,
            None => {
                let is_present = tx.get_locked(rows, key, LockMode::Exclusive, &mut stored)?;
                let old = is_present.then(|| V::own(&stored, || stored.to_bytes())).transpose();
                change(old.map_err(|cause| typed::undecodable(rows, key, cause))?)
            }
        };
        let written = match new.as_ref().map(V::encode_owned) {
            Some(Ok(value)) => tx.put(rows, key, &value),
            Some(Err(cause)) => Err(typed::unencodable(rows, key, cause)),
            None => tx.delete(rows, key).map(drop),
        };
        if let Err(error) = written {
            *changed = tx.running_call().map(|call| (call, new));
            return Err(error);
        }
        Ok(new)
    }

    /// A row that does not decode stays where it is.
    pub(super) fn pop_in(
        &self,
        tx: &engine::Transaction,
        end: Direction,
    ) -> Result<Option<Row<K, V>>> {
        tx.with_scan(
            |tx| tx.scan_to_pop(&self.rows),
            |scan, _| {
                let Some(mut row) = scan.next_row(end)? else { return Ok(None) };
                let decoded = self.decode_row(&mut row)?;
                tx.delete(&self.rows, row.key).map(|_| Some(decoded))
            },
        )
    }
}
