//! An open async scope: entering it in one of the four roles, polling its body, and ending it.
//!
//! Dropping it ends it as a panic ends a thread's scope, wherever its future had got to.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::panic::{Location, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use pentimento_base::pool::Job;
use pentimento_base::{DatabaseId, Error, ErrorKind, Result, error, foreign};
use pentimento_engine::{Retrying, TaskCall, TaskCommit};

use crate::callbacks::{self, Completion, Phase};
use crate::frame::{self, sibling_is_nested};
use crate::manager::TransactionManager;
use crate::participant::{self, NestedSavepoint};
use crate::retry::{Outcome, Pause, Retry};
use crate::settings::{Origin, RoleKind, ScopeSettings};
use crate::shared::SharedState;
use crate::task_frame::{TaskCallbacks, TaskFrame, TaskRef, Work};

/// An async scope. It borrows nothing. It is made empty and entered in place, since moving one takes
/// about as long as entering it.
#[derive(Default)]
pub struct TaskScope {
    database: DatabaseId,
    /// `None` until it is entered, and while it is lent to the thread's stack.
    frame: Option<TaskRef>,
    role: Role,
}

#[derive(Default)]
enum Role {
    /// `is_outermost` says that no other scope was open when this one began.
    Owner {
        commit: TaskCommit,
        is_outermost: bool,
    },
    /// It is to be `Nested`, but may have to wait for another call on the transaction.
    Nesting(Nest),
    Nested(NestedSavepoint),
    Joined(Origin),
    /// It has no transaction, or has ended.
    #[default]
    Idle,
}

struct Nest {
    call: TaskCall,
    outer: TaskRef,
    origin: Origin,
}

impl TaskScope {
    /// Begins to open the scope in the future that is being polled. [`poll_entered`](Self::poll_entered)
    /// must follow.
    #[inline(always)]
    pub fn enter(
        &mut self,
        manager: &TransactionManager,
        settings: &ScopeSettings,
        location: &'static Location<'static>,
        retrying: Retrying,
    ) -> Result<()> {
        let (origin, declared) = manager.announce(settings, location)?;
        let is_outermost = frame::top().is_none();
        let current = if is_outermost { None } else { manager.current_task() };
        let kind = settings.propagation.role(current.is_some(), &origin)?;
        self.database = manager.id;
        match (kind, current) {
            (RoleKind::Nested, Some(outer)) => {
                self.role =
                    Role::Nesting(Nest { call: TaskCall::default(), outer, origin: origin() });
            }
            (RoleKind::Joined, Some(outer)) => {
                if manager.rules.validate_existing {
                    participant::validate(declared, outer.declared(), &origin())?;
                }
                let depth = outer.check_nesting()?.depth();
                (self.frame, self.role) =
                    (Some(take_part(outer, kind, depth)), Role::Joined(origin()));
            }
            (_, current) => {
                let mut frame = TaskFrame::unshared();
                if kind == RoleKind::Owner {
                    let transaction =
                        manager.database.begin_for_task(&settings.options, retrying)?;
                    // A spare frame holds no transaction, so `forget` only saves the test for one.
                    std::mem::forget(frame.transaction.replace(transaction));
                    self.role = Role::Owner { commit: TaskCommit::default(), is_outermost };
                }
                (frame.role, frame.declared, frame.suspended) =
                    (kind, declared, current.map(root_of));
                self.frame = Some(frame.shareable());
            }
        }
        Ok(())
    }

    /// Takes a `Nested` scope's savepoint, once the transaction is free. Any other is ready at once.
    #[inline(always)]
    pub fn poll_entered(&mut self, context: &Context<'_>) -> Poll<Result<()>> {
        if self.frame.is_some() { Poll::Ready(Ok(())) } else { self.poll_nest(context) }
    }

    fn poll_nest(&mut self, context: &Context<'_>) -> Poll<Result<()>> {
        let Role::Nesting(Nest { call, outer, origin }) = &mut self.role else {
            unreachable!("any other scope has its frame once it is entered");
        };
        let nest = || Self::nest(self.database, outer, origin.clone());
        call.poll(context, outer.transaction(), nest).map_ok(|nested| *self = nested)
    }

    /// Opens a `Nested` scope inside `outer`, or fails if that would mean waiting.
    pub(crate) fn nest(database: DatabaseId, outer: &TaskRef, origin: Origin) -> Result<Self> {
        let nesting = outer.check_nesting()?;
        let depth = nesting.depth() + 1;
        if !outer.try_nest(nesting, depth) {
            return Err(sibling_is_nested());
        }
        let savepoint =
            NestedSavepoint::new(&**outer, origin).inspect_err(|_| outer.unnest_to(depth - 1))?;
        let frame = take_part(TaskRef::clone(outer), RoleKind::Nested, depth);
        Ok(Self { database, frame: Some(frame), role: Role::Nested(savepoint) })
    }

    /// What the scope's handles refer to.
    #[inline]
    pub fn frame(&self) -> &TaskRef {
        self.frame.as_ref().expect("the frame is back after each poll")
    }

