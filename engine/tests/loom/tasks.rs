//! A task's wait for a lock: its grant races with its poll, and with its cancellation. The lock
//! manager's own models add the time-out, for which these have no clock.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use pentimento_base::wait::Waiter;
use pentimento_base::{Result, Span};
use pentimento_engine::{Isolation, LockMode, TaskCall, Transaction, TxOptions};

use crate::rig::{Kind, Rig, check};

struct Executor(Waiter);

impl Wake for Executor {
    fn wake(self: Arc<Self>) {
        self.0.wake();
    }
}

/// A lost wake-up shows as a deadlock.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (executor, mut future) = (Arc::new(Executor(Waiter::default())), std::pin::pin!(future));
    let waker = Waker::from(Arc::clone(&executor));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => executor.0.wait(None),
        };
    }
}

fn begin(rig: &Rig) -> Transaction {
    let options = TxOptions::new().isolation(Isolation::ReadCommitted);
    rig.db
        .begin_for_task(&options.lock_timeout(std::time::Duration::MAX), Default::default())
        .unwrap()
}

fn put(rig: &Rig, tx: &Transaction, value: u8) -> Result<()> {
    let mut call = TaskCall::default();
    block_on(poll_fn(|context| call.poll(context, tx, || rig.put(tx, 1, value))))
}

#[test]
fn a_task_is_woken_by_its_grant() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let (holder, tx) = (rig.begin(Isolation::ReadCommitted), begin(rig));
        rig.put(&holder, 1, 1).unwrap();
        let holder = rig.spawn(move |_| holder.commit().unwrap());
        put(rig, &tx, 2).and_then(|()| tx.commit()).unwrap();
        holder.join().unwrap();
        assert_eq!(rig.rows(), [(1, 2)]);
    });
}

#[test]
fn a_call_that_is_dropped_as_it_is_granted_frees_its_locks_and_its_turn() {
    check(2, Kind::Locks, &[(0, 0), (1, 0)], |rig| {
        let (holder, tx) = (rig.begin(Isolation::ReadCommitted), Arc::new(begin(rig)));
        rig.put(&holder, 1, 1).unwrap();
        let (mut call, context) = (TaskCall::default(), Context::from_waker(Waker::noop()));
        let lock = || tx.lock_range(&rig.table, Span::default(), LockMode::Exclusive);
        assert!(call.poll(&context, &tx, lock).is_pending());
        let sibling = Arc::clone(&tx);
        let other = rig.spawn(move |rig| {
            holder.commit().unwrap();
            put(rig, &sibling, 2).unwrap();
        });
        drop(call);
        other.join().unwrap();
        rig.write(&[(0, 3)]);
        tx.commit().unwrap();
        assert!(rig.db.lock_waits().is_empty() && rig.rows() == [(0, 3), (1, 2)]);
    });
}

/// A scan of a fast disk would otherwise keep its thread from the first row to the last.
#[test]
fn a_call_yields_even_if_its_wait_is_over_before_it_has_unwound() {
    check(1, Kind::Locks, &[(1, 0)], |rig| {
        let (holder, tx) = (rig.begin(Isolation::ReadCommitted), begin(rig));
        rig.put(&holder, 1, 1).unwrap();
        let (mut call, mut polls) = (TaskCall::default(), 0);
        let put = poll_fn(|context| {
            polls += 1;
            call.poll(context, &tx, || rig.put(&tx, 1, 2).inspect_err(|_| holder.rollback()))
        });
        block_on(put).unwrap();
        assert_eq!(polls, 2);
    });
}
