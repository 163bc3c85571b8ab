//! The scopes that take part in a transaction which another scope began.

use pentimento_base::{Error, ErrorKind, Result, error};
use pentimento_engine::Savepoint;

use crate::frame::{CurrentTransaction, Frame};
use crate::settings::{Declared, Origin};
use crate::shared::SharedState;

/// A scope that joined a transaction. Its writes cannot be undone apart from the rest, so its
/// failure marks the whole transaction rollback-only.
pub(crate) struct Joined {
    current: CurrentTransaction,
    origin: Origin,
    succeeded: bool,
}

impl Joined {
    #[inline]
    pub fn new(current: CurrentTransaction, origin: Origin) -> Self {
        Self { current, origin, succeeded: false }
    }

    #[inline]
    pub fn frame(&self) -> &Frame {
        &self.current.0
    }

    #[inline]
    pub fn exit(&mut self, roll_back: bool) {
        self.succeeded = !roll_back;
    }
}

impl Drop for Joined {
    #[inline]
    fn drop(&mut self) {
        if !self.succeeded {
            self.frame().mark(&self.origin);
        }
    }
}

/// Fails if a scope that declares `wanted` may not join a transaction that declared `existing`.
pub(crate) fn validate(wanted: Declared, existing: Declared, origin: &Origin) -> Result<()> {
    let clash = match (wanted.isolation, existing.isolation) {
        (Some(level), Some(other)) if level != other => {
            format!("asks for {level:?}, but the current transaction declared {other:?}")
        }
        (Some(level), None) => {
            format!("asks for {level:?}, but the current transaction declared no level")
        }
        _ if existing.read_only && !wanted.read_only => {
            "may write, but the current transaction is read-only".to_owned()
        }
        _ => return Ok(()),
    };
    let message = format!("{origin} {clash}; declare them alike, or use RequiresNew");
    Err(error::new(ErrorKind::IllegalState, message))
}

/// The savepoint of a `Nested` scope, which lets it fail alone.
pub(crate) struct NestedSavepoint {
    pub origin: Origin,
    savepoint: Savepoint,
    /// How many callbacks the transaction had at the savepoint.
    earlier_callbacks: usize,
}

impl NestedSavepoint {
    #[inline]
    pub fn new(shared: &impl SharedState, origin: Origin) -> Result<Self> {
        shared.check_mark(ErrorKind::RollbackOnly, "a Nested scope cannot begin")?;
        let savepoint = shared.transaction().savepoint()?;
        Ok(Self { origin, savepoint, earlier_callbacks: shared.callback_count() })
    }

    /// Ends the scope. Returns the error that takes the place of the body's result, if any.
    pub fn exit(self, shared: &impl SharedState, roll_back: bool) -> Option<Error> {
        if roll_back {
            // An error here says only that the transaction has ended. The body's result says more.
            let _ = self.undo(shared);
            return None;
        }
        let refused = "rolled back to a savepoint instead of keeping its writes";
        match shared.check_mark(ErrorKind::UnexpectedRollback, refused) {
            Ok(()) => self.release(shared).err(),
            Err(unexpected) => Some(self.undo(shared).err().unwrap_or(unexpected)),
        }
    }

    // If a savepoint call fails, the transaction is marked rollback-only. Otherwise writes that the
    // caller believes undone could commit.

    fn undo(&self, shared: &impl SharedState) -> Result<()> {
        shared.undo_callbacks_after(self.earlier_callbacks);
        shared
            .transaction()
            .rollback_to(&self.savepoint)
            .inspect_err(|_| shared.mark(&self.origin))?;
        // The mark was clear at the savepoint, so whatever set it has just been undone.
        shared.clear_mark();
        self.release(shared)
    }

    fn release(&self, shared: &impl SharedState) -> Result<()> {
        shared.transaction().release(&self.savepoint).inspect_err(|_| shared.mark(&self.origin))
    }
}

/// A thread's `Nested` scope.
pub(crate) struct Nested {
    current: CurrentTransaction,
    /// `None` once the scope has ended.
    savepoint: Option<NestedSavepoint>,
}

impl Nested {
    #[inline]
    pub fn enter(current: CurrentTransaction, origin: Origin) -> Result<Self> {
        Ok(Self { savepoint: Some(NestedSavepoint::new(&*current.0, origin)?), current })
    }

    #[inline]
    pub fn frame(&self) -> &Frame {
        &self.current.0
    }

    pub fn exit(&mut self, roll_back: bool) -> Option<Error> {
        self.savepoint.take()?.exit(self.frame(), roll_back)
    }
}

impl Drop for Nested {
    fn drop(&mut self) {
        self.exit(true);
    }
}
