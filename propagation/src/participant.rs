//! The scopes that take part in a transaction which another scope began.

use pentimento_base::{Error, ErrorKind, Result, error};

use crate::frame::Frame;
use crate::{Current, Origin, Request, Transaction};

/// A scope whose writes cannot be told from the rest, so that its failure dooms them all.
pub(crate) struct Joined<T: Transaction> {
    current: Current<T>,
    origin: Origin,
    succeeded: bool,
}

impl<T: Transaction> Joined<T> {
    #[inline]
    pub fn enter(current: Current<T>, request: &Request<'_>) -> Result<Self> {
        if request.validate_existing {
            validate(&current.0, request)?;
        }
        Ok(Self { current, origin: request.origin.clone(), succeeded: false })
    }

    #[inline]
    pub fn frame(&self) -> &Frame<T> {
        &self.current.0
    }

    #[inline]
    pub fn exit(&mut self, roll_back: bool) {
        self.succeeded = !roll_back;
    }
}

impl<T: Transaction> Drop for Joined<T> {
    #[inline]
    fn drop(&mut self) {
        if !self.succeeded {
            self.frame().mark(&self.origin);
        }
    }
}

fn validate<T: Transaction>(frame: &Frame<T>, request: &Request<'_>) -> Result<()> {
    let (wanted, existing) = (request.declared, frame.declared);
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
    let message = format!("{} {clash}; declare them alike, or use RequiresNew", request.origin);
    Err(error::new(ErrorKind::IllegalState, message))
}

/// A scope under a savepoint, which can fail alone.
pub(crate) struct Nested<T: Transaction> {
    current: Current<T>,
    origin: Origin,
    /// Taken when the scope ends.
    savepoint: Option<T::Savepoint>,
    earlier_callbacks: usize,
}

impl<T: Transaction> Nested<T> {
    pub fn enter(current: Current<T>, origin: &Origin) -> Result<Self> {
        current.0.check_mark(ErrorKind::RollbackOnly, "a Nested scope cannot begin")?;
        let savepoint = Some(current.savepoint()?);
        let earlier_callbacks = current.0.callbacks.len();
        Ok(Self { current, origin: origin.clone(), savepoint, earlier_callbacks })
    }

    pub fn frame(&self) -> &Frame<T> {
        &self.current.0
    }

    /// Returns the error that takes the place of the body's result, if any.
    pub fn exit(&mut self, roll_back: bool) -> Option<Error> {
        let savepoint = self.savepoint.take()?;
        if roll_back {
            // The body's own result says more than "the transaction has ended" would.
            let _ = self.undo(savepoint);
            return None;
        }
        let refused = "rolled back to a savepoint instead of keeping its writes";
        match self.frame().check_mark(ErrorKind::UnexpectedRollback, refused) {
            Ok(()) => self.doom_unless(self.current.release(savepoint)).err(),
            Err(unexpected) => Some(self.undo(savepoint).err().unwrap_or(unexpected)),
        }
    }

    fn undo(&self, savepoint: T::Savepoint) -> Result<()> {
        self.frame().callbacks.undo_after(self.earlier_callbacks);
        self.doom_unless(self.current.rollback_to(&savepoint))?;
        // The mark was clear at the savepoint, so whatever set it has just been undone.
        self.frame().clear_mark();
        self.doom_unless(self.current.release(savepoint))
    }

    /// If the savepoint is lost, writes that the caller takes for undone must not commit.
    fn doom_unless(&self, outcome: Result<()>) -> Result<()> {
        outcome.inspect_err(|_| self.frame().mark(&self.origin))
    }
}

impl<T: Transaction> Drop for Nested<T> {
    fn drop(&mut self) {
        self.exit(true);
    }
}
