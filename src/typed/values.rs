//! Typed values, stored as CBOR. Unlike the compact formats it describes itself, so every serde
//! attribute reads back, and a row of another type is an error and not a wrong value.

use std::borrow::Cow;
use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sealed::{Decode, Encode, ValueRole};
use crate::{BoxError, Bytes};

fn encode(value: &(impl Serialize + ?Sized)) -> Result<Cow<'static, [u8]>, BoxError> {
    let mut bytes = Vec::with_capacity(128);
    match ciborium::into_writer(value, &mut bytes) {
        Ok(()) => Ok(Cow::Owned(bytes)),
        Err(ciborium::ser::Error::Value(reason)) => Err(reason.into()),
        Err(ciborium::ser::Error::Io(error)) => Err(error.into()),
    }
}

fn decode<V: DeserializeOwned>(mut bytes: &[u8]) -> Result<V, BoxError> {
    use ciborium::de::Error;
    // The crate's own messages are `Debug` output.
    let explain = |error: Error<io::Error>| match error {
        Error::Semantic(_, reason) => reason,
        Error::Io(_) | Error::Syntax(_) => "the value is not CBOR".into(),
        Error::RecursionLimitExceeded => "the value is nested too deeply".into(),
    };
    let value = ciborium::from_reader(&mut bytes).map_err(explain)?;
    if bytes.is_empty() { Ok(value) } else { Err("the value has bytes left over".into()) }
}

impl<V: Serialize + DeserializeOwned + 'static> Decode<ValueRole> for V {
    type Owned = V;
    type Lent = V;

    fn own(bytes: &[u8], _: impl FnOnce() -> Bytes) -> Result<V, BoxError> {
        decode(bytes)
    }

    fn lend<T>(bytes: &[u8], read: impl FnOnce(&V) -> T) -> Result<T, BoxError> {
        decode(bytes).map(|value| read(&value))
    }
}

impl<V: Serialize> Encode<V, ValueRole> for V {
    fn encode(&self) -> Result<Cow<'_, [u8]>, BoxError> {
        encode(self)
    }
}

impl<V: Serialize> Encode<V, ValueRole> for &V {
    fn encode(&self) -> Result<Cow<'_, [u8]>, BoxError> {
        encode(self)
    }
}

impl Encode<String, ValueRole> for &str {
    fn encode(&self) -> Result<Cow<'_, [u8]>, BoxError> {
        encode(self)
    }
}
