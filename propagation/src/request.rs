//! What a scope asks for.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;

use pentimento_engine::Isolation;

use crate::StoreId;

/// How a scope relates to its thread's current transaction on the same database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Propagation {
    /// Joins the current transaction, or begins one.
    #[default]
    Required,
    /// Begins a transaction that commits or rolls back on its own. The current one is suspended
    /// meanwhile, and keeps its locks and snapshot.
    RequiresNew,
    /// Runs under a savepoint, so that failing undoes this scope's writes only. With no current
    /// transaction it begins one.
    Nested,
    /// Joins the current transaction, or runs with none.
    Supports,
    /// Runs with no transaction. The current one is suspended meanwhile.
    NotSupported,
    /// Joins the current transaction, or fails with `IllegalState`.
    Mandatory,
    /// Runs with no transaction, or fails with `IllegalState` if there is one.
    Never,
}

/// Everything that entering a scope depends on, but for how to begin a transaction.
pub struct Request<'a> {
    /// The database.
    pub store: StoreId,
    /// Whether to refuse to join a transaction that was declared otherwise.
    pub validate_existing: bool,
    /// Whether a scope with no transaction must still show as [open](crate::has_frame).
    pub require_scope: bool,
    /// What to do about the current transaction.
    pub propagation: Propagation,
    /// The transaction that the scope would like.
    pub declared: Declared,
    /// Which scope this is.
    pub origin: &'a Origin,
}

/// The attributes on which a joining scope and its transaction can disagree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Declared {
    /// `None` leaves the level to the database.
    pub isolation: Option<Isolation>,
    /// Whether writes are refused.
    pub read_only: bool,
}

/// Identifies a scope in messages.
#[derive(Clone, Debug)]
pub struct Origin {
    /// The name that its author gave it.
    pub name: Option<Cow<'static, str>>,
    /// Where it was opened.
    pub location: &'static Location<'static>,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "scope {name:?} (opened at {})", self.location),
            None => write!(f, "the scope opened at {}", self.location),
        }
    }
}
