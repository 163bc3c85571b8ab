//! What a database is loaded with.

pub mod rows;
pub mod tpcc;

use std::fmt;

use serde::{Deserialize, Serialize};

use self::rows::Rows;
use self::tpcc::Scale;

/// A data set, described by its size and shape.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Data {
    Rows(Rows),
    Tpcc(Scale),
}

impl Data {
    /// The names of its tables.
    pub fn tables(&self) -> &'static [&'static str] {
        match self {
            Self::Rows(_) => &["rows"],
            Self::Tpcc(_) => &tpcc::TABLES,
        }
    }
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rows(rows) => {
                write!(f, "{} {:?} keys, {}-byte values", rows.keys, rows.shape, rows.value_bytes)
            }
            Self::Tpcc(scale) => {
                write!(f, "{} warehouses, {} items", scale.warehouses, scale.items)
            }
        }
    }
}
