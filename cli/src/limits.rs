//! The library's size limits, so that input can be refused before anything is created.

use crate::failure::{Failure, Result};

pub const TABLE_NAME: Limit = Limit { what: "table name", bytes: 255 };
pub const INDEX_NAME: Limit = Limit { what: "index name", ..TABLE_NAME };
pub const SEQUENCE_NAME: Limit = Limit { what: "sequence name", ..TABLE_NAME };
pub const KEY: Limit = Limit { what: "key", bytes: 65_535 };
pub const VALUE: Limit = Limit { what: "value", bytes: 256 << 20 };
// These limits are the command's own: they bound how much of a bad field `load` holds.
pub const SHAPE: Limit = Limit { what: "shape", bytes: 4096 };
pub const NUMBER: Limit = Limit { what: "number", bytes: 20 };
pub const FIELD_NAME: Limit = Limit { what: "field name", bytes: 255 };

#[derive(Clone, Copy)]
pub struct Limit {
    pub what: &'static str,
    pub bytes: usize,
}

impl Limit {
    pub fn check(self, given: &[u8]) -> Result<()> {
        if given.len() > self.bytes { Err(self.exceeded()) } else { Ok(()) }
    }

    #[cold]
    pub fn exceeded(self) -> Failure {
        let Self { what, bytes } = self;
        Failure::invalid(format!("the {what} is longer than the limit of {bytes} bytes"))
    }
}

#[cfg(test)]
mod tests {
    use pentimento::{Db, ErrorKind};

    use super::*;

    #[test]
    fn limits_are_the_librarys() {
        let db = Db::in_memory();
        let (table, tx) = (db.table("t").unwrap(), db.begin().unwrap());
        let zeroes = vec![0; VALUE.bytes + 1];
        let agree = |limit: Limit, store: &dyn Fn(&[u8]) -> pentimento::Result<()>| {
            let (most, more) = (&zeroes[..limit.bytes], &zeroes[..=limit.bytes]);
            assert!(limit.check(most).is_ok() && limit.check(more).is_err());
            store(most).unwrap();
            assert_eq!(store(more).unwrap_err().kind(), ErrorKind::TooLarge);
        };
        agree(TABLE_NAME, &|name| db.table(str::from_utf8(name).unwrap()).map(drop));
        agree(KEY, &|key| tx.put(&table, key, ""));
        agree(VALUE, &|value| tx.put(&table, "k", value));
    }
}
