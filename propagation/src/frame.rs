//! Each thread's stack of transactions.
//!
//! A scope that changes what "the current transaction" means pushes a frame: one that holds the
//! transaction it began, or an empty one that hides a suspended transaction. A database's current
//! transaction is the one in its topmost frame, so databases do not disturb each other.
//!
//! 1. Frames never leave their thread, so their reference counts are plain integers.
//! 2. No `RefCell` is borrowed while a user's code runs, destructors included.
//! 3. The stack is empty whenever no scope is open, so it needs no destructor, and scopes still
//!    work while the thread's other locals are being destroyed.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::rc::Rc;

use pentimento_base::{DatabaseId, Error, ErrorKind, error, events};
use pentimento_engine::{Suspension, Transaction};

use crate::callbacks::{Callbacks, Completion};
use crate::settings::{Declared, Origin};

/// How many frames a thread keeps for reuse. Deeper stacks allocate.
const MAX_SPARE_FRAMES: usize = 16;

thread_local! {
    /// The top of this thread's stack. It has no destructor, by invariant 3.
    static TOP: ManuallyDrop<Cell<Option<Rc<Frame>>>> =
        const { ManuallyDrop::new(Cell::new(None)) };
    /// This thread's unused frames, kept so that beginning a transaction allocates nothing.
    static SPARE: [Cell<Option<Rc<Frame>>>; MAX_SPARE_FRAMES] =
        const { [const { Cell::new(None) }; MAX_SPARE_FRAMES] };
}

/// What the scopes of one transaction share.
#[derive(Default)]
pub(crate) struct Frame {
    database: DatabaseId,
    below: Option<Rc<Self>>,
    transaction: Option<Transaction>,
    /// Keeps the transaction that this frame hides suspended, for the deadlock detector.
    suspension: Option<Suspension>,
    pub declared: Declared,
    /// How the transaction ended, or `Unknown` while it commits. Once this is set, the frame only
    /// hides those below it.
    pub completion: Cell<Option<Completion>>,
    /// The first scope that marked the transaction rollback-only.
    marked_by: RefCell<Option<Origin>>,
    pub callbacks: Callbacks,
}

impl Frame {
    #[cold]
    fn allocate() -> Rc<Self> {
        Rc::default()
    }

    #[inline]
    pub fn transaction(&self) -> &Transaction {
        self.transaction.as_ref().expect("only a frame with a transaction is joined or owned")
    }

    /// Whether the thread has no other transaction, suspended or on another database.
    #[inline]
    pub fn is_outermost(&self) -> bool {
        self.below.is_none()
    }

    #[cold]
    pub fn mark(&self, origin: &Origin) {
        self.marked_by.borrow_mut().get_or_insert_with(|| origin.clone());
        events::emit(|| tracing::debug!("{origin} marked its transaction rollback-only"));
    }

    pub fn clear_mark(&self) {
        self.marked_by.take();
    }

    #[inline]
    pub fn is_marked(&self) -> bool {
        self.marked_by.borrow().is_some()
    }

    /// Fails if the transaction is rollback-only. `refused` tells the user what did not happen.
    #[inline]
    pub fn check_mark(&self, kind: ErrorKind, refused: &str) -> Result<(), Error> {
        match &*self.marked_by.borrow() {
            None => Ok(()),
            Some(origin) => Err(rollback_only_error(kind, refused, origin)),
        }
    }
}

#[cold]
fn rollback_only_error(kind: ErrorKind, refused: &str, origin: &Origin) -> Error {
    let message = format!(
        "{refused}, because {origin} marked the transaction rollback-only; pass that scope's \
         error on, or make it Nested so that it can fail alone"
    );
    error::new(kind, message)
}

#[inline(always)]
fn replace_top(frame: Option<Rc<Frame>>) -> Option<Rc<Frame>> {
    // `try_with` cannot fail, by invariant 3. Unlike `with`, it is inlined.
    TOP.try_with(|top| top.replace(frame)).ok().flatten()
}

/// This thread's topmost frame, on any database.
#[inline(always)]
pub(crate) fn top() -> Option<Rc<Frame>> {
    let top = replace_top(None);
    // The replaced value is `None`, so `forget` only saves the test for a frame to drop.
    std::mem::forget(replace_top(top.clone()));
    top
}

/// Whether this thread has a frame on `database`, with or without a transaction.
pub(crate) fn has_frame(database: DatabaseId) -> bool {
    std::iter::successors(top(), |frame| frame.below.clone())
        .any(|frame| frame.database == database)
}

/// A transaction that was this thread's current one when it was looked up.
pub struct CurrentTransaction(pub(crate) Rc<Frame>);

impl CurrentTransaction {
    /// This thread's current transaction on `database`.
    #[inline(always)]
    pub(crate) fn of(database: DatabaseId) -> Option<Self> {
        let mut frame = top()?;
        while frame.database != database {
            frame = frame.below.clone()?;
        }
        (frame.transaction.is_some() && frame.completion.get().is_none()).then_some(Self(frame))
    }
}

impl Deref for CurrentTransaction {
    type Target = Transaction;

    #[inline]
    fn deref(&self) -> &Transaction {
        self.0.transaction()
    }
}

/// Keeps a frame on the stack, and the transaction that it hides suspended.
pub(crate) struct FrameGuard {
    frame: Rc<Frame>,
}

impl FrameGuard {
    #[inline(always)]
    pub fn push(
        database: DatabaseId,
        transaction: Option<Transaction>,
        declared: Declared,
        suspension: Option<Suspension>,
    ) -> Self {
        let spare = SPARE.try_with(|spares| spares.iter().find_map(Cell::take));
        let mut frame = spare.ok().flatten().unwrap_or_else(Frame::allocate);
        let fields = Rc::get_mut(&mut frame).expect("nothing refers to a spare frame");
        fields.database = database;
        // A spare frame holds no transaction, so `forget` only saves the test for one.
        std::mem::forget(std::mem::replace(&mut fields.transaction, transaction));
        fields.declared = declared;
        if suspension.is_some() {
            fields.suspension = suspension;
        }
        fields.below = replace_top(None);
        std::mem::forget(replace_top(Some(Rc::clone(&frame))));
        Self { frame }
    }
}

impl Deref for FrameGuard {
    type Target = Frame;

    #[inline]
    fn deref(&self) -> &Frame {
        &self.frame
    }
}

impl Drop for FrameGuard {
    #[inline(always)]
    fn drop(&mut self) {
        replace_top(self.frame.below.clone());
        // A frame that something still refers to cannot be reused.
        let Some(fields) = Rc::get_mut(&mut self.frame) else { return };
        fields.below = None;
        fields.transaction = None;
        fields.suspension = None;
        *fields.completion.get_mut() = None;
        *fields.marked_by.get_mut() = None;
        fields.callbacks.clear();
        // `SPARE` is gone only while the thread exits, and the frame is then simply freed.
        let _ = SPARE.try_with(|spares| {
            // This frame takes the first place, and each spare moves along until a place is free.
            let mut places = spares.iter();
            places.try_fold(Rc::clone(&self.frame), |spare, place| place.replace(Some(spare)))
        });
    }
}
