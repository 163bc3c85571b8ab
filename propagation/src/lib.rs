//! Pentimento's scopes: how a piece of code joins, begins or suspends the current transaction
//! of its thread or task.
//!
//! This crate is internal and has no stable API: depend on `pentimento`.
//!
//! A caller [enters](Scope::enter) a scope, runs its body, and [exits](Scope::exit), saying whether
//! the body failed. Entering picks one of four roles. Each role is a guard whose `Drop` ends the
//! scope as failed if the body panics.
//!
//! | role | on success | on failure |
//! |---|---|---|
//! | owner, which began the transaction | commits | rolls back |
//! | nested, which holds a savepoint | releases it | rolls back to it |
//! | joined | nothing | marks the transaction rollback-only |
//! | non-transactional | nothing | nothing |
//!
//! A [`TaskScope`] has the same roles and rules. It belongs to a future, and so is `Send`.
#![forbid(unsafe_code)]

mod callbacks;
mod frame;
mod guest;
mod manager;
mod owner;
mod participant;
mod retry;
mod scope;
mod settings;
mod shared;
mod task_call;
mod task_frame;
mod task_scope;

pub use callbacks::{Callback, Completion};
pub use frame::CurrentTransaction;
pub use manager::TransactionManager;
pub use retry::{Outcome, Pause, Retry};
pub use scope::Scope;
pub use settings::{Declared, Propagation, ScopeRules, ScopeSettings};
pub use task_call::{AmbientCall, Fallback};
pub use task_frame::{TaskCallback, TaskFrame, TaskRef, Work};
pub use task_scope::TaskScope;
