//! What the keys and values of a [`Table`](crate::Table) can be.
//!
//! A table holds [`Raw`] bytes until [`Table::typed`](crate::Table::typed) gives it other types,
//! which need the `serde` feature. The verbs are the same either way. You seldom name the traits
//! here, and they are sealed, with no public methods.
//!
//! | | Types | Stored as |
//! |---|---|---|
//! | Keys | integers, `bool`, `String`, `Vec<u8>`, `[u8; N]`, `Uuid` (feature `uuid`), tuples of two to six keys, and types that derive [`Key`](macro@crate::Key) | [FoundationDB tuple] elements end to end, which sort as the values do |
//! | Values | whatever is `Serialize + DeserializeOwned` | [CBOR], with fields by name |
//!
//! Only [`Db::typed_table`](crate::Db::typed_table) stores anything about types, and only the key's.
//! So a value can gain a `#[serde(default)]` field, and an integer can widen.
//! A row that does not decode gives [`ErrorKind::Encoding`], which names the table and the key.
//!
//! A write decodes its value once, and refuses with [`ErrorKind::Encoding`] one that would not read
//! back: one nested over 256 deep, one with a `u128` or `i128` under `flatten`, `tag` or
//! `untagged`, or one that its own `Deserialize` rejects. What a type chooses to lose is still
//! lost: a skipped field comes back as its default, and an `untagged` enum as the first variant
//! that fits.
//!
//! CBOR stores a `Vec<u8>` value as a list of numbers, at up to twice its size: use
//! `typed::<K, Raw>()` for those.
//!
//! [FoundationDB tuple]: https://github.com/apple/foundationdb/blob/main/design/tuple.md
//! [CBOR]: https://www.rfc-editor.org/rfc/rfc8949

#[cfg(feature = "serde")]
pub(crate) mod keys;
pub(crate) mod shape;
#[cfg(feature = "serde")]
mod values;

use std::borrow::Cow;

use pentimento_base::Span;
use pentimento_base::error::{self, KeyFormat, Quoted};
use pentimento_engine::Table;

use self::sealed::{Decode, EncodeKey, EncodeValue, KeyRole, Prefix, ValueRole};
use crate::{BoxError, Bytes, Error, ErrorKind};

/// Keys or values that are plain bytes: anything `AsRef<[u8]>` goes in, and [`Bytes`] comes out.
#[doc = example!(serde)]
/// let photos = db.table("photos")?.typed::<u32, typed::Raw>();
/// photos.put(7, b"GIF89a")?;
/// assert_eq!(photos.get(7)?, Some(Bytes::from("GIF89a")));
#[doc = example!(end)]
#[derive(Clone, Copy, Debug)]
pub enum Raw {}

/// A type for a table's keys.
#[doc = example!(db)]
/// fn count<K: typed::Key>(table: &Table<K>) -> Result<u64> {
///     table.iter().try_count()
/// }
/// assert_eq!(count(&db.table("empty")?)?, 0);
#[doc = example!(end)]
#[diagnostic::on_unimplemented(
    note = "a key is an integer, `bool`, `String`, `Vec<u8>`, `[u8; N]`, a tuple of those, or `Raw`; for \
            your own types, use `#[derive(pentimento::Key)]`"
)]
pub trait Key: Decode<KeyRole> {}

/// A type for a table's values.
#[doc = example!(fruit)]
/// fn apple<V: typed::Value>(table: &Table<typed::Raw, V>) -> Option<typed::OwnedValue<V>> {
///     table.get("apple").unwrap()
/// }
/// assert_eq!(apple(&fruit).unwrap(), "red");
#[doc = example!(end)]
#[diagnostic::on_unimplemented(
    note = "a value is `Serialize + DeserializeOwned + 'static`, or `Raw`"
)]
pub trait Value: Decode<ValueRole> {}

/// What can be passed as a key of type `K`: the key or a reference to it, with `&str` for `String`
/// and `&[u8]` for `Vec<u8>`, inside tuples too.
#[doc = example!(serde)]
/// let seats = db.table("seats")?.typed::<(String, u8), bool>();
/// seats.put(("A".to_owned(), 12), true)?;
/// assert_eq!(seats.get(("A", 12))?, Some(true));
#[doc = example!(end)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a key for a table with `{K}` keys",
    note = "a table with `Raw` keys takes anything that is `AsRef<[u8]>`"
)]
pub trait AsKey<K>: EncodeKey<K> {}

