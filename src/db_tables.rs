//! Finding, creating, renaming and dropping a database's tables.

use std::collections::BTreeMap;

use pentimento_engine as engine;

use crate::typed::shape::record_shape;
use crate::typed::{Key, Value};
use crate::{Db, Result, Table, TxOptions};

impl Db {
    /// The table of this name, created at once and outside any transaction if it is missing.
    ///
    /// If this thread's current transaction has dropped or renamed the table, this gives a
    /// new, empty one, which takes its place when that commits and is gone if it rolls back.
    #[doc = example!(db)]
    /// db.table("fruit")?.put("apple", "red")?;
    /// assert_eq!(db.table("fruit")?.get("apple")?.unwrap(), "red");
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `TooLarge` for a name over 255 bytes. Creating one fails as a commit can, and with
    /// `ReadOnly` in a read-only database.
    pub fn table(&self, name: &str) -> Result<Table> {
        let replacement = self.in_current(|tx| tx.replacement(name, true))?.flatten();
        let table = replacement.map_or_else(|| self.manager.database.table(name), Ok)?;
        Ok(Table::new(&self.manager, name, table))
    }

    /// As [`table`](Self::table), with these [types](crate::typed), and checking those of the key.
    ///
    /// The first call records the key's *shape*, at once and for good: the types of its fields, such
    /// as `(String, u64)`. A newtype has the shape of its field, and a struct that of a tuple. The
    /// value's type is not checked, so that it can evolve. All that is recorded of it, for the
    /// `pentimento` command, is whether it is [`Raw`](crate::typed::Raw).
    #[doc = example!(serde)]
    /// db.typed_table::<u64, String>("users")?.put(7, "ada")?;
    /// let wrong = db.typed_table::<String, String>("users");
    /// assert_eq!(wrong.unwrap_err().kind(), ErrorKind::InvalidArgument);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` if another shape is recorded, or if none is and the table's first or last
    /// key is not of this one.
    pub fn typed_table<K: Key, V: Value>(&self, name: &str) -> Result<Table<K, V>> {
        let table = self.table(name)?;
        record_shape::<K, V>(&self.manager.database, &table.rows).map(|()| table.typed())
    }

    /// The table of this name, if there is one for this thread's current transaction.
    #[doc = example!(fruit)]
    /// assert!(db.open_table("fruit")?.is_some() && db.open_table("nuts")?.is_none());
    #[doc = example!(end)]
    pub fn open_table(&self, name: &str) -> Result<Option<Table>> {
        let replacement = self.in_current(|tx| tx.replacement(name, false))?;
        let found = replacement.map_or_else(|| self.manager.database.open_table(name), Ok)?;
        Ok(found.map(|table| Table::new(&self.manager, name, table)))
    }

    /// The tables' names, sorted, as this thread's current transaction has left them.
    #[doc = example!(fruit)]
    /// db.table("berries")?;
    /// assert_eq!(db.table_names()?, ["berries", "fruit"]);
    #[doc = example!(end)]
    pub fn table_names(&self) -> Result<Vec<String>> {
        let changed = self.in_current(|tx| tx.changed_names())?;
        Ok(with_changes(self.manager.database.table_names()?, changed))
    }

    /// Drops a table with its rows and indexes. Returns whether it existed.
    ///
    /// Inside a [scope](Self::scope) the drop joins the transaction, as by
    /// [`Transaction::drop_table`](crate::Transaction::drop_table). With no transaction it is immediate, waits for no lock, and
    /// fails as [`table`](Self::table) does.
    ///
    /// The table's handles give `TableDropped` from then on, even if the name returns, and so does
    /// committing a write to it.
    #[doc = example!(db)]
    /// let old = db.table("users")?;
    /// old.put("ada", "Lovelace")?;
    ///
    /// // Either all of this happens or none, even across a crash.
    /// db.transaction(|_| -> pentimento::Result<()> {
    ///     let rows = old.iter().collect::<Result<Vec<_>, _>>()?;
    ///     db.drop_table("users")?;
    ///     let new = db.table("users")?;
    ///     rows.into_iter().try_for_each(|(first, last)| new.put(last, first))
    /// })?;
    /// assert_eq!(db.table("users")?.get("Lovelace")?.unwrap(), "ada");
    #[doc = example!(end)]
    pub fn drop_table(&self, name: &str) -> Result<bool> {
        match self.manager.current() {
            Some(current) => current.drop_table(name),
            None => self.manager.database.drop_table(name),
        }
    }

    /// Gives a table another name, as by [`Transaction::rename_table`](crate::Transaction::rename_table).
    /// It joins this thread's current transaction, or else commits by itself.
    #[doc = example!(fruit)]
    /// db.table("staging")?.put("plum", "blue")?;
    /// db.transaction(|_| {
    ///     db.rename_table("fruit", "old fruit")?;
    ///     db.rename_table("staging", "fruit")
    /// })?;
    /// assert_eq!(db.table_names()?, ["fruit", "old fruit"]);
    /// assert!(db.table("fruit")?.contains_key("plum")? && fruit.contains_key("apple")?);
    #[doc = example!(end)]
    pub fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        match self.manager.current() {
            Some(current) => current.rename_table(from, to),
            None => self.manager.autocommit(&TxOptions::new(), |tx| tx.rename_table(from, to)),
        }
    }

    /// Runs `ask` on this thread's current transaction, or gives the default if there is none.
    fn in_current<T: Default>(
        &self,
        ask: impl FnOnce(&engine::Transaction) -> Result<T>,
    ) -> Result<T> {
        self.manager.current().map_or_else(|| Ok(T::default()), |current| ask(&current))
    }
}

/// The tables' names, given those that a transaction has changed and whether each now has a table.
pub(crate) fn with_changes(mut names: Vec<String>, changed: BTreeMap<String, bool>) -> Vec<String> {
    names.retain(|name| !changed.contains_key(name));
    names.extend(changed.into_iter().filter_map(|(name, exists)| exists.then_some(name)));
    names.sort_unstable();
    names
}
