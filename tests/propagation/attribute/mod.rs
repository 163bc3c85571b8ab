//! `#[transactional]`. Its compile errors are tested in `propagation/macros`.

mod blocks;
mod futures;
mod options;
mod signatures;
