//! What a database is loaded with.

pub mod rows;
pub mod tpcc;

use derive_more::Display;
use serde::{Deserialize, Serialize};
use strum::VariantNames;

use self::rows::Rows;
use self::tpcc::{Scale, Table};

/// A data set, described by its size and shape.
#[derive(Clone, Copy, Debug, Display, Serialize, Deserialize)]
pub enum Data {
    Rows(Rows),
    Tpcc(Scale),
    #[display("a queue")]
    Queue,
    /// Nothing, until the life cycle's first phase loads these rows.
    LifeCycle(Rows),
}

impl Data {
    /// The names of its tables.
    pub fn tables(&self) -> &'static [&'static str] {
        match self {
            Self::Rows(_) | Self::Queue | Self::LifeCycle(_) => &["rows"],
            Self::Tpcc(_) => Table::VARIANTS,
        }
    }
}
