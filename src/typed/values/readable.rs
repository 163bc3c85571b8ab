//! Decodes the readable form of a value: CBOR for which types were told that the format is
//! human-readable, and in which a tag may stand for `Some`.
//!
//! Few values need this form, so it is parsed into a tree first, where looking ahead is easy.

use std::cell::Cell;
use std::fmt;

use ciborium::Value;
use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor};

use super::compact;
use crate::BoxError;

/// The bytes that start the readable form. They are tag 55799, which means nothing but "this is
/// CBOR", in five bytes where three would do. The compact form has only shortest encodings, so it
/// never starts this way.
pub const PREFIX: [u8; 5] = [0xda, 0x00, 0x00, 0xd9, 0xf7];
/// The tag that stands for a `Some` around what is stored as null. The number is "Some" in ASCII.
pub const SOME_TAG: u64 = 0x536f_6d65;
const POSITIVE_BIGNUM_TAG: u64 = 2;
const NEGATIVE_BIGNUM_TAG: u64 = 3;

/// Decodes what follows [`PREFIX`].
#[cold]
pub fn decode<V: DeserializeOwned>(item: &[u8]) -> Result<V, BoxError> {
    Ok(V::deserialize(Item(compact::decode(item)?))?)
}

thread_local! {
    static MET_WIDE_INTEGER: Cell<bool> = const { Cell::new(false) };
}

/// Runs `decode`, and also returns whether serde's buffer failed on a 128-bit integer in it. The
/// type may swallow that error, so it can be seen only where it is made.
pub fn watch_for_wide_integers<T>(decode: impl FnOnce() -> T) -> (T, bool) {
    MET_WIDE_INTEGER.set(false);
    (decode(), MET_WIDE_INTEGER.get())
}

#[derive(Debug)]
struct Error(String);

impl de::Error for Error {
    fn custom<T: fmt::Display>(reason: T) -> Self {
        let reason = reason.to_string();
        if reason.contains("128 is not supported") || reason.contains("128, expected any value") {
            MET_WIDE_INTEGER.set(true);
        }
        Self(reason)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

struct Item(Value);

impl IntoDeserializer<'_, Error> for Item {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

fn entries<'de>(
    entries: Vec<(Value, Value)>,
) -> MapDeserializer<'de, impl Iterator<Item = (Item, Item)>, Error> {
    MapDeserializer::new(entries.into_iter().map(|(key, value)| (Item(key), Item(value))))
}

/// A visitor may take only the kind of integer that it asked for, so it gets that kind if possible.
macro_rules! integers {
    ($($method:ident => $visit:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.0.as_integer().and_then(|integer| integer.try_into().ok()) {
                Some(integer) => visitor.$visit(integer),
                None => self.deserialize_any(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Item {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let too_large = |_| Error::custom("the integer is too large");
        match self.0 {
            // Serde's buffer can give a unit to an `Option`, but not a `None` to a `()`.
            Value::Null => visitor.visit_unit(),
            Value::Bool(flag) => visitor.visit_bool(flag),
            Value::Integer(integer) => match (integer.try_into(), integer.try_into()) {
                (Ok(unsigned), _) => visitor.visit_u64(unsigned),
                (_, Ok(signed)) => visitor.visit_i64(signed),
                _ => visitor.visit_i128(integer.into()),
            },
            Value::Float(float) => visitor.visit_f64(float),
            Value::Text(text) => visitor.visit_string(text),
            Value::Bytes(bytes) => visitor.visit_byte_buf(bytes),
            Value::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(Item)).deserialize_any(visitor)
            }
            Value::Map(map) => entries(map).deserialize_any(visitor),
            Value::Tag(SOME_TAG, inner) => visitor.visit_some(Item(*inner)),
            Value::Tag(POSITIVE_BIGNUM_TAG, _) => {
                visitor.visit_u128(self.0.deserialized().map_err(too_large)?)
            }
            Value::Tag(NEGATIVE_BIGNUM_TAG, _) => {
                visitor.visit_i128(self.0.deserialized().map_err(too_large)?)
            }
            _ => Err(Error::custom("the value has a CBOR tag that cannot be read here")),
        }
    }

    integers! {
        deserialize_i8 => visit_i64, deserialize_i16 => visit_i64, deserialize_i32 => visit_i64,
        deserialize_i64 => visit_i64, deserialize_i128 => visit_i128, deserialize_u128 => visit_u128
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            Value::Null => visitor.visit_none(),
            Value::Tag(SOME_TAG, inner) => visitor.visit_some(Item(*inner)),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            Value::Bytes(bytes) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.0 {
            Value::Text(variant) => visitor.visit_enum(variant.into_deserializer()),
            Value::Map(map) if map.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(entries(map)))
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct tuple
        tuple_struct map struct identifier
    }
}
