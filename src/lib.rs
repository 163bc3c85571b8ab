//! An embedded, ordered, multi-version key-value engine.
#![forbid(unsafe_code)]

pub use bytes::Bytes;
pub use pentimento_engine::{
    Durability, Error, ErrorKind, Isolation, LockMode, Result, SerializableMode, TxId,
};
