//! Writes a value as CBOR, through a serializer that stands in front of `ciborium`'s.
//!
//! That serializer stops at a depth that could not be read back, before the stack runs out. It also
//! counts the parts that a reader might silently lose, and makes the readable form.

use std::cell::Cell;

use ciborium::tag::Required;
use serde::ser::{self, Serialize, Serializer};

use super::readable::{PREFIX, SOME_TAG};
use crate::BoxError;

/// How many arrays and maps `ciborium` reads inside one another.
const MAX_CONTAINERS: u16 = 256;
pub const DEPTH_ADVICE: &str =
    "it is nested over 256 deep, so keep its parts in a list, or in rows of their own";
/// `Some`s and newtypes add nothing to the CBOR, but take stack. Each container allows four.
const MAX_WRAPPERS: u16 = 4 * MAX_CONTAINERS;

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Compact,
    /// With `tags_some`, `Some(None)` and `Some(())` are told apart from `None`.
    Readable {
        tags_some: bool,
    },
}

/// How many parts a value has of each kind that may not survive the compact form.
#[derive(Clone, Copy, Default)]
pub struct FragileParts {
    /// Parts that ask whether the format is human-readable, such as an `IpAddr`.
    pub format_dependent: usize,
    /// `()` and unit structs, which serde's buffer takes for `None`.
    pub units: usize,
    pub wide_integers: usize,
    pub somes_around_null: usize,
    /// Structs are not fragile, but one that goes missing shows that a field of it did not decode.
    pub structs: usize,
}

impl FragileParts {
    #[inline]
    pub fn any(self) -> bool {
        self.total() > self.structs
    }

    #[inline]
    pub fn total(self) -> usize {
        let Self { format_dependent, units, wide_integers, somes_around_null, structs } = self;
        format_dependent + units + wide_integers + somes_around_null + structs
    }

    pub fn without(self, other: Self) -> Self {
        Self {
            format_dependent: self.format_dependent.saturating_sub(other.format_dependent),
            units: self.units.saturating_sub(other.units),
            wide_integers: self.wide_integers.saturating_sub(other.wide_integers),
            somes_around_null: self.somes_around_null.saturating_sub(other.somes_around_null),
            structs: self.structs.saturating_sub(other.structs),
        }
    }
}

pub fn write<V: Serialize + ?Sized>(
    value: &V,
    form: Form,
) -> Result<(Vec<u8>, FragileParts), BoxError> {
    let mut bytes = Vec::with_capacity(128);
    if form != Form::Compact {
        bytes.extend(PREFIX);
    }
    let parts = Cell::default();
    let place = Place { form, parts: &parts, containers: 0, wrappers: 0, somes: 0 };
    match ciborium::into_writer(&At(value, place), &mut bytes) {
        Ok(()) => Ok((bytes, parts.get())),
        Err(ciborium::ser::Error::Value(reason)) => Err(reason.into()),
        Err(ciborium::ser::Error::Io(error)) => Err(error.into()),
    }
}

/// The form being written, and how deeply a part of the value is nested.
#[derive(Clone, Copy)]
struct Place<'a> {
    form: Form,
    /// The counts for the whole value.
    parts: &'a Cell<FragileParts>,
    containers: u16,
    wrappers: u16,
    /// The `Some`s since the innermost container.
    somes: u16,
}

impl Place<'_> {
    #[inline]
    fn count(self, add: impl FnOnce(&mut FragileParts)) {
        let mut parts = self.parts.get();
        add(&mut parts);
        self.parts.set(parts);
    }

    /// A variant with fields counts as one container, though CBOR nests it two deep. A value that
    /// is too deep only for that reason is refused later, when it fails to decode.
    #[inline]
    fn in_container<E: ser::Error>(self) -> Result<Self, E> {
        Self { containers: self.containers + 1, somes: 0, ..self }.checked()
    }

    #[inline]
    fn in_wrapper<E: ser::Error>(self, somes: u16) -> Result<Self, E> {
        Self { wrappers: self.wrappers + 1, somes: self.somes + somes, ..self }.checked()
    }

    #[inline]
    fn checked<E: ser::Error>(self) -> Result<Self, E> {
        if self.containers > MAX_CONTAINERS || self.wrappers > MAX_WRAPPERS {
            return Err(E::custom(format_args!("it would not read back: {DEPTH_ADVICE}")));
        }
        Ok(self)
    }
}

/// A value, serializer or open container of `ciborium`'s, with its place.
struct At<'a, T>(T, Place<'a>);

