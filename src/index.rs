//! Secondary indexes, with their types. The engine keeps them as bytes.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Bound::Included;
use std::sync::Arc;

use pentimento_base::Span;
use pentimento_engine::{self as engine, IndexFunction, NewIndex};

use crate::typed::{AsKey, AsPrefix, Key, LentValue, Raw, Value};
use crate::{KeyRange, Result, Scan, Table, Transaction};

/// Finds a table's rows by an *index key* of type `I`, which a function computes from each value.
///
/// Every write to the table, through any handle, keeps the index in the same transaction. A look-up
/// joins the thread's scope as a [`Table`]'s scan does, and is protected like a scan of a range. It
/// gives rows in the order of their index keys, and then of their own keys. At `ReadUncommitted` it
/// reads as at `ReadCommitted`.
///
/// Clones are cheap, and each keeps the database open.
#[doc = example!(serde)]
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct User {
///     city: String,
/// }
///
/// let users = db.typed_table::<u64, User>("users")?;
/// let by_city: Index<String, u64, User> = users.index("by_city", |user: &User| user.city.clone())?;
/// users.put(1, User { city: "Oslo".into() })?;
/// users.put(2, User { city: "Bergen".into() })?;
///
/// let (id, _) = by_city.get("Oslo").next().unwrap()?;
/// assert_eq!((id, by_city.name()), (1, "by_city"));
#[doc = example!(end)]
///
/// # Errors
///
/// A look-up gives `TableDropped` once the index or its table is dropped, and `WriteConflict` in a
/// transaction whose snapshot is from before the index was built.
pub struct Index<I, K = Raw, V = Raw> {
    pub(crate) table: Table<K, V>,
    pub(crate) entries: engine::Index,
    index_key: PhantomData<fn() -> I>,
}

impl<K: Key, V: Value> Table<K, V> {
    /// Declares an index, and builds it from the present rows if it is new. Writers go on meanwhile.
    ///
    /// `index_key` must be pure. It is not stored, so **declare every index each time that the
    /// database is opened**: until then, a write to the table gives `IllegalState`. Declaring again
    /// writes nothing, works in a read-only database, and trusts that `index_key` is as it was. To
    /// change it, call [`drop_index`](Self::drop_index) first.
    ///
    /// The declaration lasts until the database is closed, whatever becomes of the handle. So if
    /// `index_key` holds a handle to the database, only [`Db::close`](crate::Db::close) closes it.
    ///
    /// Like [`Db::table`](crate::Db::table), this takes effect at once and joins no transaction. A
    /// build waits for the transactions that hold rows of the table exclusively.
    #[doc = example!(serde)]
    /// let words = db.typed_table::<u32, String>("words")?;
    /// words.put(1, "pentimento")?;
    /// let by_length = words.index("by_length", |word: &String| word.len())?;
    /// assert_eq!(by_length.get(10).try_count()?, 1);
    #[doc = example!(end)]
    ///
    /// # Errors
    ///
    /// `InvalidArgument` if the index exists with another shape of key, or differs in being unique.
    /// A build fails as a transaction can, and with `Encoding` for a row that does not decode. A
    /// new index is then removed. One that a crash, `load` or `salvage` had left unbuilt stays so
    /// until it is declared again or dropped, and the error says so. The same goes if the removal
    /// fails, as when another transaction has locked the whole table.
    pub fn index<I: Key + AsKey<I>>(
        &self,
        name: &str,
        index_key: impl Fn(&LentValue<V>) -> I + Send + Sync + 'static,
    ) -> Result<Index<I, K, V>> {
        self.declare(name, false, index_key)
    }

    /// As [`index`](Self::index), allowing each index key to at most one row. A write that would
    /// give it a second fails with `DuplicateKey`, at every level, and changes nothing. So does the
    /// build, if two rows share one already.
    #[doc = example!(serde)]
    /// let mails = db.typed_table::<u32, String>("mails")?;
    /// mails.unique_index("by_mail", |mail: &String| mail.to_lowercase())?;
    /// mails.put(1, "ada@example.com")?;
    /// assert_eq!(mails.put(2, "Ada@example.com").unwrap_err().kind(), ErrorKind::DuplicateKey);
    #[doc = example!(end)]
    pub fn unique_index<I: Key + AsKey<I>>(
        &self,
        name: &str,
        index_key: impl Fn(&LentValue<V>) -> I + Send + Sync + 'static,
    ) -> Result<Index<I, K, V>> {
        self.declare(name, true, index_key)
    }

    pub(crate) fn declare<I: Key + AsKey<I>>(
        &self,
        name: &str,
        is_unique: bool,
        index_key: impl Fn(&LentValue<V>) -> I + Send + Sync + 'static,
    ) -> Result<Index<I, K, V>> {
        let function: IndexFunction =
            Box::new(move |value: &[u8]| V::lend(value, |it| index_key(it).encode().into_owned()));
        let (key_shape, key_format) = (&I::shape(), I::KEY_FORMAT);
        let new = NewIndex { name, is_unique, key_shape, key_format, function: Arc::new(function) };
        let _suspended = self.manager.current().map(|current| current.suspend());
        let entries = self.manager.database.declare_index(&self.rows, new)?;
        Ok(Index { table: self.clone(), entries, index_key: PhantomData })
    }
}

pub(crate) fn entries_at<I>(index_key: impl AsKey<I>) -> Span {
    let key = index_key.encode();
    engine::Index::entries_between(Included(&key), Included(&key))
}

impl<I: Key, K: Key, V: Value> Index<I, K, V> {
    /// The index's name.
    #[must_use]
    pub fn name(&self) -> &str {
        self.entries.name()
    }

    /// Scans the rows with this index key.
    #[doc = example!(index)]
    /// assert_eq!(by_length.get(3).try_count()?, 2);
    #[doc = example!(end)]
    pub fn get(&self, index_key: impl AsKey<I>) -> Scan<'static, K, V> {
        self.scan(entries_at(index_key))
    }

    /// Scans the rows whose index keys are in a range.
    #[doc = example!(index)]
    /// assert_eq!(by_length.range(4..).next().unwrap()?.1, "three");
    #[doc = example!(end)]
    pub fn range(&self, range: impl KeyRange<I>) -> Scan<'static, K, V> {
        self.scan(range.span_by(engine::Index::entries_between))
    }

    /// Scans the rows whose index keys start with `prefix`.
    #[doc = example!(index)]
    /// let by_word = words.index("by_word", String::clone)?;
    /// assert_eq!(by_word.prefix("t").try_count()?, 2);
    #[doc = example!(end)]
    pub fn prefix(&self, prefix: impl AsPrefix<I>) -> Scan<'static, K, V> {
        self.scan(prefix.span())
    }

    fn scan(&self, entries: Span) -> Scan<'static, K, V> {
        self.table.scan(entries, None).through(&self.entries)
    }

    fn scan_in<'tx>(&self, tx: &'tx Transaction, entries: Span) -> Scan<'tx, K, V> {
        Scan::new(tx.0.scan(&self.table.rows, entries, None)).through(&self.entries)
    }
}

