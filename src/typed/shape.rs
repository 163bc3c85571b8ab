//! What a table records of its types, and the check against that.

use std::any::TypeId;
use std::sync::Arc;

use pentimento_base::error::{self, Quoted};
use pentimento_base::{Direction, Span};
use pentimento_engine::{Database, Retrying, Table};

use super::{Key, Raw, Value};
use crate::{Error, ErrorKind, Isolation, Result, TxOptions};

/// This follows the shape of the keys, where the values are plain bytes.
const RAW_VALUES: &str = " => Raw";

/// What the first `typed_table` of a table records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableShape {
    /// The types of the key's fields, such as `(String, u64)`, or `Raw`.
    pub keys: String,
    /// Whether the values are plain bytes, and not CBOR. Only tools go by this.
    pub has_raw_values: bool,
}

impl TableShape {
    pub(crate) fn of(table: &Table) -> Option<Self> {
        let stored = table.shape()?;
        let keys = stored.strip_suffix(RAW_VALUES);
        Some(Self { keys: keys.unwrap_or(stored).to_owned(), has_raw_values: keys.is_some() })
    }

    /// Records this, unless the table has a shape. Fails if that one's keys differ.
    pub(crate) fn record(&self, database: &Database, table: &Arc<Table>) -> Result<()> {
        let Self { keys, has_raw_values } = self;
        let values = if *has_raw_values { RAW_VALUES } else { "" };
        database.record_shape(table, &format!("{keys}{values}"))?;
        let Some(recorded) = Self::of(table).filter(|it| it.keys != *keys) else { return Ok(()) };
        let reason = format!(
            "has keys of shape `{}`, not `{keys}`; open it with the same key type, or use \
             `Table::typed`, which does not check",
            recorded.keys.escape_debug()
        );
        Err(mismatch(table, &reason))
    }
}

/// Records the shape of these types, or fails if the table's keys are of another.
pub(crate) fn record_shape<K: Key, V: Value>(
    database: &Database,
    table: &Arc<Table>,
) -> Result<()> {
    let keys = K::shape();
    // A shape cannot be changed, so one that is plainly wrong must not be recorded.
    if table.shape().is_none() {
        let options = TxOptions::new().isolation(Isolation::ReadCommitted).read_only();
        let tx = database.begin(&options, Retrying::No)?;
        let mut scan = tx.scan(table, Span::default(), None);
        for end in [Direction::Forward, Direction::Backward] {
            if let Some(row) = scan.next_row(end)?.filter(|row| K::lend(row.key, |_| ()).is_err()) {
                let reason = format!(
                    "has key {}, which is not of shape `{keys}`; open it with the type that its keys \
                     were written with",
                    table.show_key(row.key)
                );
                return Err(mismatch(table, &reason));
            }
        }
    }
    let has_raw_values = TypeId::of::<V>() == TypeId::of::<Raw>();
    TableShape { keys, has_raw_values }.record(database, table)
}

#[cold]
fn mismatch(table: &Table, reason: &str) -> Error {
    let message = format!("table {} {reason}", Quoted(table.name().as_bytes()));
    error::new(ErrorKind::InvalidArgument, message)
}
