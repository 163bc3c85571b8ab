//! What a salvage saved, and what it could not.

use std::fmt;
use std::path::PathBuf;

use pentimento_base::error::Quoted;
use pentimento_wal::TornTail;
use pentimento_wal::errors::Damage;

/// What [`salvage`](super::salvage) did.
#[derive(Clone, Debug)]
pub struct Salvage {
    /// The new database's tables, each with its number of rows.
    pub tables: Vec<(String, u64)>,
    /// The damaged files. Damage to an index or a header loses nothing.
    pub damage: Vec<Damage>,
    /// What opening the old database would drop from its log. The whole commits in it were saved.
    pub torn_tail: Option<TornTail>,
    /// What may be missing from the new database. Empty if it is a faithful copy.
    pub losses: Vec<Loss>,
}

impl Salvage {
    /// Whether a lost write or delete may have uncovered a key's older value. A transaction may
    /// then also be present in part.
    pub fn older_values_may_have_resurfaced(&self) -> bool {
        self.losses.iter().any(|loss| !matches!(loss, Loss::TableName { .. } | Loss::TornTail(_)))
    }
}

/// Something that may be missing from a salvaged database. `Display` says it in a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Loss {
    /// The list of tables and files. Empty tables may be gone, dropped ones may be back, and a
    /// missing data file would go unnoticed.
    Manifest,
    /// Rows of any table, from a file that is missing or ruined.
    File {
        /// The file.
        path: PathBuf,
    },
    /// What one file held of a range of keys.
    Keys {
        /// The file.
        path: PathBuf,
        /// The table's name in the new database.
        table: String,
        /// The last key read before the damage, or `None` from the table's start.
        from: Option<Vec<u8>>,
        /// The first key read after it, or `None` to the table's end.
        to: Option<Vec<u8>>,
    },
    /// Commits in the log.
    Commits {
        /// The first one lost.
        first: u64,
        /// The last, or `None` for however many there were from `first` on.
        last: Option<u64>,
    },
    /// The end of the log, which holds no whole commit.
    TornTail(TornTail),
    /// A table's name. Its rows were saved under another.
    TableName {
        /// Its name in the new database.
        given: String,
    },
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Manifest => f.write_str(
                "the manifest: empty tables may be gone, dropped tables may be back, and a missing \
                 data file would go unnoticed",
            ),
            Self::File { path } => write!(f, "rows of any table that were in {path:?}"),
            Self::Keys { path, table, from, to } => {
                let end = |key: &Option<Vec<u8>>, open: &str| {
                    key.as_ref().map_or(open.to_owned(), |key| Quoted(key).to_string())
                };
                let (from, to) = (end(from, "its start"), end(to, "its end"));
                let table = Quoted(table.as_bytes());
                write!(f, "rows of table {table} from {from} to {to} that were in {path:?}")
            }
            Self::Commits { first, last: None } => write!(f, "any commits from number {first} on"),
            Self::Commits { first, last: Some(last) } if first == last => {
                write!(f, "commit {first}")
            }
            Self::Commits { first, last: Some(last) } => write!(f, "commits {first} to {last}"),
            Self::TornTail(tail) => {
                write!(f, "any commit in the last {} bytes of the log", tail.bytes)
            }
            Self::TableName { given } => {
                write!(f, "the name of the table now called {}", Quoted(given.as_bytes()))
            }
        }
    }
}
