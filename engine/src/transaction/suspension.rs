//! Which transactions this thread has suspended. They cannot end until it resumes them, so the
//! deadlock detector treats them as waiting for whatever the thread waits for. A task's scope
//! suspends a transaction anew for each of its polls.

use std::cell::RefCell;
use std::marker::PhantomData;

use pentimento_base::{DatabaseId, TxId};
use pentimento_isolation::locks::LockerId;

use super::Transaction;
use crate::engine::Engine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Suspended {
    database: DatabaseId,
    slot: LockerId,
    tx: TxId,
}

thread_local! {
    static SUSPENDED: RefCell<Vec<Suspended>> = const { RefCell::new(Vec::new()) };
}

/// Counts a transaction as suspended by this thread, until dropped.
#[derive(Debug)]
#[must_use]
pub struct Suspension(Suspended, PhantomData<*const ()>);

impl Transaction {
    /// Says that this thread will not go on with the transaction until the result is dropped.
    pub fn suspend(&self) -> Suspension {
        let suspended = Suspended {
            database: self.handle.engine().id,
            slot: self.handle.slot().id,
            tx: self.id(),
        };
        // A thread that is ending gets a time-out in place of `SelfDeadlock`.
        let _ = SUSPENDED.try_with(|list| list.borrow_mut().push(suspended));
        Suspension(suspended, PhantomData)
    }
}

impl Drop for Suspension {
    fn drop(&mut self) {
        let _ = SUSPENDED.try_with(|list| {
            let mut list = list.borrow_mut();
            list.iter().rposition(|entry| *entry == self.0).map(|index| list.remove(index))
        });
    }
}

/// The live transactions of `engine` that this thread has suspended, `caller` aside.
pub(super) fn on_this_thread(engine: &Engine, caller: LockerId) -> Vec<LockerId> {
    let counts = |entry: &&Suspended| {
        entry.database == engine.id
            && entry.slot != caller
            && engine.slots().get(entry.slot).locker.tx() == entry.tx
    };
    let list =
        |list: &RefCell<Vec<_>>| list.borrow().iter().filter(counts).map(|e| e.slot).collect();
    SUSPENDED.try_with(list).unwrap_or_default()
}
