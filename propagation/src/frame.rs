//! Each thread's stack of transactions.
//!
//! A scope that changes what "the current transaction" means pushes a frame: one that holds the
//! transaction it began, or an empty one that hides a suspended transaction. A database's current
//! transaction is the one in its topmost frame, so databases do not disturb each other.
//!
//! An async scope pushes a frame for the length of each poll of its body, and lends it its own
//! [`TaskFrame`]. Blocking code joins such a transaction. But async code never joins a thread's,
//! because every task that the thread goes on to run would then be in it.
//!
//! 1. Frames never leave their thread, so their reference counts are plain integers.
//! 2. No `RefCell` is borrowed while a user's code runs, destructors included.
//! 3. The stack is empty whenever no scope is open, so it needs no destructor, and scopes still
//!    work while the thread's other locals are being destroyed.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::rc::Rc;

use pentimento_base::error::{self, BoxError};
use pentimento_base::{DatabaseId, Error, ErrorKind};
use pentimento_engine::{Suspension, Transaction};

use crate::callbacks::{Callbacks, Completion};
use crate::settings::{Declared, Origin};
use crate::shared::SharedState;
use crate::task_frame::{TaskFrame, TaskRef};

/// How many frames a thread keeps for reuse. Deeper stacks allocate.
const MAX_SPARE_FRAMES: usize = 16;

type Work = Box<dyn FnOnce() -> Result<(), BoxError>>;
type Last = Box<dyn FnOnce(Completion)>;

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
    pub callbacks: RefCell<Callbacks<Work, Last>>,
    /// The async scope that is being polled, or in whose transaction this frame is a guest.
    task: Option<TaskRef>,
}

impl Frame {
    #[cold]
    fn allocate() -> Rc<Self> {
        Rc::default()
    }

    /// Whether the thread has no other transaction, suspended or on another database.
    #[inline]
    pub fn is_outermost(&self) -> bool {
        self.below.is_none()
    }

    /// Whether a frame that is no guest is marked rollback-only.
    #[inline]
    pub fn has_own_mark(&self) -> bool {
        self.marked_by.borrow().is_some()
    }

    #[inline]
    pub fn has_callbacks(&self) -> bool {
        !self.callbacks.borrow().is_empty()
    }

    /// The async scope for whose transaction it stands, if it is a guest.
    #[inline]
    pub fn host(&self) -> Option<&TaskRef> {
        self.task.as_ref()
    }

    /// A frame on no stack, through which blocking code takes part in a task's transaction.
    #[cold]
    fn guest_in(task: &TaskRef) -> Option<Rc<Self>> {
        let guest = task.try_transaction().filter(|_| task.is_current())?.as_guest();
        guest.cancel_abandoned_call();
        let transaction =
            task.check_nesting().map_or_else(|it| guest.refusing(it), |_| guest.as_guest());
        let (declared, task) = (task.declared(), Some(task.clone()));
        Some(Rc::new(Self { transaction: Some(transaction), task, declared, ..Self::default() }))
    }
}

#[cold]
pub(crate) fn sibling_is_nested() -> Error {
    let message = "another future has a Nested scope open on this transaction, whose rollback would \
                   undo this call too; await them one after the other";
    error::new(ErrorKind::IllegalState, message)
}

impl SharedState for Frame {
    #[inline]
    fn transaction(&self) -> &Transaction {
        self.transaction.as_ref().expect("only a frame with a transaction is joined or owned")
    }

    #[inline]
    fn set_completion(&self, completion: Completion) {
        self.completion.set(Some(completion));
    }

    #[inline]
    fn marked_by(&self) -> Option<Origin> {
        self.task.as_ref().map_or_else(|| self.marked_by.borrow().clone(), |task| task.marked_by())
    }

    fn set_mark(&self, origin: &Origin) {
        match &self.task {
            Some(task) => task.set_mark(origin),
            None => _ = self.marked_by.borrow_mut().get_or_insert_with(|| origin.clone()),
        }
    }

    fn clear_mark(&self) {
        match &self.task {
            Some(task) => task.clear_mark(),
            None => _ = self.marked_by.take(),
        }
    }

    #[inline]
    fn callback_count(&self) -> usize {
        self.task.as_ref().map_or_else(|| self.callbacks.borrow().len(), |it| it.callback_count())
    }