/// What can be passed as a value of type `V`: the value or a reference to it, with `&str` for
/// `String`.
#[doc = example!(serde)]
/// let names = db.table("names")?.typed::<u32, String>();
/// names.put(1, "ada")?;
/// assert_eq!(names.get(1)?, Some("ada".to_owned()));
#[doc = example!(end)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a value for a table with `{V}` values",
    note = "a table with `Raw` values takes anything that is `AsRef<[u8]>`"
)]
pub trait AsValue<V>: EncodeValue<V> {}

/// What keys of type `K` can start with: bytes for [`Raw`], text for `String`, and for a tuple, a
/// tuple of its first fields, such as `(7,)`.
#[doc = example!(serde)]
/// let seats = db.table("seats")?.typed::<(u32, u32), bool>();
/// seats.put((7, 1), true)?;
/// assert_eq!(seats.prefix((7,)).try_count()?, 1);
#[doc = example!(end)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a prefix of `{K}` keys",
    note = "the prefix of a tuple is a shorter tuple, such as `(7,)`"
)]
pub trait AsPrefix<K>: Prefix<K> {}

#[diagnostic::do_not_recommend]
impl<T: Decode<KeyRole>> Key for T {}
#[diagnostic::do_not_recommend]
impl<T: Decode<ValueRole>> Value for T {}
#[diagnostic::do_not_recommend]
impl<K, T: EncodeKey<K>> AsKey<K> for T {}
#[diagnostic::do_not_recommend]
impl<V, T: EncodeValue<V>> AsValue<V> for T {}
#[diagnostic::do_not_recommend]
impl<K, T: Prefix<K>> AsPrefix<K> for T {}

/// What a read returns for keys of type `K`: [`Bytes`] for [`Raw`], and otherwise `K`.
///
/// ```
/// # use pentimento::typed::{OwnedKey, Raw};
/// # let fruit = pentimento::Db::in_memory().table("fruit")?;
/// fruit.put("apple", "red")?;
/// let (key, _): (OwnedKey<Raw>, _) = fruit.first()?.unwrap();
/// assert_eq!(key, "apple");
/// # Ok::<(), pentimento::Error>(())
/// ```
pub type OwnedKey<K> = <K as Decode<KeyRole>>::Owned;
/// What a read returns for values of type `V`: [`Bytes`] for [`Raw`], and otherwise `V`.
///
/// ```
/// # use pentimento::typed::{OwnedValue, Raw};
/// # let fruit = pentimento::Db::in_memory().table("fruit")?;
/// fruit.put("apple", "red")?;
/// let value: OwnedValue<Raw> = fruit.get("apple")?.unwrap();
/// assert_eq!(value, "red");
/// # Ok::<(), pentimento::Error>(())
/// ```
pub type OwnedValue<V> = <V as Decode<ValueRole>>::Owned;
/// What a closure borrows for keys of type `K`: `[u8]` for [`Raw`], and otherwise `K`.
///
/// ```
/// # use pentimento::typed::{LentKey, Raw};
/// # let fruit = pentimento::Db::in_memory().table("fruit")?;
/// fruit.put("apple", "red")?;
/// let starts_with_a = |key: &LentKey<Raw>, _: &[u8]| key.starts_with(b"a");
/// assert_eq!(fruit.range_where(.., starts_with_a).try_count()?, 1);
/// # Ok::<(), pentimento::Error>(())
/// ```
pub type LentKey<K> = <K as Decode<KeyRole>>::Lent;
/// What a closure borrows for values of type `V`: `[u8]` for [`Raw`], and otherwise `V`.
///
/// ```
/// # use pentimento::typed::{LentValue, Raw};
/// # let fruit = pentimento::Db::in_memory().table("fruit")?;
/// fruit.put("apple", "red")?;
/// let length = fruit.get_with("apple", |value: &LentValue<Raw>| value.len())?;
/// assert_eq!(length, Some(3));
/// # Ok::<(), pentimento::Error>(())
/// ```
pub type LentValue<V> = <V as Decode<ValueRole>>::Lent;

pub(crate) mod sealed {
    use super::{BoxError, Bytes, Cow, KeyFormat, Span};