    /// Runs `poll` with this as the innermost scope.
    #[inline(always)]
    pub fn within<T>(&mut self, poll: impl FnOnce() -> T) -> T {
        frame::in_task(self.database, &mut self.frame, poll)
    }

    /// Ends the scope if that takes no callback, and says how. `failed` says that the body's error
    /// rolls back. After `None`, the caller goes on to [`exit`](Self::exit).
    #[inline(always)]
    pub fn try_exit(&mut self, context: &mut Context<'_>, failed: bool) -> Poll<Option<Outcome>> {
        let frame = self.frame.as_ref().expect("the frame is back after each poll");
        let Role::Owner { commit, is_outermost } = &mut self.role else {
            let roll_back = failed || frame.has_own_mark();
            return Poll::Ready(Some(self.leave(roll_back)));
        };
        if !frame.has_ended() {
            // With no other reference, nothing can change between these looks and the commit.
            let is_plain = frame.is_unique() && !frame.has_extras() && !frame.has_own_mark();
            // Only before its commit can an inner transaction tell that a retry would be futile.
            if failed || !is_plain || (!*is_outermost && frame.transaction().check().is_err()) {
                return Poll::Ready(None);
            }
            frame.end();
            frame.set_completion(Completion::Unknown);
        }
        let outcome = frame.committed(ready!(commit.poll(context, frame.transaction())));
        self.role = Role::Idle;
        Poll::Ready(Some(outcome))
    }

    /// Ends an owner, with its checks and callbacks.
    pub async fn exit(&mut self, failed: bool) -> Outcome {
        let mut outcome = match failed || self.frame().has_own_mark() {
            true => self.roll_back(None),
            false => match self.prepare().await {
                Ok(()) if self.frame().has_own_mark() => self.roll_back(None),
                Ok(()) => poll_fn(|context| self.poll_commit(context)).await,
                Err(refusal) => self.roll_back(Some(refusal)),
            },
        };
        if self.frame().completion() == Some(Completion::Committed)
            && let Err(error) = self.run(Phase::AfterCommit).await
        {
            outcome = Outcome::Failed(error);
        }
        self.role = Role::Idle;
        let (completion, mut callbacks) = self.take_callbacks();
        let take_next = |next: &mut _| callbacks.take_next_last(next);
        let panic = self.within(|| callbacks::after_completion(completion, take_next));
        panic.map_or(outcome, |panic| resume_unwind(panic))
    }

    /// Gives the pause to await if the work is to run again, and otherwise how the scope has ended.
    #[inline(always)]
    pub fn retry_after(&self, outcome: Outcome, retry: &mut Retry) -> ControlFlow<Outcome, Pause> {
        let Outcome::Conflict(conflict) = outcome else { return ControlFlow::Break(outcome) };
        match retry.pause(conflict.error, self.frame().transaction()) {
            Ok(pause) => ControlFlow::Continue(pause),
            Err(error) => ControlFlow::Break(Outcome::Failed(error)),
        }
    }

    fn roll_back(&self, refusal: Option<Error>) -> Outcome {
        self.frame().end();
        self.frame().roll_back(refusal)
    }

    /// Runs the `before_commit` callbacks. They may mark or end the transaction, hence two checks.
    async fn prepare(&mut self) -> Result<()> {
        self.check_committable()?;
        self.run(Phase::BeforeCommit).await?;
        self.check_committable()?;
        self.frame().set_completion(Completion::Unknown);
        Ok(())
    }

    fn check_committable(&self) -> Result<()> {
        let frame = self.frame();
        check_no_participant(frame)?;
        frame.transaction().cancel_abandoned_call();
        frame.check_committable()
    }

    fn poll_commit(&mut self, context: &mut Context<'_>) -> Poll<Outcome> {
        let (Role::Owner { commit, .. }, Some(frame)) = (&mut self.role, &self.frame) else {
            unreachable!("only an owner commits");
        };
        commit.poll(context, frame.transaction()).map(|result| frame.committed(result))
    }

    /// Runs the callbacks of a phase, and then ends the handles.
    async fn run(&mut self, phase: Phase) -> Result<()> {
        let mut next = 0;
        let take_next = |frame: &TaskFrame, next: &mut _| {
            let mut extras = frame.extras();
            let work = extras.callbacks.take_next(phase, next);
            work.is_none().then(|| frame.end());
            work
        };
        while let Some(work) = take_next(self.frame(), &mut next) {
            let result = match work {
                Work::Plain(run) => self.within(run),
                Work::Future(mut future) => {
                    poll_fn(|context| self.within(|| future.as_mut().poll(context))).await
                }
            };
            result.map_err(|cause| phase.failed(cause))?;
        }
        Ok(())
    }

    fn take_callbacks(&self) -> (Completion, TaskCallbacks) {
        let callbacks = std::mem::take(&mut self.frame().extras().callbacks);
        (self.frame().completion().unwrap_or(Completion::RolledBack), callbacks)
    }

