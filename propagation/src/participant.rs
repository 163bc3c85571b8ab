//! The scopes that take part in a transaction which another scope began.

use pentimento_base::{Error, ErrorKind, Result, error};
use pentimento_engine::Savepoint;

use crate::frame::{CurrentTransaction, Frame};
use crate::settings::{Declared, Origin};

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

/// A scope under a savepoint, which can fail alone.
pub(crate) struct Nested {
    current: CurrentTransaction,
    origin: Origin,
    /// The savepoint, or `None` once the scope has ended.
    savepoint: Option<Savepoint>,
    /// How many callbacks the transaction had at the savepoint.
    earlier_callbacks: usize,
}

impl Nested {
    #[inline]
    pub fn enter(current: CurrentTransaction, origin: Origin) -> Result<Self> {
        current.0.check_mark(ErrorKind::RollbackOnly, "a Nested scope cannot begin")?;
        let savepoint = Some(current.savepoint()?);
        let earlier_callbacks = current.0.callbacks.len();
        Ok(Self { current, origin, savepoint, earlier_callbacks })
    }

    #[inline]
    pub fn frame(&self) -> &Frame {
        &self.current.0
    }

    /// Ends the scope. Returns the error that takes the place of the body's result, if any.
    pub fn exit(&mut self, roll_back: bool) -> Option<Error> {
        let savepoint = self.savepoint.take()?;
        if roll_back {
            // An error here says only that the transaction has ended. The body's result says more.
            let _ = self.undo(savepoint);
            return None;
        }
        let refused = "rolled back to a savepoint instead of keeping its writes";
        match self.frame().check_mark(ErrorKind::UnexpectedRollback, refused) {
            Ok(()) => self.mark_on_error(self.current.release(&savepoint)).err(),
            Err(unexpected) => Some(self.undo(savepoint).err().unwrap_or(unexpected)),
        }
    }

    fn undo(&self, savepoint: Savepoint) -> Result<()> {
        self.frame().callbacks.undo_after(self.earlier_callbacks);
        self.mark_on_error(self.current.rollback_to(&savepoint))?;
        // The mark was clear at the savepoint, so whatever set it has just been undone.
        self.frame().clear_mark();
        self.mark_on_error(self.current.release(&savepoint))
    }

    /// Marks the transaction rollback-only if a savepoint call failed. Otherwise writes that the
    /// caller believes undone could commit.
    fn mark_on_error(&self, outcome: Result<()>) -> Result<()> {
        outcome.inspect_err(|_| self.frame().mark(&self.origin))
    }
}

impl Drop for Nested {
    fn drop(&mut self) {
        self.exit(true);
    }
}
