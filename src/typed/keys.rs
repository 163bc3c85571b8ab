//! Typed keys, stored as FoundationDB tuple elements end to end. Each element ends itself and sorts
//! as its value does, so a tuple's first fields are a prefix of its bytes.

use std::borrow::Cow;
use std::ops::Bound;

use foundationdb_tuple::{PackResult, TupleDepth, TupleUnpack, pack_into, unpack};
use pentimento_base::Span;
use pentimento_base::error::{KeyFormat, Quoted};

use super::sealed::{Decode, EncodeKey, KeyRole, Prefix};
use crate::{BoxError, Bytes};

/// Reads one key off the front of some bytes.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a key, or a field of one",
    note = "use an integer, `bool`, `String`, `Vec<u8>`, `[u8; N]`, a tuple of those, or a type \
            that derives `pentimento::Key`"
)]
pub trait Field: AsField<Self> + Sized + 'static {
    /// Reads it, and leaves `bytes` at what follows.
    fn read(bytes: &mut &[u8]) -> Result<Self, BoxError>;
    /// Adds the name of each element's type. These names are stored, so they never change.
    fn add_shape(elements: &mut Vec<String>);

    /// Appends it.
    fn append(&self, bytes: &mut Vec<u8>) {
        self.write(bytes);
    }
}

/// Appends itself as a key of type `K`.
pub trait AsField<K> {
    /// Appends it.
    fn write(&self, bytes: &mut Vec<u8>);
}

/// One element and the bytes after it. `foundationdb_tuple` by itself unpacks only whole inputs.
struct Leading<'a, T>(T, &'a [u8]);

impl<'a, T: TupleUnpack<'a>> TupleUnpack<'a> for Leading<'a, T> {
    fn unpack(input: &'a [u8], depth: TupleDepth) -> PackResult<(&'a [u8], Self)> {
        T::unpack(input, depth).map(|(rest, value)| (&[][..], Self(value, rest)))
    }
}

fn element<'a, T: TupleUnpack<'a>>(bytes: &mut &'a [u8]) -> Result<T, BoxError> {
    let Leading(value, rest) =
        unpack(bytes).map_err(|_| "the key has a field of another type, or too few")?;
    *bytes = rest;
    Ok(value)
}

fn packed<K>(key: &impl AsField<K>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    key.write(&mut bytes);
    bytes
}

/// Writes a key as Rust source would, whatever its type, since each element has a type code.
fn show(mut bytes: &[u8]) -> Option<String> {
    const SHOWN_FIELDS: usize = 16;
    let mut fields = Vec::new();
    while !bytes.is_empty() && fields.len() < SHOWN_FIELDS {
        let field = (element::<u128>(&mut bytes).map(|number| number.to_string()))
            .or_else(|_| element::<i128>(&mut bytes).map(|number| number.to_string()))
            .or_else(|_| element::<bool>(&mut bytes).map(|flag| flag.to_string()))
            .or_else(|_| element::<String>(&mut bytes).map(|it| Quoted(it.as_bytes()).to_string()))
            .or_else(|_| element::<Vec<u8>>(&mut bytes).map(|it| format!("b{}", Quoted(&it))));
        fields.push(field.ok()?);
    }
    fields.extend((!bytes.is_empty()).then(|| "..".to_owned()));
    if fields.len() > 1 { Some(format!("({})", fields.join(", "))) } else { fields.pop() }
}

impl<K: Field> Decode<KeyRole> for K {
    type Owned = K;
    type Lent = K;
    const KEY_FORMAT: Option<KeyFormat> = Some(show);

    fn shape() -> String {
        let mut elements = Vec::new();
        K::add_shape(&mut elements);
        if elements.len() == 1 { elements.remove(0) } else { format!("({})", elements.join(", ")) }
    }

    fn encode_owned(key: &K) -> Result<Cow<'_, [u8]>, BoxError> {
        Ok(Cow::Owned(packed(key)))
    }

    fn own(mut bytes: &[u8], _: impl FnOnce() -> Bytes) -> Result<K, BoxError> {
        let key = K::read(&mut bytes)?;
        if bytes.is_empty() { Ok(key) } else { Err("the key has bytes left over".into()) }
    }

    fn lend<T>(bytes: &[u8], read: impl FnOnce(&K) -> T) -> Result<T, BoxError> {
        <K as Decode<KeyRole>>::own(bytes, Bytes::new).map(|key| read(&key))
    }
}

impl<K: Field, T: AsField<K>> EncodeKey<K> for T {
    fn encode(&self) -> Cow<'_, [u8]> {
        Cow::Owned(packed(self))
    }
}

impl<K, T: AsField<K> + ?Sized> AsField<K> for &T {
    fn write(&self, bytes: &mut Vec<u8>) {
        T::write(self, bytes);
    }
}

/// Stores each integer at the widest type. The bytes are the same at every width, and
/// `foundationdb_tuple` does not support `u8` or `i8`.
macro_rules! scalars {
    ($($key:ty),* as $stored:ty) => {$(
        impl Field for $key {
            fn read(bytes: &mut &[u8]) -> Result<Self, BoxError> {
                Ok(element::<$stored>(bytes)?.try_into()?)
            }

            fn add_shape(elements: &mut Vec<String>) {
                // A database moves between machines, so the shape cannot depend on this one.
                elements.push(stringify!($key).replace("size", "64"));
            }
        }

        impl AsField<$key> for $key {
            fn write(&self, bytes: &mut Vec<u8>) {
                pack_into(&(*self as $stored), bytes);
            }
        }
    )*};
}

