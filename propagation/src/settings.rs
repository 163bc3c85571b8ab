//! The settings of a scope, and the rules that a database sets for all of its scopes.

use std::borrow::Cow;
use std::fmt;
use std::panic::Location;

use pentimento_base::{Error, ErrorKind, Result, error};
use pentimento_engine::{Database, Isolation, TxOptions, options};

/// How often a transaction is run again, unless its scope says otherwise.
pub(crate) const DEFAULT_MAX_RETRIES: u32 = 1_000;

/// How a scope relates to the current transaction of its thread or task, on the same database.
///
/// ```
/// # use pentimento::{Db, Propagation, Result};
/// # let db = Db::in_memory();
/// let begins = |how: Propagation| -> Result<bool> {
///     db.transaction(|_| db.scope(how, |inner| Ok(inner.is_new_transaction())))
/// };
/// assert!(begins(Propagation::RequiresNew)? && !begins(Propagation::Required)?);
/// # Ok::<(), pentimento::Error>(())
/// ```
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

/// What a scope does at its end, as the table in `lib.rs` has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RoleKind {
    Owner,
    Nested,
    Joined,
    #[default]
    NonTransactional,
}

impl Propagation {
    /// The role of a scope whose caller `has_current` transaction. An owner, and a scope with no
    /// transaction, suspends that.
    #[inline(always)]
    pub(crate) fn role(self, has_current: bool, origin: impl Fn() -> Origin) -> Result<RoleKind> {
        use Propagation::*;
        match (self, has_current) {
            (Required | Supports | Mandatory, true) => Ok(RoleKind::Joined),
            (Nested, true) => Ok(RoleKind::Nested),
            (Required | Nested | RequiresNew, _) => Ok(RoleKind::Owner),
            (NotSupported, _) | (Supports | Never, false) => Ok(RoleKind::NonTransactional),
            (Mandatory, false) | (Never, true) => Err(self.refused(&origin())),
        }
    }

    #[cold]
    fn refused(self, origin: &Origin) -> Error {
        let (found, place) = match self {
            Self::Never => ("a transaction", "outside"),
            _ => ("no transaction", "inside"),
        };
        let message = format!(
            "{origin} is {self:?}, but this thread or task has {found} on the database; call it \
             {place} a transactional scope"
        );
        error::new(ErrorKind::IllegalState, message)
    }
}

/// The part of a scope's definition that does not depend on its error type.
#[derive(Clone, Debug)]
pub struct ScopeSettings {
    /// What the scope does about the current transaction.
    pub propagation: Propagation,
    /// The options of the transaction, if the scope begins one.
    pub options: TxOptions,
    /// The scope's name in messages.
    pub name: Option<Cow<'static, str>>,
    /// How often a retrying scope may run its body again.
    pub max_retries: u32,
}

impl ScopeSettings {
    /// An unnamed scope with the database's defaults.
    #[inline]
    pub fn new(propagation: Propagation) -> Self {
        let (options, max_retries) = (TxOptions::new(), DEFAULT_MAX_RETRIES);
        Self { propagation, options, name: None, max_retries }
    }
}

/// The settings of a database that concern scopes alone.
#[derive(Clone, Copy, Default)]
pub struct ScopeRules {
    /// Whether a scope is refused if it would join a transaction that was declared otherwise.
    pub validate_existing: bool,
    /// Whether a table's own writes are refused on a thread that has no scope open.
    pub require_scope: bool,
}

/// The attributes on which a joining scope and its transaction can disagree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Declared {
    /// `None` leaves the level to the database.
    pub isolation: Option<Isolation>,
    /// Whether writes are refused.
    pub read_only: bool,
}

impl Declared {
    /// What a scope with these options declares. A read-only database makes every scope read-only.
    #[inline]
    pub(crate) fn new(options: &TxOptions, database: &Database) -> Self {
        let (isolation, read_only) = options::declared(options);
        Self { isolation, read_only: read_only || database.options().read_only }
    }
}

/// Identifies a scope in messages.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub name: Option<Cow<'static, str>>,
    /// The place in the source where the scope was opened.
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
