//! An open scope: the choice of its role, and what its body can ask of it.

use std::cell::Cell;

use pentimento_base::{Error, ErrorKind, Result, error, events};

use crate::frame::{Frame, OpenFrames, Pushed};
use crate::owner::Owner;
use crate::participant::{Joined, Nested};
use crate::{Callback, Current, Declared, Ending, Propagation, Request, StoreId, Transaction};

/// An open scope. Dropping it without [`exit`](Self::exit), as a panic does, counts as failing.
///
/// A thread's scopes must end in the reverse of the order in which they were entered.
pub struct Scope<T: Transaction> {
    role: Role<T>,
    /// Set by this scope's body. Other scopes learn of it only when this one ends.
    own_mark: Cell<bool>,
}

enum Role<T: Transaction> {
    Owner(Owner<T>),
    Nested(Nested<T>),
    Joined(Joined<T>),
    Outside { _hiding: Option<Pushed<T>> },
}

impl<T: Transaction> Scope<T> {
    /// Whether [`begin`](Self::begin) can stand in for [`enter`](Self::enter).
    #[inline(always)]
    pub fn is_outermost_required(propagation: Propagation) -> bool {
        propagation == Propagation::Required
            && OpenFrames::<T>::is_empty()
            && tracing::level_filters::LevelFilter::current() < tracing::Level::TRACE
    }

    /// Opens the commonest scope, in few enough steps to be built in its caller's place.
    #[inline(always)]
    pub fn begin(store: StoreId, transaction: T, declared: Declared) -> Self {
        let owner = Owner(Pushed::new(store, Some(transaction), declared, None));
        Self { role: Role::Owner(owner), own_mark: Cell::new(false) }
    }

    /// Opens a scope on this thread, calling `begin` if it needs a transaction of its own.
    #[inline]
    pub fn enter(request: &Request<'_>, begin: impl FnOnce() -> Result<T>) -> Result<Self> {
        use Propagation::*;
        let &Request { store, propagation, declared, origin, .. } = request;
        if tracing::level_filters::LevelFilter::current() >= tracing::Level::TRACE {
            events::emit(|| tracing::trace!(?propagation, "entering {origin}"));
        }
        let role = match (propagation, Current::<T>::of(store)) {
            (Required | Supports | Mandatory, Some(current)) => {
                Role::Joined(Joined::enter(current, request)?)
            }
            (Nested, Some(current)) => Role::Nested(self::Nested::enter(current, origin)?),
            (Required | Nested | RequiresNew, current) => {
                let suspension = current.map(|current| current.suspend());
                Role::Owner(Owner(Pushed::new(store, Some(begin()?), declared, suspension)))
            }
            (NotSupported, Some(current)) => {
                let hiding = Pushed::new(store, None, declared, Some(current.suspend()));
                Role::Outside { _hiding: Some(hiding) }
            }
            (Supports | NotSupported | Never, None) => {
                let frame = || Pushed::new(store, None, declared, None);
                Role::Outside { _hiding: request.require_scope.then(frame) }
            }
            (Mandatory, None) => return Err(refused(request, "no transaction", "inside")),
            (Never, Some(_)) => return Err(refused(request, "a transaction", "outside")),
        };
        Ok(Self { role, own_mark: Cell::new(false) })
    }

    /// Ends the scope, which must be dropped next. `failed` says that the body returned an error
    /// that rolls back.
    #[inline]
    pub fn exit(&mut self, failed: bool) -> Ending<T> {
        let roll_back = failed || self.own_mark.get();
        match &mut self.role {
            Role::Owner(owner) => return owner.exit(roll_back),
            Role::Nested(nested) => {
                return nested.exit(roll_back).map_or(Ending::Stands, Ending::Failed);
            }
            Role::Joined(joined) => joined.exit(roll_back),
            Role::Outside { .. } => {}
        }
        Ending::Stands
    }

    #[inline]
    fn frame(&self) -> Option<&Frame<T>> {
        match &self.role {
            Role::Owner(owner) => Some(&owner.0),
            Role::Nested(nested) => Some(nested.frame()),
            Role::Joined(joined) => Some(joined.frame()),
            Role::Outside { .. } => None,
        }
    }

    /// The transaction that the scope runs in.
    #[inline]
    pub fn transaction(&self) -> Option<&T> {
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

    /// What the scope that began the transaction declared; nothing, if there is none.
    pub fn declared(&self) -> Declared {
        self.frame().map(|frame| frame.declared).unwrap_or_default()
    }

    /// Makes the scope end as if it had failed, whatever its body returns.
    pub fn set_rollback_only(&self) {
        self.own_mark.set(true);
    }

    /// Whether this scope or its transaction is marked.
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
fn refused(request: &Request<'_>, found: &str, place: &str) -> Error {
    let Request { origin, propagation, .. } = request;
    let message = format!(
        "{origin} is {propagation:?}, but this thread has {found} on the database; \
         call it {place} a transactional scope"
    );
    error::new(ErrorKind::IllegalState, message)
}
