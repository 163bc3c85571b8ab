//! The async API: waiting without blocking, cancellation, scopes, and the runtimes that it runs on.
//!
//! The recorded cases, the model test, the history checker and the fault sweeps drive it too.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod allocations;
mod attribute;
mod cancellation;
mod commits;
mod futures;
mod http;
mod lifetime;
mod no_blocking;
mod runtimes;
mod scopes;
mod siblings;
mod support;
mod waiting;
