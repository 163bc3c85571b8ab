//! `#[transactional]`. Its compile errors are tested in `propagation/macros`.

mod blocks;
mod options;
mod signatures;
