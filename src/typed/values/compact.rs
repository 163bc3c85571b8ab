//! Decodes the compact form of a value: CBOR as `ciborium` writes it.

use std::io;

use ciborium::de::Error;
use serde::de::DeserializeOwned;

use crate::BoxError;

pub const TOO_DEEP: &str = "the value is nested too deeply";
/// A value of up to this size needs no buffer from the heap.
const STACK_BUFFER_BYTES: usize = 1024;

pub fn decode<V: DeserializeOwned>(mut bytes: &[u8]) -> Result<V, BoxError> {
    // The decoder lends a string from this buffer, and fails on one that does not fit in it.
    let buffer: &mut [u8] = match bytes.len() {
        ..=STACK_BUFFER_BYTES => &mut [0; STACK_BUFFER_BYTES],
        length => &mut vec![0; length],
    };
    let value = ciborium::de::from_reader_with_buffer(&mut bytes, buffer).map_err(explain)?;
    if bytes.is_empty() { Ok(value) } else { Err("the value has bytes left over".into()) }
}

/// Puts an error into words, as `ciborium`'s own messages are `Debug` output.
fn explain(error: Error<io::Error>) -> String {
    match error {
        Error::Semantic(_, reason) => reason,
        Error::Io(_) | Error::Syntax(_) => "the value is not CBOR".into(),
        Error::RecursionLimitExceeded => TOO_DEEP.into(),
    }
}
