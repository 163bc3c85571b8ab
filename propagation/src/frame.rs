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
use std::sync::atomic::{AtomicU64, Ordering};

use pentimento_base::{Error, ErrorKind, error, events};

use crate::callbacks::Callbacks;
use crate::{Completion, Declared, Origin, Transaction};

/// How many frames a thread keeps for reuse. Deeper stacks allocate.
const MAX_SPARE_FRAMES: usize = 16;

/// Tells databases apart. An address would not do, as a scope can outlive its database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoreId(u64);

impl StoreId {
    /// One that no other database of this process has had.
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// What the scopes of one transaction share.
pub(crate) struct Frame<T: Transaction> {
    store: StoreId,
    below: Option<Rc<Self>>,
    transaction: Option<T>,
    /// Of the transaction that this frame hides.
    suspension: Option<T::Suspension>,
    pub declared: Declared,
    /// Set when the transaction ends. From then on the frame only hides those below it.
    pub completion: Cell<Option<Completion>>,
    /// The first scope that marked the transaction rollback-only.
    marked_by: RefCell<Option<Origin>>,
    pub callbacks: Callbacks,
}

impl<T: Transaction> Frame<T> {
    #[cold]
    fn allocate() -> Rc<Self> {
        Rc::new(Self {
            store: StoreId(0),
            below: None,
            transaction: None,
            suspension: None,
            declared: Declared::default(),
            completion: Cell::new(None),
            marked_by: RefCell::new(None),
            callbacks: Callbacks::default(),
        })
    }

    #[inline]
    pub fn transaction(&self) -> &T {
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

    /// Fails if the transaction is marked. `refused` says what therefore did not happen.
    #[inline]
    pub fn check_mark(&self, kind: ErrorKind, refused: &str) -> Result<(), Error> {
        match &*self.marked_by.borrow() {
            None => Ok(()),
            Some(origin) => Err(marked(kind, refused, origin)),
        }
    }
}

#[cold]
fn marked(kind: ErrorKind, refused: &str, origin: &Origin) -> Error {
    let message = format!(
        "{refused}, because {origin} marked the transaction rollback-only; pass that scope's \
         error on, or make it Nested so that it can fail alone"
    );
    error::new(kind, message)
}

/// The top of a thread's stack.
pub struct OpenFrames<T: Transaction>(ManuallyDrop<Cell<Option<Rc<Frame<T>>>>>);

impl<T: Transaction> OpenFrames<T> {
    /// The initial value of the thread-local.
    pub const fn empty() -> Self {
        Self(ManuallyDrop::new(Cell::new(None)))
    }

    /// `with` would not be inlined. This cannot fail, by invariant 3.
    #[inline(always)]
    fn replace_top(frame: Option<Rc<Frame<T>>>) -> Option<Rc<Frame<T>>> {
        T::OPEN.try_with(|open| open.0.replace(frame)).ok().flatten()
    }

    #[inline(always)]
    fn top() -> Option<Rc<Frame<T>>> {
        let top = Self::replace_top(None);
        // What this replaces is `None`.
        std::mem::forget(Self::replace_top(top.clone()));
        top
    }

    /// Whether the thread has no frame, on any database.
    #[inline(always)]
    pub(crate) fn is_empty() -> bool {
        Self::top().is_none()
    }
}

/// Whether this thread has a frame on `store`, with or without a transaction.
pub fn has_frame<T: Transaction>(store: StoreId) -> bool {
    std::iter::successors(OpenFrames::<T>::top(), |frame| frame.below.clone())
        .any(|frame| frame.store == store)
}

/// A thread's unused frames, kept so that beginning a transaction allocates nothing.
pub struct SpareFrames<T: Transaction>([Cell<Option<Rc<Frame<T>>>>; MAX_SPARE_FRAMES]);

impl<T: Transaction> SpareFrames<T> {
    /// The initial value of the thread-local.
    pub const fn empty() -> Self {
        Self([const { Cell::new(None) }; MAX_SPARE_FRAMES])
    }
}

/// A transaction that was this thread's current one when it was looked up.
pub struct Current<T: Transaction>(pub(crate) Rc<Frame<T>>);

impl<T: Transaction> Current<T> {
    /// This thread's current transaction on `store`.
    #[inline(always)]
    pub fn of(store: StoreId) -> Option<Self> {
        let mut frame = OpenFrames::<T>::top()?;
        while frame.store != store {
            frame = frame.below.clone()?;
        }
        (frame.transaction.is_some() && frame.completion.get().is_none()).then_some(Self(frame))
    }
}

impl<T: Transaction> Deref for Current<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.transaction()
    }
}

/// Keeps a frame on the stack, and the transaction that it hides suspended.
pub(crate) struct Pushed<T: Transaction> {
    frame: Rc<Frame<T>>,
}

impl<T: Transaction> Pushed<T> {
    #[inline(always)]
    pub fn new(
        store: StoreId,
        transaction: Option<T>,
        declared: Declared,
        suspension: Option<T::Suspension>,
    ) -> Self {
        let spare = T::SPARE.try_with(|spares| spares.0.iter().find_map(Cell::take));
        let mut frame = spare.ok().flatten().unwrap_or_else(Frame::allocate);
        let fields = Rc::get_mut(&mut frame).expect("nothing refers to a spare frame");
        fields.store = store;
        // A spare holds `None`, which needs no drop.
        std::mem::forget(std::mem::replace(&mut fields.transaction, transaction));
        fields.declared = declared;
        if suspension.is_some() {
            fields.suspension = suspension;
        }
        fields.below = OpenFrames::replace_top(None);
        std::mem::forget(OpenFrames::replace_top(Some(Rc::clone(&frame))));
        Self { frame }
    }
}

impl<T: Transaction> Deref for Pushed<T> {
    type Target = Frame<T>;

    #[inline]
    fn deref(&self) -> &Frame<T> {
        &self.frame
    }
}

impl<T: Transaction> Drop for Pushed<T> {
    #[inline(always)]
    fn drop(&mut self) {
        OpenFrames::replace_top(self.frame.below.clone());
        let Some(fields) = Rc::get_mut(&mut self.frame) else { return };
        fields.below = None;
        fields.transaction = None;
        fields.suspension = None;
        *fields.completion.get_mut() = None;
        *fields.marked_by.get_mut() = None;
        fields.callbacks.clear();
        // This fails only while the thread exits, and the frame is then simply freed.
        let _ = T::SPARE.try_with(|spares| {
            // Each spare moves up a place, until one is free.
            let mut places = spares.0.iter();
            places.try_fold(Rc::clone(&self.frame), |spare, place| place.replace(Some(spare)))
        });
    }
}