    /// Ends a scope that is no owner.
    pub(crate) fn leave(&mut self, roll_back: bool) -> Outcome {
        let (role, frame) = (std::mem::replace(&mut self.role, Role::Idle), self.frame());
        frame.end();
        // What a scope inside this one has yet to do would be on the wrong side of its end.
        let check = |origin: &Origin| {
            check_no_participant(frame).inspect_err(|_| frame.root().mark(origin))?;
            frame.completion().map_or(Ok(()), |_| Err(outlived_owner()))
        };
        let (checked, error) = match role {
            Role::Joined(origin) => {
                (check(&origin), roll_back.then(|| frame.mark(&origin)).and(None))
            }
            Role::Nested(savepoint) => {
                let checked = check(&savepoint.origin);
                frame.transaction().cancel_abandoned_call();
                let error = savepoint.exit(&**frame, roll_back);
                frame.unnest_to(frame.depth - 1);
                (checked, error)
            }
            Role::Owner { .. } | Role::Nesting(_) | Role::Idle => return Outcome::KeepResult,
        };
        frame.outer.as_deref().unwrap_or(frame.root()).participants.fetch_sub(1, Ordering::Release);
        let error = checked.err().filter(|_| !roll_back).or(error);
        error.map_or(Outcome::KeepResult, Outcome::Failed)
    }

    /// Does whatever dropping the future, or a panic, kept an owner from doing.
    #[cold]
    fn abandon(&mut self, commit: Option<Job<Result<()>>>) {
        let frame = TaskRef::clone(self.frame());
        frame.end();
        let is_uncommitted = frame.completion().is_none_or(|it| it == Completion::Unknown);
        let Some(commit) = commit else {
            is_uncommitted.then(|| frame.roll_back(None));
            let (completion, callbacks) = self.take_callbacks();
            return self.within(|| finish_alone(completion, callbacks));
        };
        let callbacks = self.take_callbacks().1;
        if !callbacks.is_empty() {
            // Whichever thread takes the callbacks runs them.
            let kept = Arc::new(parking_lot::Mutex::new(Some(callbacks)));
            let (theirs, ending) = (Arc::clone(&kept), TaskRef::clone(&frame));
            let started = frame.transaction().offload(move || {
                let _ = ending.committed(commit.wait());
                let completion = ending.completion().unwrap_or(Completion::Unknown);
                theirs.lock().take().into_iter().for_each(|it| finish_alone(completion, it));
            });
            let callbacks = started.err().and_then(|_| kept.lock().take());
            callbacks
                .into_iter()
                .for_each(|it| self.within(|| finish_alone(Completion::Unknown, it)));
        }
    }
}

/// Runs the callbacks that are left when nobody awaits the scope. A future has nobody to poll it,
/// and a failure nobody to tell.
fn finish_alone(completion: Completion, mut callbacks: TaskCallbacks) {
    let mut next = 0;
    while completion == Completion::Committed
        && !std::thread::panicking()
        && let Some(work) = callbacks.take_next(Phase::AfterCommit, &mut next)
    {
        if let Work::Plain(run) = work
            && foreign::contain_panic(run).is_none_or(|result| result.is_err())
        {
            break;
        }
    }
    let panic = callbacks::after_completion(completion, |next| callbacks.take_next_last(next));
    panic.into_iter().for_each(foreign::discard_panic);
}

fn root_of(frame: TaskRef) -> TaskRef {
    frame.root.clone().unwrap_or(frame)
}

fn take_part(outer: TaskRef, role: RoleKind, depth: u32) -> TaskRef {
    outer.participants.fetch_add(1, Ordering::AcqRel);
    let (root, outer) = match outer.root.clone() {
        Some(root) => (root, Some(outer)),
        None => (outer, None),
    };
    let mut frame = TaskFrame::unshared();
    (frame.role, frame.depth, frame.root, frame.outer) = (role, depth, Some(root), outer);
    frame.shareable()
}

fn check_no_participant(frame: &TaskFrame) -> Result<()> {
    let message = "rolled back, because a scope that joined the transaction is still open; await its \
                   future inside the scope that it joined";
    let is_alone = frame.participants.load(Ordering::Acquire) == 0;
    if is_alone { Ok(()) } else { Err(error::new(ErrorKind::IllegalState, message)) }
}

#[cold]
fn outlived_owner() -> Error {
    let message = "the transaction that this scope joined has been rolled back; await its future \
                   inside the scope that it joined";
    error::new(ErrorKind::IllegalState, message)
}

impl Drop for TaskScope {
    #[inline]
    fn drop(&mut self) {
        match &mut self.role {
            Role::Idle | Role::Nesting(_) => {}
            Role::Owner { commit, .. } => {
                let commit = commit.abandon();
                self.abandon(commit);
            }
            Role::Nested(_) | Role::Joined(_) => _ = self.leave(true),
        }
        if let Some(frame) = self.frame.take() {
            frame.end();
            TaskFrame::recycle(frame);
        }
    }
}
