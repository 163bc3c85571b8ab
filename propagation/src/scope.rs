//! An open scope: the choice of its role, and what its body can ask of it.

use std::cell::Cell;
use std::panic::Location;

use pentimento_base::{Error, ErrorKind, Result, error, events};
use pentimento_engine::{Retrying, Transaction, TxOptions};
use tracing::level_filters::LevelFilter;

use crate::callbacks::Callback;
use crate::frame::{self, Frame, FrameGuard};
use crate::manager::TransactionManager;
use crate::owner::Owner;
use crate::participant::{self, Joined, Nested};
use crate::retry::Outcome;
use crate::settings::{Declared, Origin, Propagation, ScopeSettings};

/// An open scope. Dropping it without [`exit`](Self::exit), as a panic does, counts as failing.
///
/// A thread's scopes must end in the reverse of the order in which they were entered.
pub struct Scope {
    role: Role,
    /// Whether the body called `set_rollback_only`. Other scopes learn of it when this one ends.
    own_mark: Cell<bool>,
}

enum Role {
    Owner(Owner),
    Nested(Nested),
    Joined(Joined),
    NonTransactional { _frame: Option<FrameGuard> },
}

impl Scope {
    /// Whether the fast path, [`enter_outermost`](Self::enter_outermost), may be taken. That path
    /// emits no `tracing` event, so it is closed while anyone listens for one.
    #[inline(always)]
    pub fn is_outermost_required(propagation: Propagation) -> bool {
        propagation == Propagation::Required
            && frame::top().is_none()
            && LevelFilter::current() < LevelFilter::TRACE
    }

    /// Opens a `Required` scope on a thread that has no other. This commonest case is kept small,
    /// so that it is inlined and the scope is never moved.
    #[inline(always)]
    pub fn enter_outermost(
        manager: &TransactionManager,
        options: &TxOptions,
        retrying: Retrying,
    ) -> Result<Self> {
        let transaction = manager.database.begin(options, retrying)?;
        let declared = Declared::new(options, &manager.database);
        let owner = Owner(FrameGuard::push(manager.id, Some(transaction), declared, None));
        Ok(Self { role: Role::Owner(owner), own_mark: Cell::new(false) })
    }

    /// Opens a scope on this thread.
    #[inline]
    pub fn enter(
        manager: &TransactionManager,
        settings: &ScopeSettings,
        location: &'static Location<'static>,
        retrying: Retrying,
    ) -> Result<Self> {
        use Propagation::*;
        let TransactionManager { database, id, rules } = manager;
        database.check_caller()?;
        let propagation = settings.propagation;
        let origin = || Origin { name: settings.name.clone(), location };
        let declared = Declared::new(&settings.options, database);
        if LevelFilter::current() >= LevelFilter::TRACE {
            events::emit(|| tracing::trace!(?propagation, "entering {}", origin()));
        }
        let role = match (propagation, manager.current()) {
            (Required | Supports | Mandatory, Some(current)) => {
                if rules.validate_existing {
                    participant::validate(declared, current.0.declared, &origin())?;
                }
                // Returning from here builds the scope in place, and moving one takes longer.
                let role = Role::Joined(Joined::new(current, origin()));
                return Ok(Self { role, own_mark: Cell::new(false) });
            }
            (Nested, Some(current)) => Role::Nested(self::Nested::enter(current, origin())?),
            (Required | Nested | RequiresNew, current) => {
                let suspension = current.map(|current| current.suspend());
                let transaction = database.begin(&settings.options, retrying)?;
                Role::Owner(Owner(FrameGuard::push(*id, Some(transaction), declared, suspension)))
            }
            (NotSupported, Some(current)) => {
                let frame = FrameGuard::push(*id, None, declared, Some(current.suspend()));
                Role::NonTransactional { _frame: Some(frame) }
            }
            (Supports | NotSupported | Never, None) => {
                // There is nothing to hide, but `require_scope` looks for a frame.
                let frame = || FrameGuard::push(*id, None, declared, None);
                Role::NonTransactional { _frame: rules.require_scope.then(frame) }
            }
            (Mandatory, None) | (Never, Some(_)) => return Err(refused(propagation, &origin())),
        };
        Ok(Self { role, own_mark: Cell::new(false) })
    }

    /// Ends the scope, which must be dropped next. `failed` says that the body's error rolls back.
    #[inline]
    pub fn exit(&mut self, failed: bool) -> Outcome {
        let roll_back = failed || self.own_mark.get();
        match &mut self.role {
            Role::Owner(owner) => return owner.exit(roll_back),
            Role::Nested(nested) => {
                return nested.exit(roll_back).map_or(Outcome::KeepResult, Outcome::Failed);
            }
            Role::Joined(joined) => joined.exit(roll_back),
            Role::NonTransactional { .. } => {}
        }
        Outcome::KeepResult
    }

    #[inline]
    fn frame(&self) -> Option<&Frame> {
        match &self.role {
            Role::Owner(owner) => Some(&owner.0),
            Role::Nested(nested) => Some(nested.frame()),
            Role::Joined(joined) => Some(joined.frame()),
            Role::NonTransactional { .. } => None,
        }
    }

    /// The transaction that the scope runs in.
    #[inline]
    pub fn transaction(&self) -> Option<&Transaction> {
        self.frame().map(Frame::transaction)
    }

    /// Whether this scope began its transaction.
    pub fn is_new_transaction(&self) -> bool {
        matches!(self.role, Role::Owner(_))
    }

    /// Whether this scope itself holds a savepoint.
    pub fn has_savepoint(&self) -> bool {
        matches!(self.role, Role::Nested(_))
    }

    /// What the scope that began the transaction declared, or the default if there is none.
    pub fn declared(&self) -> Declared {
        self.frame().map(|frame| frame.declared).unwrap_or_default()
    }

    /// Makes the scope end as if it had failed, whatever its body returns.
    pub fn set_rollback_only(&self) {
        self.own_mark.set(true);
    }

    /// Whether this scope or its transaction is marked rollback-only.
    pub fn is_rollback_only(&self) -> bool {
        self.own_mark.get() || self.frame().is_some_and(Frame::is_marked)
    }

    /// Adds a callback to the transaction.
    pub fn register(&self, callback: Callback) -> Result<()> {
        let frame = self.frame().ok_or_else(|| {
            let message = "a callback needs a transaction, and this scope runs with none; \
                           use Required, or run the code directly";
            error::new(ErrorKind::IllegalState, message)
        })?;
        frame.callbacks.push(callback);
        Ok(())
    }
}

#[cold]
fn refused(propagation: Propagation, origin: &Origin) -> Error {
    let (found, place) = match propagation {
        Propagation::Never => ("a transaction", "outside"),
        _ => ("no transaction", "inside"),
    };
    let message = format!(
        "{origin} is {propagation:?}, but this thread has {found} on the database; \
         call it {place} a transactional scope"
    );
    error::new(ErrorKind::IllegalState, message)
}