impl Transaction {
    /// [`Index::get`], in this transaction.
    #[doc = example!(index)]
    /// assert_eq!(db.begin()?.index_get(&by_length, 5).try_count()?, 1);
    #[doc = example!(end)]
    pub fn index_get<I: Key, K: Key, V: Value>(
        &self,
        index: &Index<I, K, V>,
        index_key: impl AsKey<I>,
    ) -> Scan<'_, K, V> {
        index.scan_in(self, entries_at(index_key))
    }

    /// [`Index::range`], in this transaction.
    #[doc = example!(index)]
    /// assert_eq!(db.begin()?.index_range(&by_length, ..5).try_count()?, 2);
    #[doc = example!(end)]
    pub fn index_range<I: Key, K: Key, V: Value>(
        &self,
        index: &Index<I, K, V>,
        range: impl KeyRange<I>,
    ) -> Scan<'_, K, V> {
        index.scan_in(self, range.span_by(engine::Index::entries_between))
    }

    /// [`Index::prefix`], in this transaction.
    #[doc = example!(index)]
    /// let by_word = words.index("by_word", String::clone)?;
    /// assert_eq!(db.begin()?.index_prefix(&by_word, "o").try_count()?, 1);
    #[doc = example!(end)]
    pub fn index_prefix<I: Key, K: Key, V: Value>(
        &self,
        index: &Index<I, K, V>,
        prefix: impl AsPrefix<I>,
    ) -> Scan<'_, K, V> {
        index.scan_in(self, prefix.span())
    }
}

impl<I, K, V> Clone for Index<I, K, V> {
    fn clone(&self) -> Self {
        Self { table: self.table.clone(), entries: self.entries.clone(), index_key: PhantomData }
    }
}

impl<I, K, V> fmt::Debug for Index<I, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Index").field(&self.table.name()).field(&self.entries.name()).finish()
    }
}