scalars!(u8, u16, u32, u64, u128, usize as u128);
scalars!(i8, i16, i32, i64, i128, isize as i128);
scalars!(bool as bool);

macro_rules! strings {
    ($($key:ty, $slice:ty, $shape:literal;)*) => {$(
        impl Field for $key {
            fn read(bytes: &mut &[u8]) -> Result<Self, BoxError> {
                element(bytes)
            }

            fn add_shape(elements: &mut Vec<String>) {
                elements.push($shape.to_owned());
            }
        }

        impl AsField<$key> for $slice {
            fn write(&self, bytes: &mut Vec<u8>) {
                pack_into(&self, bytes);
            }
        }

        impl AsField<$key> for $key {
            fn write(&self, bytes: &mut Vec<u8>) {
                pack_into(self, bytes);
            }
        }

        impl<T: AsField<$key>> Prefix<$key> for T {
            fn span(&self) -> Span {
                let bytes = packed(self);
                // The string's terminator is left off, so that longer strings match too.
                Span::prefix(&bytes[..bytes.len() - 1])
            }
        }
    )*};
}

strings! {
    String, str, "String";
    Vec<u8>, [u8], "Vec<u8>";
}

impl<const N: usize> AsField<Vec<u8>> for [u8; N] {
    fn write(&self, bytes: &mut Vec<u8>) {
        pack_into(&self.as_slice(), bytes);
    }
}

impl<const N: usize> AsField<[u8; N]> for [u8; N] {
    fn write(&self, bytes: &mut Vec<u8>) {
        pack_into(&self.as_slice(), bytes);
    }
}

impl<const N: usize> Field for [u8; N] {
    fn read(bytes: &mut &[u8]) -> Result<Self, BoxError> {
        let wrong_length = |it: Vec<u8>| format!("the key has {} bytes in place of {N}", it.len());
        Ok(element::<Vec<u8>>(bytes)?.try_into().map_err(wrong_length)?)
    }

    fn add_shape(elements: &mut Vec<String>) {
        elements.push(format!("[u8; {N}]"));
    }
}

/// A UUID is stored as its bytes are, so rows that were keyed by those stay readable.
#[cfg(feature = "uuid")]
impl AsField<uuid::Uuid> for uuid::Uuid {
    fn write(&self, bytes: &mut Vec<u8>) {
        AsField::<[u8; 16]>::write(self.as_bytes(), bytes);
    }
}

#[cfg(feature = "uuid")]
impl Field for uuid::Uuid {
    fn read(bytes: &mut &[u8]) -> Result<Self, BoxError> {
        Field::read(bytes).map(Self::from_bytes)
    }

    fn add_shape(elements: &mut Vec<String>) {
        elements.push("Uuid".to_owned());
    }
}

/// The keys whose first fields are `fields`. A next byte of 0xff is left out: it escapes a zero
/// inside a string, so such a key has a longer last field and not one more field.
pub fn starting_with(fields: Vec<u8>) -> Span {
    let end = [&fields[..], &[0xff]].concat();
    Span::between(Bound::Included(&fields), Bound::Excluded(&end))
}

macro_rules! tuples {
    ($(($($key:ident $given:ident $index:tt),*))*) => {$(
        impl<$($key: Field),*> Field for ($($key,)*) {
            fn read(bytes: &mut &[u8]) -> Result<Self, BoxError> {
                Ok(($($key::read(bytes)?,)*))
            }

            fn add_shape(elements: &mut Vec<String>) {
                $($key::add_shape(elements);)*
            }
        }

        impl<$($key, $given: AsField<$key>),*> AsField<($($key,)*)> for ($($given,)*) {
            fn write(&self, bytes: &mut Vec<u8>) {
                $(self.$index.write(bytes);)*
            }
        }

        prefixes!([] $($key $given $index)*);
    )*};
}

/// Implements each proper prefix of a tuple, moving one field at a time into the brackets.
macro_rules! prefixes {
    ([$($done:tt)*] $key:ident $given:ident $index:tt) => {};
    (
        [$($k:ident $g:ident $i:tt)*]
        $key:ident $given:ident $index:tt $($rest:ident $rg:ident $ri:tt)+
    ) => {
        impl<$($k, $g: AsField<$k>,)* $key, $given: AsField<$key>, $($rest),+>
            Prefix<($($k,)* $key, $($rest),+)> for ($($g,)* $given,)
        {
            fn span(&self) -> Span {
                let mut fields = Vec::new();
                $(self.$i.write(&mut fields);)*
                self.$index.write(&mut fields);
                starting_with(fields)
            }
        }

        prefixes!([$($k $g $i)* $key $given $index] $($rest $rg $ri)+);
    };
}

tuples! {
    (A GivenA 0, B GivenB 1)
    (A GivenA 0, B GivenB 1, C GivenC 2)
    (A GivenA 0, B GivenB 1, C GivenC 2, D GivenD 3)
    (A GivenA 0, B GivenB 1, C GivenC 2, D GivenD 3, E GivenE 4)
    (A GivenA 0, B GivenB 1, C GivenC 2, D GivenD 3, E GivenE 4, F GivenF 5)
}
