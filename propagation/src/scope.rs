//! A thread's open scope: the choice of its role, and what its body can ask of it.

use std::cell::Cell;
use std::panic::Location;

use pentimento_base::{ErrorKind, Result, error};
use pentimento_engine::{Retrying, Transaction, TxOptions};
use tracing::level_filters::LevelFilter;

use crate::callbacks::Callback;
use crate::frame::{self, Frame, FrameGuard};
use crate::guest::NestedGuest;
use crate::manager::TransactionManager;
use crate::owner::Owner;
use crate::participant::{self, Joined, Nested};
use crate::retry::Outcome;
use crate::settings::{Declared, Propagation, RoleKind, ScopeSettings};
use crate::shared::{self, SharedState};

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
    NestedGuest(Box<NestedGuest>),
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
        let TransactionManager { database, id, rules } = manager;
        let (origin, declared) = manager.announce(settings, location)?;
        let current = manager.current();
        let role = match (settings.propagation.role(current.is_some(), &origin)?, current) {
            (RoleKind::Joined, Some(current)) => {
                if rules.validate_existing {
                    participant::validate(declared, current.0.declared, &origin())?;
                }
                current.0.host().map(|task| task.check_nesting()).transpose()?;
                // Returning from here builds the scope in place, and moving one takes longer.
                let role = Role::Joined(Joined::new(current, origin()));
                return Ok(Self { role, own_mark: Cell::new(false) });
            }
            (RoleKind::Nested, Some(current)) => match current.0.host() {
                Some(task) => Role::NestedGuest(NestedGuest::enter(*id, task, origin())?),
                None => Role::Nested(Nested::enter(current, origin())?),
            },
            (RoleKind::Owner, current) => {
                let suspension = current.map(|current| current.suspend());
                let transaction = database.begin(&settings.options, retrying)?;
                Role::Owner(Owner(FrameGuard::push(*id, Some(transaction), declared, suspension)))
            }
            (_, current) => {
                // Even with nothing to hide, `require_scope` looks for a frame.
                let needs_frame = current.is_some() || rules.require_scope;
                let frame =
                    || FrameGuard::push(*id, None, declared, current.map(|it| it.suspend()));
                Role::NonTransactional { _frame: needs_frame.then(frame) }
            }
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
            Role::NestedGuest(nested) => return nested.exit(roll_back),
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
            Role::NestedGuest(nested) => Some(nested.frame()),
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
        matches!(self.role, Role::Nested(_) | Role::NestedGuest(_))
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
        self.own_mark.get() || self.frame().is_some_and(|it| it.marked_by().is_some())
    }

    /// Adds a callback to the transaction.
    pub fn register(&self, callback: Callback) -> Result<()> {
        let frame = self.frame().ok_or_else(shared::no_transaction_for_callback)?;
        if frame.host().is_some() {
            let message = "an async scope began this transaction, so its callbacks must be `Send`; \
                           register them through an `AsyncScope`";
            return Err(error::new(ErrorKind::IllegalState, message));
        }
        frame.callbacks.borrow_mut().push(callback);
        Ok(())
    }
}
