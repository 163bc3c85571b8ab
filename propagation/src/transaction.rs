//! What scopes need of a transaction.

use std::thread::LocalKey;

use pentimento_base::{Error, Result};

use crate::{OpenFrames, SpareFrames};

/// A transaction that scopes can share. Dropping one rolls it back.
pub trait Transaction: Sized + 'static {
    /// A point to roll back to.
    type Savepoint;
    /// While this lives, the transaction cannot go on until its thread's present work ends.
    type Suspension;
    /// Seniority in a deadlock, which a retry keeps so that it cannot lose for ever.
    type Age: Copy;

    /// This thread's open frames. A generic crate cannot declare the thread-local itself.
    const OPEN: &'static LocalKey<OpenFrames<Self>>;
    /// This thread's frames that are ready for reuse.
    const SPARE: &'static LocalKey<SpareFrames<Self>>;

    /// Commits, or repeats the error that ended the transaction.
    /// On any error but `OutcomeUnknown` it has rolled back.
    fn commit(&self) -> Result<()>;
    /// Fails if the transaction cannot go on, as after a conflict or a time-out.
    fn check(&self) -> Result<()>;
    /// Undoes all writes and frees all locks.
    fn rollback(&self);
    /// Marks the present state.
    fn savepoint(&self) -> Result<Self::Savepoint>;
    /// Undoes the writes made since `savepoint`.
    fn rollback_to(&self, savepoint: &Self::Savepoint) -> Result<()>;
    /// Forgets `savepoint`, keeping the writes.
    fn release(&self, savepoint: Self::Savepoint) -> Result<()>;
    /// Sets the transaction aside, with its locks and snapshot.
    fn suspend(&self) -> Self::Suspension;
    /// The conflict that ended the transaction, if running it again may cure that. A deadlock
    /// through a suspended transaction would only recur. Ask before `commit` or `rollback`.
    fn conflict(&self) -> Option<Error>;
    /// The age to give a retry.
    fn age(&self) -> Self::Age;
}