impl<T: Serialize + ?Sized> Serialize for At<'_, &T> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(At(serializer, self.1))
    }
}

/// Null, inside this many tags for `Some`.
struct TaggedNull(u16);

impl Serialize for TaggedNull {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            0 => serializer.serialize_none(),
            tags => Required::<_, SOME_TAG>(Self(tags - 1)).serialize(serializer),
        }
    }
}

macro_rules! scalars {
    ($($method:ident($scalar:ty) $(counts $kind:ident)?),*) => {$(
        #[inline]
        fn $method(self, scalar: $scalar) -> Result<S::Ok, S::Error> {
            $(self.1.count(|parts| parts.$kind += 1);)?
            self.0.$method(scalar)
        }
    )*};
}

macro_rules! containers {
    ($($method:ident($($arg:ident: $type:ty),*) -> $open:ident $(counts $kind:ident)?;)*) => {$(
        type $open = At<'a, S::$open>;

        #[inline]
        fn $method(self, $($arg: $type),*) -> Result<Self::$open, S::Error> {
            $(self.1.count(|parts| parts.$kind += 1);)?
            let inside = self.1.in_container()?;
            Ok(At(self.0.$method($($arg),*)?, inside))
        }
    )*};
}

type Name = &'static str;

impl<'a, S: Serializer> Serializer for At<'a, S> {
    type Ok = S::Ok;
    type Error = S::Error;

    scalars! {
        serialize_bool(bool), serialize_char(char), serialize_str(&str), serialize_bytes(&[u8]),
        serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64),
        serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64),
        serialize_f32(f32), serialize_f64(f64),
        serialize_i128(i128) counts wide_integers, serialize_u128(u128) counts wide_integers
    }

    containers! {
        serialize_seq(len: Option<usize>) -> SerializeSeq;
        serialize_map(len: Option<usize>) -> SerializeMap;
        serialize_tuple(len: usize) -> SerializeTuple;
        serialize_tuple_struct(name: Name, len: usize) -> SerializeTupleStruct;
        serialize_struct(name: Name, len: usize) -> SerializeStruct counts structs;
        serialize_tuple_variant(name: Name, index: u32, variant: Name, len: usize)
            -> SerializeTupleVariant;
        serialize_struct_variant(name: Name, index: u32, variant: Name, len: usize)
            -> SerializeStructVariant;
    }

    fn is_human_readable(&self) -> bool {
        self.1.count(|parts| parts.format_dependent += 1);
        self.1.form != Form::Compact
    }

    fn serialize_none(self) -> Result<S::Ok, S::Error> {
        let Self(serializer, place) = self;
        place.count(|parts| parts.somes_around_null += usize::from(place.somes));
        match place.form {
            Form::Readable { tags_some: true } => TaggedNull(place.somes).serialize(serializer),
            _ => serializer.serialize_none(),
        }
    }

    fn serialize_unit(self) -> Result<S::Ok, S::Error> {
        self.1.count(|parts| parts.units += 1);
        self.serialize_none()
    }

    fn serialize_unit_struct(self, _: Name) -> Result<S::Ok, S::Error> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        value.serialize(At(self.0, self.1.in_wrapper(1)?))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        value.serialize(At(self.0, self.1.in_wrapper(0)?))
    }

    fn serialize_unit_variant(
        self,
        name: Name,
        index: u32,
        variant: Name,
    ) -> Result<S::Ok, S::Error> {
        self.0.serialize_unit_variant(name, index, variant)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        index: u32,
        variant: Name,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        self.0.serialize_newtype_variant(name, index, variant, &At(value, self.1.in_container()?))
    }
}

macro_rules! open_containers {
    ($($open:ident { $($method:ident($($field:ident)?)),* })*) => {$(
        impl<C: ser::$open> ser::$open for At<'_, C> {
            type Ok = C::Ok;
            type Error = C::Error;

            $(
                #[inline]
                fn $method<T: Serialize + ?Sized>(
                    &mut self,
                    $($field: Name,)?
                    value: &T,
                ) -> Result<(), C::Error> {
                    self.0.$method($($field,)? &At(value, self.1))
                }
            )*

            #[inline]
            fn end(self) -> Result<C::Ok, C::Error> {
                self.0.end()
            }
        }
    )*};
}

open_containers! {
    SerializeSeq { serialize_element() }
    SerializeMap { serialize_key(), serialize_value() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeStruct { serialize_field(field) }
    SerializeTupleVariant { serialize_field() }
    SerializeStructVariant { serialize_field(field) }
}
