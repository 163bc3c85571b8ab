//! A durable source of increasing numbers.

use std::fmt;
use std::sync::Arc;

use pentimento_engine::{self as engine, Database};

use crate::{Db, Result};

/// A counter that gives each caller a greater number than any before, even across a crash.
///
/// It starts at 1, and leaves gaps: a number is never taken back, and reopening skips to the next
/// block of 1,024. It joins no transaction and waits for none. Reserving a block syncs the log,
/// whatever the durability, and the other calls do no I/O.
///
/// Clones are cheap, and each keeps the database open.
#[doc = example!(db)]
/// let ids = db.sequence("order ids")?;
/// assert_eq!((ids.next()?, ids.next()?, ids.name()), (1, 2, "order ids"));
#[doc = example!(end)]
#[derive(Clone)]
pub struct Sequence {
    pub(crate) database: Arc<Database>,
    pub(crate) shared: Arc<engine::Sequence>,
}

impl Db {
    /// The sequence of this name. It is no table, and does not clash with one of the same name.
    #[doc = example!(db)]
    /// assert!(db.sequence("ids")?.next()? < db.sequence("ids")?.next()?);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `TooLarge` for a name over 255 bytes.
    pub fn sequence(&self, name: &str) -> Result<Sequence> {
        let database = Arc::clone(&self.manager.database);
        database.sequence(name).map(|shared| Sequence { database, shared })
    }
}

impl Sequence {
    /// Its name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.shared.name()
    }

    /// The next number.
    #[doc = example!(db)]
    /// let (ids, tx) = (db.sequence("ids")?, db.begin()?);
    /// let wasted = ids.next()?;
    /// tx.rollback();
    /// assert!(ids.next()? > wasted);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `ReadOnly` in a read-only database. Reserving a block fails as a commit can.
    pub fn next(&self) -> Result<u64> {
        self.database.next_in(&self.shared)
    }
}

impl fmt::Debug for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sequence").field(&self.name()).finish()
    }
}
