//! Pentimento's scopes: how a piece of code joins, begins or suspends its thread's transaction.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
//!
//! A caller [enters](Scope::enter) a scope, runs its body, and [exits](Scope::exit) with the
//! verdict. Entering picks one of four roles, each a guard whose `Drop` is its way out on a panic:
//!
//! | role | on success | on failure |
//! |---|---|---|
//! | owner, which began the transaction | commits | rolls back |
//! | nested, which holds a savepoint | releases it | rolls back to it |
//! | joined | nothing | marks the transaction rollback-only |
//! | outside any transaction | nothing | nothing |
#![forbid(unsafe_code)]

mod callbacks;
mod frame;
mod owner;
mod participant;
mod request;
mod retry;
mod scope;
mod transaction;

pub use callbacks::{Callback, Completion};
pub use frame::{Current, OpenFrames, SpareFrames, StoreId, has_frame};
pub use request::{Declared, Origin, Propagation, Request};
pub use retry::{DEFAULT_MAX_RETRIES, Ending, Retry, autocommit};
pub use scope::Scope;
pub use transaction::Transaction;
