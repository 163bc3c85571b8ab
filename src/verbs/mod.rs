//! The data verbs. Each is written once, and appears alike on [`Transaction`] and on [`Table`], and as
//! an `async fn` on [`AsyncTransaction`] and on [`AsyncTable`].

mod codec;
mod several;
mod source;

use pentimento_base::{Direction, Span};

use self::codec::{read_key, write_key};
use self::source::{Access, TransactionSource};
use crate::typed::{
    AsKey, AsPrefix, AsValue, Key, LentKey, LentValue, OwnedKey, OwnedValue, Value,
};
use crate::{
    AsyncScan, AsyncTable, AsyncTransaction, KeyRange, LockMode, Result, Scan, Table, Transaction,
};

/// Defines each verb on all four types, from its signature on `Table`. A body is given the blocking
/// table and the source of its transaction, and reaches the engine through `run!`, which blocks or
/// awaits. After `async` comes the example for the async types. The scans come after a semicolon, and
/// give their span and predicate.
macro_rules! verbs {
    (
        |$table:ident, $source:ident|
        $($(#[$doc:meta])* async($example:literal)
        fn $verb:ident $(<$R:ident>)? ($($arg:ident: $type:ty),*) -> $result:ty $body:block)*;
        $($(#[$scan_doc:meta])* async($scan_example:literal)
        fn $scan:ident($($by:ident: $by_type:ty),* $(,)?) $rows:block)*
    ) => {
        impl Transaction {
            $($(#[$doc])* #[inline]
            pub fn $verb<K: Key, V: Value, $($R)?>(
                &self, $table: &Table<K, V>, $($arg: $type),*
            ) -> $result {
                use self::source::run_blocking as run;
                let $source = self;
                $body
            })*

            $($(#[$scan_doc])* #[inline]
            pub fn $scan<K: Key, V: Value>(
                &self, $table: &Table<K, V>, $($by: $by_type),*
            ) -> Scan<'_, K, V> {
                let (span, predicate) = $rows;
                Scan::new(self.0.scan(&$table.rows, span, predicate))
            })*
        }

        impl<K: Key, V: Value> Table<K, V> {
            $($(#[$doc])* #[inline]
            pub fn $verb<$($R)?>(&self, $($arg: $type),*) -> $result {
                use self::source::run_blocking as run;
                let ($table, $source) = (self, self);
                $body
            })*

            $($(#[$scan_doc])* #[inline]
            pub fn $scan(&self, $($by: $by_type),*) -> Scan<'static, K, V> {
                let (span, predicate) = $rows;
                self.scan(span, predicate)
            })*
        }

        impl AsyncTransaction {
            $(#[doc = async_doc!(Transaction, $verb, $example)] #[inline]
            pub async fn $verb<K: Key, V: Value, $($R)?>(
                &self, $table: &AsyncTable<K, V>, $($arg: $type),*
            ) -> $result {
                use self::source::run_async as run;
                let ($table, $source) = ($table.blocking(), self);
                $body
            })*

            $(#[doc = async_doc!(Transaction, $scan, $scan_example)] #[inline]
            pub fn $scan<K: Key, V: Value>(
                &self, $table: &AsyncTable<K, V>, $($by: $by_type),*
            ) -> AsyncScan<'_, K, V> {
                let (span, predicate) = $rows;
                self.scan($table.blocking(), span, predicate)
            })*
        }

        impl<K: Key, V: Value> AsyncTable<K, V> {
            $(#[doc = async_doc!(Table, $verb, $example)] #[inline]
            pub async fn $verb<$($R)?>(&self, $($arg: $type),*) -> $result {
                use self::source::run_async as run;
                let ($table, $source) = (self.blocking(), self);
                $body
            })*

            $(#[doc = async_doc!(Table, $scan, $scan_example)] #[inline]
            pub fn $scan(&self, $($by: $by_type),*) -> AsyncScan<'static, K, V> {
                let (span, predicate) = $rows;
                self.scan(span, predicate)
            })*
        }
    };
}

/// The documentation of an async verb, which refers to that of the blocking one.
macro_rules! async_doc {
    ($type:ident, $verb:ident, $example:literal) => {
        concat!(
            "As [`",
            stringify!($type),
            "::",
            stringify!($verb),
            "`].",
            example!(async_tx),
            "\n",
            $example,
            "\n",
            example!(async_end)
        )
    };
}

verbs! { |table, source|
    /// The key's value, as the isolation level shows it.
    #[doc = example!(tx)]
    /// assert_eq!(tx.get(&fruit, "apple")?.unwrap(), "red");
    /// assert_eq!(fruit.get("plum")?, None);
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.get(&fruit, "apple").await?, fruit.get("apple").await?);"#)
    fn get(key: impl AsKey<K>) -> Result<Option<OwnedValue<V>>> {
        read_key!(table, source, key, None, codec::owned::<V>)
    }

    /// As [`get`](Self::get), lending the value to `read`. Raw bytes need no allocation.
    #[doc = example!(tx)]
    /// assert_eq!(tx.get_with(&fruit, "lime", |colour| colour.len())?, Some(5));
    /// assert_eq!(fruit.get_with("lime", |colour| colour[0])?, Some(b'g'));
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.get_with("lime", |colour| colour.len()).await?, Some(5));"#)
    fn get_with<R>(key: impl AsKey<K>, read: impl FnOnce(&LentValue<V>) -> R) -> Result<Option<R>> {
        read_key!(table, source, key, None, |value| V::lend(value, read))
    }

    /// Whether the key has a value. It reads as [`get`](Self::get) does, and decodes nothing.
    #[doc = example!(tx)]
    /// assert!(tx.contains_key(&fruit, "apple")? && !fruit.contains_key("plum")?);
    #[doc = example!(end)]
    async(r#"assert!(tx.contains_key(&fruit, "apple").await? && !fruit.contains_key("plum").await?);"#)
    fn contains_key(key: impl AsKey<K>) -> Result<bool> {
        read_key!(table, source, key, None, |_| Ok(())).map(|found| found.is_some())
    }

    /// How many rows there are. It is protected as a scan of the whole table is, and takes time in
    /// proportion to the table, but decodes nothing. See also [`Table::approximate_len`].
    #[doc = example!(tx)]
    /// fruit.put("plum", "blue")?;
    /// assert_eq!((tx.len(&fruit)?, fruit.len()?), (3, 3));
    #[doc = example!(end)]
    async(r#"assert_eq!((tx.len(&fruit).await?, fruit.len().await?), (2, 2));"#)
    fn len() -> Result<u64> {
        run!(source, Access::Read, |tx| tx.count(&table.rows))
    }

    /// Whether there is no row. It reads only as far as the first.
    #[doc = example!(tx)]
    /// assert!(!tx.is_empty(&fruit)? && db.table("nuts")?.is_empty()?);
    #[doc = example!(end)]
    async(r#"assert!(!tx.is_empty(&fruit).await? && !fruit.is_empty().await?);"#)
    fn is_empty() -> Result<bool> {
        run!(source, Access::Read, |tx| several::is_empty(tx, &table.rows))
    }

    /// The row with the least key.
    #[doc = example!(tx)]
    /// assert_eq!(tx.first(&fruit)?.unwrap().0, "apple");
    /// assert_eq!(fruit.first()?.unwrap().1, "red");
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.first(&fruit).await?.unwrap().0, "apple");"#)
    fn first() -> Result<Option<(OwnedKey<K>, OwnedValue<V>)>> {
        run!(source, Access::Read, |tx| table.row_at(tx, Direction::Forward))
    }

    /// The row with the greatest key.
    #[doc = example!(tx)]
    /// assert_eq!(tx.last(&fruit)?.unwrap().0, "lime");
    /// assert_eq!(fruit.last()?.unwrap().1, "green");
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.last().await?.unwrap().0, "lime");"#)
    fn last() -> Result<Option<(OwnedKey<K>, OwnedValue<V>)>> {
        run!(source, Access::Read, |tx| table.row_at(tx, Direction::Backward))
    }

    /// Locks the key exclusively, present or not, and reads its latest value. Use it before a write
    /// that depends on the value: it prevents a lost update at every level.
    ///
    /// A transaction that reads a snapshot gets `WriteConflict` if the key has changed since.
    #[doc = example!(fruit)]
    /// db.transaction(|tx| {
    ///     let colour = tx.get_for_update(&fruit, "apple")?.unwrap();
    ///     fruit.put("apple", [b"dark ", &colour[..]].concat())
    /// })?;
    /// assert_eq!(fruit.get_for_update("apple")?.unwrap(), "dark red");
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.get_for_update(&fruit, "apple").await?.unwrap(), "red");"#)
    fn get_for_update(key: impl AsKey<K>) -> Result<Option<OwnedValue<V>>> {
        read_key!(table, source, key, Some(LockMode::Exclusive), codec::owned::<V>)
    }

    /// As [`get_for_update`](Self::get_for_update), with a shared lock.
    #[doc = example!(tx)]
    /// assert_eq!(tx.get_for_share(&fruit, "apple")?, fruit.get_for_share("apple")?);
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.get_for_share(&fruit, "lime").await?, fruit.get_for_share("lime").await?);"#)
    fn get_for_share(key: impl AsKey<K>) -> Result<Option<OwnedValue<V>>> {
        read_key!(table, source, key, Some(LockMode::Shared), codec::owned::<V>)
    }

    /// Sets the key's value.
    #[doc = example!(tx)]
    /// fruit.put("plum", "blue")?;
    /// tx.put(&fruit, "plum", "brown")?;
    /// assert_eq!(tx.get(&fruit, "plum")?.unwrap(), "brown");
    #[doc = example!(end)]
    async(r#"fruit.put("plum", "blue").await?;
tx.put(&fruit, "plum", "brown").await?;"#)
    fn put(key: impl AsKey<K>, value: impl AsValue<V>) -> Result<()> {
        write_key!(table, source, put, key, value)
    }

    /// Sets the key's value, or fails with `DuplicateKey` if it has one in the latest state. Either
    /// way the key stays locked.
    #[doc = example!(tx)]
    /// fruit.insert("plum", "blue")?;
    /// assert_eq!(tx.insert(&fruit, "plum", "red").unwrap_err().kind(), ErrorKind::DuplicateKey);
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.insert("lime", "").await.unwrap_err().kind(), ErrorKind::DuplicateKey);"#)
    fn insert(key: impl AsKey<K>, value: impl AsValue<V>) -> Result<()> {
        write_key!(table, source, insert, key, value)
    }

    /// Deletes the key, and returns whether it was there. Either way it stays locked.
    #[doc = example!(tx)]
    /// assert!(fruit.delete("apple")? && !tx.delete(&fruit, "apple")?);
    #[doc = example!(end)]
    async(r#"assert!(fruit.delete("apple").await? && !tx.delete(&fruit, "apple").await?);"#)
    fn delete(key: impl AsKey<K>) -> Result<bool> {
        let key = key.encode();
        run!(source, Access::Write, |tx| tx.delete(&table.rows, &key))
    }

    /// Gives the key what `change` makes of its value, and returns that. `None` stands for no row,
    /// both ways. The key is locked exclusively first, so no update is lost at any level.
    ///
    /// Outside a transaction, `change` runs again if a conflict makes the call start over.
    #[doc = example!(serde)]
    /// let visits = db.typed_table::<String, u64>("visits")?;
    /// let count = |old: Option<u64>| Some(old.unwrap_or(0) + 1);
    /// assert_eq!(visits.update("/", count)?, Some(1));
    /// assert_eq!(db.transaction(|tx| tx.update(&visits, "/", count))?, Some(2));
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.update("lime", |_| Some("ripe".into())).await?.unwrap(), "ripe");"#)
    fn update(
        key: impl AsKey<K>,
        change: impl FnMut(Option<OwnedValue<V>>) -> Option<OwnedValue<V>>
    ) -> Result<Option<OwnedValue<V>>> {
        let (key, mut change, mut changed) = (key.encode(), change, None);
        run!(source, Access::Write, |tx| table.update_in(tx, &key, &mut change, &mut changed))
    }

    /// Deletes the row with the least key, and returns it. It locks exclusively from the start, so
    /// two callers never get the same row: one waits, and then takes the next. A transaction that
    /// reads a snapshot gets `WriteConflict` instead.
    ///
    /// Workers that should not wait for each other use [`Scan::skip_locked`].
    #[doc = example!(tx)]
    /// assert_eq!(fruit.pop_first()?.unwrap().0, "apple");
    /// assert_eq!(tx.pop_first(&fruit)?.unwrap().0, "lime");
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.pop_first(&fruit).await?.unwrap().0, "apple");"#)
    fn pop_first() -> Result<Option<(OwnedKey<K>, OwnedValue<V>)>> {
        run!(source, Access::Write, |tx| table.pop_in(tx, Direction::Forward))
    }

    /// As [`pop_first`](Self::pop_first), for the greatest key.
    #[doc = example!(tx)]
    /// assert_eq!(fruit.pop_last()?.unwrap().0, "lime");
    /// assert_eq!(tx.pop_last(&fruit)?.unwrap().0, "apple");
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.pop_last().await?.unwrap().0, "lime");"#)
    fn pop_last() -> Result<Option<(OwnedKey<K>, OwnedValue<V>)>> {
        run!(source, Access::Write, |tx| table.pop_in(tx, Direction::Backward))
    }

    /// Deletes the rows of a range, all or none, and returns how many there were. It finds and locks
    /// them as [`Scan::for_update`] does, and each counts towards `max_transaction_bytes`.
    #[doc = example!(tx)]
    /// assert_eq!((fruit.delete_range(.."b")?, tx.delete_range(&fruit, ..)?), (1, 1));
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.delete_range(.."b").await?, 1);"#)
    fn delete_range(range: impl KeyRange<K>) -> Result<u64> {
        let span = range.span();
        run!(source, Access::Write, |tx| tx.delete_range(&table.rows, &span))
    }

    /// Deletes every row, and empties the indexes, in constant time and memory. Older snapshots go
    /// on seeing the rows, whose space comes back once those have ended. Handles stay good.
    ///
    /// It conflicts as [`Transaction::drop_table`] does. Finding those conflicts takes a pass over
    /// the table's keys, if other transactions hold locks in it, or if this one reads a snapshot and
    /// anything has been committed since.
    #[doc = example!(fruit)]
    /// let earlier = db.begin_with(TxOptions::new().read_only())?;
    /// fruit.clear()?;
    /// assert_eq!((fruit.len()?, earlier.len(&fruit)?), (0, 2));
    /// db.transaction(|tx| tx.clear(&fruit))?;
    #[doc = example!(end)]
    async(r#"tx.clear(&fruit).await?;
assert!(tx.is_empty(&fruit).await?);"#)
    fn clear() -> Result<()> {
        run!(source, Access::Write, |tx| tx.clear(&table.rows))
    }

    /// Removes the [index](Table::index) of this name, whether or not it has been declared. Returns
    /// whether there was one. Its handles give `TableDropped` from then on.
    #[doc = example!(serde)]
    /// let names = db.typed_table::<u64, String>("names")?;
    /// names.index("by_length", |name: &String| name.len())?;
    /// assert!(names.drop_index("by_length")?);
    /// assert!(!db.transaction(|tx| tx.drop_index(&names, "by_length"))?);
    #[doc = example!(end)]
    async(r#"assert!(!fruit.drop_index("by_colour").await?);"#)
    fn drop_index(name: &str) -> Result<bool> {
        run!(source, Access::Write, |tx| tx.drop_index(&table.rows, name))
    }

    /// Locks every key of a range, present or not, at any level, until the transaction ends. If it
    /// fails, it locks nothing.
    #[doc = example!(fruit)]
    /// db.transaction(|tx| {
    ///     tx.lock_range(&fruit, "a".."m", LockMode::Shared)?;
    ///     let other = db.new_transaction(|_| fruit.lock_range("f".."g", LockMode::Exclusive));
    ///     assert_eq!(other.unwrap_err().kind(), ErrorKind::SelfDeadlock);
    ///     fruit.put("fig", "purple")
    /// })?;
    #[doc = example!(end)]
    async(r#"tx.lock_range(&fruit, "a".."m", LockMode::Shared).await?;"#)
    fn lock_range(range: impl KeyRange<K>, mode: LockMode) -> Result<()> {
        let span = range.span();
        run!(source, Access::Lock, |tx| tx.lock_range(&table.rows, span.clone(), mode))
    };

    /// Scans the whole table.
    #[doc = example!(tx)]
    /// assert_eq!(tx.iter(&fruit).next().unwrap()?.0, "apple");
    /// assert_eq!(fruit.iter().next_back().unwrap()?.0, "lime");
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.iter(&fruit).next().await.unwrap()?.0, "apple");"#)
    fn iter() {
        (Span::default(), None)
    }

    /// Scans a range of keys, such as `"a".."cc"`.
    #[doc = example!(tx)]
    /// assert_eq!(tx.range(&fruit, "a".."lime").try_count()?, 1);
    /// assert_eq!(fruit.range("a"..="lime").try_count()?, 2);
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.range("a".."lime").try_count().await?, 1);"#)
    fn range(range: impl KeyRange<K>) {
        (range.span(), None)
    }

    /// Scans the keys that start with `prefix`.
    #[doc = example!(tx)]
    /// assert_eq!(tx.prefix(&fruit, "app").try_count()?, 1);
    /// assert_eq!(fruit.prefix("b").try_count()?, 0);
    #[doc = example!(end)]
    async(r#"assert_eq!(tx.prefix(&fruit, "app").try_count().await?, 1);"#)
    fn prefix(prefix: impl AsPrefix<K>) {
        (prefix.span(), None)
    }

    /// Scans the rows of a range whose key and value satisfy `matches`.
    ///
    /// At `Serializable` this protects the predicate and not the range: another transaction's write
    /// conflicts only if the row matches before or after it.
    ///
    /// `matches` must be pure. It may run on other threads, on uncommitted values, and after this
    /// transaction has ended. A panic in it counts as a match, a call to a database from it gives
    /// `IllegalState`, and if it blocks it delays the writer that runs it.
    #[doc = example!(tx)]
    /// assert_eq!(tx.range_where(&fruit, .., |_, colour| colour == b"red").try_count()?, 1);
    /// fruit.put("plum", "blue")?; // This does not wait for `tx`. A red plum would.
    /// assert_eq!(fruit.range_where("p".., |_, colour| colour == b"blue").try_count()?, 1);
    #[doc = example!(end)]
    async(r#"assert_eq!(fruit.range_where(.., |_, colour| colour == b"red").try_count().await?, 1);"#)
    fn range_where(
        range: impl KeyRange<K>,
        matches: impl Fn(&LentKey<K>, &LentValue<V>) -> bool + Send + Sync + 'static,
    ) {
        (range.span(), Some(codec::predicate::<K, V>(matches)))
    }
}
