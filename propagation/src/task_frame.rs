//! The state of one async scope, which its future, its handles and the scopes inside it share. They
//! may be on different threads, and a handle may outlive the scope.
//!
//! The frame of the scope that began a transaction is that transaction's *root*, and holds it.
//!
//! Futures that are joined inside a scope are *siblings*, and share its transaction. Rolling back to
//! a savepoint would undo the writes of them all. So each frame has a *depth*, the number of `Nested`
//! scopes around it, and only a caller at the depth of the innermost open one may make a call.
//!
//! # Invariants
//!
//! 1. The root's `nesting` changes before a `Nested` scope takes its savepoint, and after it ends.
//! 2. Whoever marks the root or registers a callback holds a reference to it. So an owner that holds
//!    the only one has seen all of those.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use pentimento_base::error::{self, BoxError};
use pentimento_base::{Error, ErrorKind, Result};
use pentimento_engine::Transaction;
use triomphe::{Arc, UniqueArc};

use crate::callbacks::{Callback, Callbacks, Completion};
use crate::settings::{Declared, Origin, RoleKind};
use crate::shared::{self, SharedState};

/// How many frames a thread keeps for reuse, so that a scope allocates nothing.
const MAX_SPARE_FRAMES: usize = 64;
const COMPLETIONS: [Completion; 3] =
    [Completion::Committed, Completion::RolledBack, Completion::Unknown];

thread_local! {
    static SPARE: RefCell<Vec<UniqueArc<TaskFrame>>> = const { RefCell::new(Vec::new()) };
}

/// A callback of an async scope that can fail.
pub enum Work {
    /// It runs to its end at once.
    Plain(Box<dyn FnOnce() -> Result<(), BoxError> + Send>),
    /// The scope's future awaits it.
    Future(Pin<Box<dyn Future<Output = Result<(), BoxError>> + Send>>),
}

type Last = Box<dyn FnOnce(Completion) + Send>;
/// A callback of an async scope.
pub type TaskCallback = Callback<Work, Last>;
pub(crate) type TaskCallbacks = Callbacks<Work, Last>;

/// A counted reference to a frame. It has no weak count, so asking whether it is unique is a load.
pub type TaskRef = Arc<TaskFrame>;

/// The state of an async scope.
#[derive(Default)]
pub struct TaskFrame {
    pub(crate) role: RoleKind,
    pub(crate) declared: Declared,
    pub(crate) depth: u32,
    /// The root of the transaction that the scope takes part in, unless that is this frame.
    pub(crate) root: Option<TaskRef>,
    /// The scope inside which it began to take part, unless that is the root.
    pub(crate) outer: Option<TaskRef>,
    /// The root of the transaction that the scope has suspended.
    pub(crate) suspended: Option<TaskRef>,
    has_ended: AtomicBool,
    /// Whether the body called `set_rollback_only`. Other scopes learn of it when this one ends.
    own_mark: AtomicBool,
    /// How many joined and nested scopes that began directly inside this one are open.
    pub(crate) participants: AtomicU32,
    // The rest is a root's.
    pub(crate) transaction: Option<Transaction>,
    /// Zero, or one more than a place in [`COMPLETIONS`].
    completion: AtomicU8,
    /// The depth of the innermost open scope, below a count of the changes to that.
    nesting: AtomicU64,
    /// Whether `extras` has ever held anything.
    has_extras: AtomicBool,
    extras: Mutex<Extras>,
}

/// What few transactions have.
#[derive(Default)]
pub(crate) struct Extras {
    /// The first scope that marked the transaction rollback-only, and its depth.
    mark: Option<(Origin, u32)>,
    pub callbacks: TaskCallbacks,
}

/// A reading of a root's `nesting`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Nesting(u64);

impl Nesting {
    #[inline]
    pub fn depth(self) -> u32 {
        self.0 as u32
    }

    fn at(self, depth: u32) -> u64 {
        (self.0 >> 32).wrapping_add(1) << 32 | u64::from(depth)
    }
}

impl TaskFrame {
    /// A frame with no transaction, whose role and what it declares are yet to be set.
    #[inline(always)]
    pub(crate) fn unshared() -> UniqueArc<Self> {
        let spare = SPARE.try_with(|spares| spares.borrow_mut().pop()).ok().flatten();
        spare.unwrap_or_else(Self::allocate)
    }

    #[cold]
    fn allocate() -> UniqueArc<Self> {
        UniqueArc::new(Self::default())
    }