    fn undo_callbacks_after(&self, kept: usize) {
        match &self.task {
            Some(task) => task.undo_callbacks_after(kept),
            None => self.callbacks.borrow_mut().undo_after(kept),
        }
    }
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

/// This thread's topmost frame on `database`, with or without a transaction.
#[inline(always)]
pub(crate) fn top_on(database: DatabaseId) -> Option<Rc<Frame>> {
    let mut frame = top()?;
    while frame.database != database {
        frame = frame.below.clone()?;
    }
    Some(frame)
}

/// Runs `look` on each async scope that is being polled, innermost first, until it finds something.
pub(crate) fn find_in_tasks<T>(mut look: impl FnMut(&TaskFrame) -> Option<T>) -> Option<T> {
    let mut frames = std::iter::successors(top(), |frame| frame.below.clone());
    frames.find_map(|frame| look(frame.task.as_ref()?))
}

/// The innermost async scope on a database, which is being polled.
pub(crate) struct CurrentTask(Rc<Frame>);

impl CurrentTask {
    #[inline(always)]
    pub fn of(database: DatabaseId) -> Option<Self> {
        top_on(database).filter(|frame| frame.task.is_some()).map(Self)
    }
}

impl Deref for CurrentTask {
    type Target = TaskRef;

    #[inline(always)]
    fn deref(&self) -> &TaskRef {
        self.0.task.as_ref().expect("`of` has checked")
    }
}

/// Runs `poll` inside an async scope. Its frame is lent for that long, which takes no atomic count.
#[inline(always)]
pub(crate) fn in_task<T>(
    database: DatabaseId,
    task: &mut Option<TaskRef>,
    poll: impl FnOnce() -> T,
) -> T {
    struct Lent<'a>(&'a mut Option<TaskRef>, Option<Rc<Frame>>);
    impl Drop for Lent<'_> {
        #[inline(always)]
        fn drop(&mut self) {
            let Some(mut frame) = self.1.take() else { return };
            replace_top(frame.below.clone());
            let Some(fields) = Rc::get_mut(&mut frame) else {
                return self.0.clone_from(&frame.task);
            };
            (*self.0, fields.below, fields.suspension) = (fields.task.take(), None, None);
            keep_spare(frame);
        }
    }
    let suspended = task.as_ref().and_then(|task| task.suspended.as_ref());
    let suspension = suspended.map(|root| root.transaction().suspend());
    let frame = push(database, suspension, |fields| fields.task = task.take());
    let _lent = Lent(task, Some(frame));
    poll()
}

/// Keeps an async scope's frame on the stack, for blocking code.
pub(crate) struct TaskGuard(Rc<Frame>);

impl TaskGuard {
    pub fn push(database: DatabaseId, task: &TaskRef) -> Self {
        Self(push(database, None, |fields| fields.task = Some(task.clone())))
    }
}

impl Drop for TaskGuard {
    fn drop(&mut self) {
        replace_top(self.0.below.clone());
    }
}

#[inline(always)]
fn push(
    database: DatabaseId,
    suspension: Option<Suspension>,
    fill: impl FnOnce(&mut Frame),
) -> Rc<Frame> {
    let spare = SPARE.try_with(|spares| spares.iter().find_map(Cell::take));
    let mut frame = spare.ok().flatten().unwrap_or_else(Frame::allocate);
    let fields = Rc::get_mut(&mut frame).expect("nothing refers to a spare frame");
    fields.database = database;
    fill(fields);
    if suspension.is_some() {
        fields.suspension = suspension;
    }
    fields.below = replace_top(None);
    std::mem::forget(replace_top(Some(Rc::clone(&frame))));
    frame
}

#[inline(always)]
fn keep_spare(frame: Rc<Frame>) {
    // `SPARE` is gone only while the thread exits, and the frame is then simply freed.
    let _ = SPARE.try_with(|spares| {
        // This frame takes the first place, and each spare moves along until a place is free.
        spares.iter().try_fold(frame, |spare, place| place.replace(Some(spare)))
    });
}

/// A transaction that was this thread's current one when it was looked up.
pub struct CurrentTransaction(pub(crate) Rc<Frame>);

impl CurrentTransaction {
    /// This thread's current transaction on `database`.
    #[inline(always)]
    pub(crate) fn of(database: DatabaseId) -> Option<Self> {
        let frame = top_on(database)?;
        match frame.transaction {
            Some(_) => frame.completion.get().is_none().then_some(Self(frame)),
            None => frame.task.as_ref().and_then(Frame::guest_in).map(Self),
        }
    }

    /// A guest's own transaction may be one that only refuses calls, and holds no lock.
    pub(crate) fn suspend(&self) -> Suspension {
        self.0.host().map_or_else(|| self.0.transaction(), |task| task.transaction()).suspend()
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
        let frame = push(database, suspension, |fields| {
            // A spare frame holds no transaction, so `forget` only saves the test for one.
            std::mem::forget(std::mem::replace(&mut fields.transaction, transaction));
            fields.declared = declared;
        });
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
        if !fields.callbacks.get_mut().is_empty() {
            fields.callbacks = RefCell::default();
        }
        keep_spare(Rc::clone(&self.frame));
    }
}