    /// A type such as `u64` is decoded one way as a key and another as a value.
    pub enum KeyRole {}
    pub enum ValueRole {}

    pub trait EncodeKey<K> {
        #[doc(hidden)]
        fn encode(&self) -> Cow<'_, [u8]>;
    }

    pub trait EncodeValue<V> {
        /// Encodes for storing, and so fails for what would not decode.
        #[doc(hidden)]
        fn encode_checked(&self) -> Result<Cow<'_, [u8]>, BoxError>
        where
            V: Decode<ValueRole>;
    }

    pub trait Decode<R>: 'static {
        type Owned;
        type Lent: ?Sized;
        /// How messages show a key of this type. `None` shows its bytes.
        #[doc(hidden)]
        const KEY_FORMAT: Option<KeyFormat> = None;

        /// The types of a key's fields, as they are recorded.
        #[doc(hidden)]
        fn shape() -> String {
            "Raw".to_owned()
        }

        /// Encodes what [`own`](Self::own) gives, for storing.
        #[doc(hidden)]
        fn encode_owned(owned: &Self::Owned) -> Result<Cow<'_, [u8]>, BoxError>;

        /// Decodes to an owned value. `to_bytes` is the cheapest way to own `bytes`.
        #[doc(hidden)]
        fn own(bytes: &[u8], to_bytes: impl FnOnce() -> Bytes) -> Result<Self::Owned, BoxError>;
        #[doc(hidden)]
        fn lend<T>(bytes: &[u8], read: impl FnOnce(&Self::Lent) -> T) -> Result<T, BoxError>;
    }

    /// What keys of type `K` can start with.
    pub trait Prefix<K> {
        #[doc(hidden)]
        fn span(&self) -> Span;
    }
}

impl<R> Decode<R> for Raw {
    type Owned = Bytes;
    type Lent = [u8];

    fn encode_owned(owned: &Bytes) -> Result<Cow<'_, [u8]>, BoxError> {
        Ok(Cow::Borrowed(owned))
    }

    #[inline(always)]
    fn own(_: &[u8], to_bytes: impl FnOnce() -> Bytes) -> Result<Bytes, BoxError> {
        Ok(to_bytes())
    }

    #[inline]
    fn lend<T>(bytes: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<T, BoxError> {
        Ok(read(bytes))
    }
}

impl<T: AsRef<[u8]>> EncodeKey<Raw> for T {
    #[inline]
    fn encode(&self) -> Cow<'_, [u8]> {
        Cow::Borrowed(self.as_ref())
    }
}

impl<T: AsRef<[u8]>> EncodeValue<Raw> for T {
    #[inline]
    fn encode_checked(&self) -> Result<Cow<'_, [u8]>, BoxError> {
        Ok(Cow::Borrowed(self.as_ref()))
    }
}

impl<T: AsRef<[u8]>> Prefix<Raw> for T {
    #[inline]
    fn span(&self) -> Span {
        Span::prefix(self.as_ref())
    }
}

/// Lends a stored row to `read`.
#[inline]
pub(crate) fn lend_row<K: Key, V: Value, T>(
    key: &[u8],
    value: &[u8],
    read: impl FnOnce(&LentKey<K>, &LentValue<V>) -> T,
) -> Result<T, BoxError> {
    K::lend(key, |key| V::lend(value, |value| read(key, value)))?
}

/// The error for a row that does not decode. It has `cause` in its message and not as its source,
/// because the type of `cause` is private and so no caller could inspect it.
#[cold]
pub(crate) fn undecodable(table: &Table, key: &[u8], cause: BoxError) -> Error {
    let name = table.name();
    let (key, table) = (table.show_key(key), Quoted(name.as_bytes()));
    let message = format!(
        "the row at key {key} of table {table} does not decode: {}; check the table's types, or \
         read it through `Table::raw`",
        cause.to_string().escape_debug()
    );
    error::new(ErrorKind::Encoding, message)
}

#[cold]
pub(crate) fn unencodable(table: &Table, key: &[u8], cause: BoxError) -> Error {
    let name = table.name();
    let (key, table) = (table.show_key(key), Quoted(name.as_bytes()));
    let message = format!("the value for key {key} of table {table} does not encode: {cause}");
    error::new(ErrorKind::Encoding, message)
}