    /// Keeps the frame of a scope that has ended for reuse, unless something still refers to it.
    #[inline(always)]
    pub(crate) fn recycle(frame: TaskRef) {
        let Ok(mut frame) = Arc::try_unique(frame) else { return };
        if std::mem::take(frame.has_extras.get_mut()) {
            *frame.extras.get_mut() = Extras::default();
        }
        (frame.transaction, frame.root, frame.outer, frame.suspended) = (None, None, None, None);
        (frame.has_ended, frame.own_mark, frame.completion, frame.nesting, frame.depth) =
            Default::default();
        let _ = SPARE.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_SPARE_FRAMES {
                spares.push(frame);
            }
        });
    }

    #[inline]
    pub(crate) fn root(&self) -> &Self {
        self.root.as_deref().unwrap_or(self)
    }

    /// The transaction that the scope runs in, even if that has ended.
    #[inline]
    pub fn try_transaction(&self) -> Option<&Transaction> {
        self.root().transaction.as_ref()
    }

    /// Whether calls inside the scope go to its transaction. An owner's callbacks run with none once
    /// that has begun to end. A scope that has outlived its owner keeps it, so that its calls fail.
    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        self.root.is_some()
            || (self.transaction.is_some() && self.completion.load(Ordering::Acquire) == 0)
    }

    pub(crate) fn completion(&self) -> Option<Completion> {
        let place = self.root().completion.load(Ordering::Acquire).checked_sub(1)?;
        Some(COMPLETIONS[usize::from(place)])
    }

    #[inline]
    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    /// Makes the scope's handles fail from now on.
    #[inline]
    pub(crate) fn end(&self) {
        self.has_ended.store(true, Ordering::Release);
    }

    /// Fails once the scope has ended.
    #[inline]
    pub fn check_not_ended(&self) -> Result<()> {
        if self.has_ended() { Err(outlived()) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn nesting(&self) -> Nesting {
        Nesting(self.root().nesting.load(Ordering::Acquire))
    }

    /// Makes `depth` the innermost, unless the nesting is no longer as it was `seen`.
    pub(crate) fn try_nest(&self, seen: Nesting, depth: u32) -> bool {
        let nesting = &self.root().nesting;
        nesting
            .compare_exchange(seen.0, seen.at(depth), Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
    }

    pub(crate) fn unnest_to(&self, depth: u32) {
        self.root().nesting.store(self.nesting().at(depth), Ordering::Release);
    }

    #[inline]
    pub(crate) fn has_extras(&self) -> bool {
        self.root().has_extras.load(Ordering::Acquire)
    }

    pub(crate) fn extras(&self) -> MutexGuard<'_, Extras> {
        self.root().has_extras.store(true, Ordering::Release);
        self.root().extras.lock()
    }

    /// Adds a callback, if the caller has passed the checks of a call.
    pub(crate) fn add_callback(&self, callback: TaskCallback) -> Result<()> {
        self.try_transaction().ok_or_else(shared::no_transaction_for_callback)?;
        let mut extras = self.extras();
        // The owner ends the root under this mutex, once it has found no more callbacks to run.
        self.root().check_not_ended()?;
        extras.callbacks.push(callback);
        Ok(())
    }

    /// Whether this scope began its transaction.
    pub fn is_new_transaction(&self) -> bool {
        self.role == RoleKind::Owner
    }

    /// Whether this scope itself holds a savepoint.
    pub fn has_savepoint(&self) -> bool {
        self.role == RoleKind::Nested
    }

    /// What the scope that began the transaction declared, or the default if there is none.
    pub fn declared(&self) -> Declared {
        self.try_transaction().map(|_| self.root().declared).unwrap_or_default()
    }

    /// Makes the scope end as if it had failed, whatever its body returns.
    pub fn set_rollback_only(&self) {
        self.own_mark.store(true, Ordering::Release);
    }

    #[inline]
    pub(crate) fn has_own_mark(&self) -> bool {
        self.own_mark.load(Ordering::Acquire)
    }

    /// Whether this scope or its transaction is marked rollback-only.
    pub fn is_rollback_only(&self) -> bool {
        self.has_own_mark() || self.marked_by().is_some()
    }
}

#[cold]
fn outlived() -> Error {
    let message =
        "this handle has outlived its scope; finish with it before the scope's body returns";
    error::new(ErrorKind::IllegalState, message)
}

impl SharedState for TaskFrame {
    #[inline]
    fn transaction(&self) -> &Transaction {
        self.try_transaction().expect("only a frame with a transaction is joined or owned")
    }

    #[inline]
    fn set_completion(&self, completion: Completion) {
        let place = COMPLETIONS.iter().position(|&it| it == completion).unwrap_or_default();
        self.completion.store(place as u8 + 1, Ordering::Release);
    }

    fn marked_by(&self) -> Option<Origin> {
        self.has_extras().then(|| self.extras().mark.clone())?.map(|(origin, _)| origin)
    }

    /// A sibling's mark takes the place of one inside a `Nested` scope, which may yet be cleared.
    fn set_mark(&self, origin: &Origin) {
        let mark = &mut self.extras().mark;
        if mark.as_ref().is_none_or(|&(_, depth)| depth > self.depth) {
            *mark = Some((origin.clone(), self.depth));
        }
    }

    fn clear_mark(&self) {
        self.has_extras().then(|| self.extras().mark.take_if(|(_, depth)| *depth >= self.depth));
    }

    fn callback_count(&self) -> usize {
        if self.has_extras() { self.extras().callbacks.len() } else { 0 }
    }

    fn undo_callbacks_after(&self, kept: usize) {
        self.has_extras().then(|| self.extras().callbacks.undo_after(kept));
    }
}
