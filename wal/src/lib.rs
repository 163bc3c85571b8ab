//! Pentimento's write-ahead log, and the file-system trait that all its I/O goes through.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
#![forbid(unsafe_code)]

pub mod fs;
