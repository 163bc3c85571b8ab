//! What stays the same about a table when `clear` gives it a new generation of rows.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use pentimento_base::Timestamp;
use pentimento_base::error::BoxError;

/// A user's function from a row's value to its index key. No such key is a prefix of another,
/// unless the next byte is 0xff.
pub type IndexFunction = Box<dyn Fn(&[u8]) -> Result<Vec<u8>, BoxError> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Definition {
    /// What a program has recorded of its types. The engine only stores it.
    pub shape: OnceLock<Box<str>>,
    /// `Some` if the table holds the entries of a secondary index.
    pub index: Option<IndexDefinition>,
}

pub(crate) struct IndexDefinition {
    pub name: Box<str>,
    pub is_unique: bool,
    /// `None` until the index is declared, and again once the database is closed.
    pub function: ArcSwapOption<IndexFunction>,
    /// Set if it took the place of an unbuilt index of its name, to whether that one was unique.
    pub replaced_unique: OnceLock<bool>,
    built_at: AtomicU64,
    /// Whether a transaction has dropped it, in any generation, and has not undone that.
    is_being_dropped: AtomicBool,
}

impl Definition {
    /// The definition of an index that is neither built nor declared.
    pub fn of_index(name: &str, is_unique: bool) -> Arc<Self> {
        let index = IndexDefinition {
            name: name.into(),
            is_unique,
            function: ArcSwapOption::empty(),
            replaced_unique: OnceLock::new(),
            built_at: AtomicU64::new(Timestamp::MAX.0),
            is_being_dropped: AtomicBool::new(false),
        };
        Arc::new(Self { shape: OnceLock::new(), index: Some(index) })
    }

    /// For a definition that is known to be an index's.
    pub fn as_index(&self) -> &IndexDefinition {
        self.index.as_ref().expect("the table is an index")
    }
}

impl IndexDefinition {
    /// The first snapshot in which every row has its entry, if there is one yet.
    pub fn built_at(&self) -> Option<Timestamp> {
        Some(Timestamp(self.built_at.load(Ordering::Acquire))).filter(|&at| at != Timestamp::MAX)
    }

    /// Whether it is built, and will stay unless its whole table goes.
    pub fn is_settled(&self) -> bool {
        self.built_at().is_some() && !self.is_being_dropped.load(Ordering::Acquire)
    }

    pub fn set_being_dropped(&self, is_being_dropped: bool) {
        self.is_being_dropped.store(is_being_dropped, Ordering::Release);
    }

    pub fn set_built(&self, at: Timestamp) {
        self.built_at.fetch_min(at.0, Ordering::Release);
    }
}
