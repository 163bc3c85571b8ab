//! Typed values, stored as CBOR. It describes itself, so a row of another type is never misread.
//!
//! Serde does not promise that what it writes can be read. For `flatten`, `tag` and `untagged` it
//! reads through a buffer of its own, which takes every format for a human-readable one and holds
//! no 128-bit integers. So each value is decoded before it is stored. One that does not survive the
//! compact form is tried in the readable form, and refused if it survives neither. `docs/format.md`
//! has both.

mod compact;
mod readable;
mod writer;

use std::any::{Any, TypeId};
use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::writer::{Form, FragileParts};
use super::sealed::{Decode, EncodeValue, ValueRole};
use crate::{BoxError, Bytes};

const WIDE_INTEGER_ADVICE: &str = "serde cannot read a `u128` or `i128` under `flatten`, `tag` or \
                                   `untagged`, so move it out, or store it as a string";
const LOOK_ALIKE_ADVICE: &str = "it would become another value; if an `untagged` enum in it has \
                                 variants that look alike, give the enum a tag";

fn decode<V: DeserializeOwned>(bytes: &[u8]) -> Result<V, BoxError> {
    match bytes.strip_prefix(&readable::PREFIX) {
        Some(item) => readable::decode(item),
        None => compact::decode(bytes),
    }
}

/// Encodes `value` in a form that decodes.
fn encode_checked<V: Serialize + Decode<ValueRole>>(value: &V) -> Result<Vec<u8>, BoxError> {
    let (bytes, parts) = writer::write(value, Form::Compact)?;
    if always_reads_back::<V>() {
        return Ok(bytes);
    }
    match parts_lost::<V>(&bytes, parts) {
        Ok(lost) if lost.total() == 0 => Ok(bytes),
        lost => choose_form(value, parts, lost.map(|lost| (bytes, lost))),
    }
}

/// Whether `V` is one of the common types for which decoding would prove nothing.
fn always_reads_back<V: 'static>() -> bool {
    macro_rules! is_one_of {
        ($($known:ty),*) => { $(TypeId::of::<V>() == TypeId::of::<$known>())||* };
    }
    is_one_of!((), bool, u8, u16, u32, u64, usize, i8, i16, i32, i64, f32, f64, String, Vec<u8>)
}

/// Decodes `bytes`, and finds which of the original's fragile `parts` the copy lacks.
///
/// Success in decoding is not enough, since an `untagged` enum or a flattened `Option` swallows an
/// error and gives another value. Comparing whole values would be too much, since a hash map
/// changes its order and a type may skip or normalise fields on purpose.
fn parts_lost<V: Serialize + Decode<ValueRole>>(
    bytes: &[u8],
    parts: FragileParts,
) -> Result<FragileParts, BoxError> {
    let copy = V::own(bytes, || Bytes::copy_from_slice(bytes))?;
    if !parts.any() {
        return Ok(FragileParts::default());
    }
    // The copy is a `V`, but the public bounds do not say so.
    let copy = (&copy as &dyn Any).downcast_ref::<V>();
    let kept = copy.and_then(|copy| writer::write(copy, Form::Compact).ok());
    Ok(parts.without(kept.map_or(parts, |(_, kept)| kept)))
}

/// One form of a value: its bytes and the parts that decoding loses, or why it does not decode.
type Attempt = Result<(Vec<u8>, FragileParts), BoxError>;

/// Chooses what to store for a value whose compact form does not decode, or loses something.
#[cold]
fn choose_form<V: Serialize + Decode<ValueRole>>(
    value: &V,
    parts: FragileParts,
    compact: Attempt,
) -> Result<Vec<u8>, BoxError> {
    let attempt = |form| -> Attempt {
        let (bytes, _) = writer::write(value, form)?;
        parts_lost::<V>(&bytes, parts).map(|lost| (bytes, lost))
    };
    let loss = |attempt: &Attempt| attempt.as_ref().map_or(usize::MAX, |(_, lost)| lost.total());
    let better =
        |first: Attempt, second: Attempt| if loss(&second) < loss(&first) { second } else { first };

    // The form without tags for `Some` is tried first, because a type that tells `Some(None)` from
    // `None` in its own way would fail on them.
    let (mut readable, met_wide_integer) =
        readable::watch_for_wide_integers(|| attempt(Form::Readable { tags_some: false }));
    let mut tags_fail = false;
    if parts.somes_around_null > 0 {
        let tagged = attempt(Form::Readable { tags_some: true });
        tags_fail = tagged.is_err();
        readable = better(readable, tagged);
    }

    let compact_decodes = compact.is_ok();
    let advice = match better(compact, readable) {
        Err(_) if met_wide_integer => WIDE_INTEGER_ADVICE.into(),
        Err(cause) if cause.to_string() == compact::TOO_DEEP => writer::DEPTH_ADVICE.into(),
        Err(cause) => format!(
            "{}; make the type's `Deserialize` accept what its `Serialize` writes, for instance \
             with `default` on a field that has `skip_serializing`",
            cause.to_string().escape_debug()
        ),
        Ok((_, lost)) if lost.wide_integers > 0 && met_wide_integer => WIDE_INTEGER_ADVICE.into(),
        Ok((_, lost)) if lost.somes_around_null > 0 && tags_fail => {
            "a `Some(None)` or `Some(())` in it would become `None`; use an enum there".into()
        }
        // The readable form turns such parts into strings, which an earlier variant may take.
        Ok((_, lost)) if lost.format_dependent > 0 && !compact_decodes => LOOK_ALIKE_ADVICE.into(),
        // Any other loss that no form avoids is the type's own choice, such as
        // `skip_deserializing`.
        Ok((bytes, _)) => return Ok(bytes),
    };
    Err(format!("it would not read back: {advice}").into())
}

impl<V: Serialize + DeserializeOwned + 'static> Decode<ValueRole> for V {
    type Owned = V;
    type Lent = V;

    fn encode_owned(value: &V) -> Result<Cow<'_, [u8]>, BoxError> {
        encode_checked(value).map(Cow::Owned)
    }

    fn own(bytes: &[u8], _: impl FnOnce() -> Bytes) -> Result<V, BoxError> {
        decode(bytes)
    }

    fn lend<T>(bytes: &[u8], read: impl FnOnce(&V) -> T) -> Result<T, BoxError> {
        decode(bytes).map(|value| read(&value))
    }
}

macro_rules! values {
    ($($given:ty),*) => {$(
        impl<V: Serialize> EncodeValue<V> for $given {
            fn encode_checked(&self) -> Result<Cow<'_, [u8]>, BoxError>
            where
                V: Decode<ValueRole>,
            {
                encode_checked::<V>(self).map(Cow::Owned)
            }
        }
    )*};
}

values!(V, &V);

impl EncodeValue<String> for &str {
    fn encode_checked(&self) -> Result<Cow<'_, [u8]>, BoxError> {
        writer::write(self, Form::Compact).map(|(bytes, _)| Cow::Owned(bytes))
    }
}
