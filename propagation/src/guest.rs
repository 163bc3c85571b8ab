//! A blocking `Nested` scope in a task's transaction.
//!
//! It is an async scope underneath, so that it keeps the task's siblings out as one of those does.

use pentimento_base::{DatabaseId, Result};

use crate::frame::{CurrentTransaction, Frame, TaskGuard};
use crate::retry::Outcome;
use crate::settings::Origin;
use crate::task_frame::TaskRef;
use crate::task_scope::TaskScope;

/// Dropping it rolls back to its savepoint, unless it has been ended.
pub(crate) struct NestedGuest {
    current: CurrentTransaction,
    _pushed: TaskGuard,
    scope: TaskScope,
}

impl NestedGuest {
    #[cold]
    pub fn enter(database: DatabaseId, outer: &TaskRef, origin: Origin) -> Result<Box<Self>> {
        let scope = TaskScope::nest(database, outer, origin)?;
        let _pushed = TaskGuard::push(database, scope.frame());
        let current = CurrentTransaction::of(database).expect("a nested scope has a transaction");
        Ok(Box::new(Self { current, _pushed, scope }))
    }

    pub fn frame(&self) -> &Frame {
        &self.current.0
    }

    #[cold]
    pub fn exit(&mut self, roll_back: bool) -> Outcome {
        self.scope.leave(roll_back)
    }
}
