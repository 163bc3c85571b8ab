//! An uncontended call on data in memory is ready at its first poll, and allocates no more than the
//! blocking one.

// Under the sanitizer the heap itself allocates, to keep freed blocks from reuse.
#![cfg(not(pentimento_asan))]

use std::hint::black_box;
use std::ops::ControlFlow::Continue;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use pentimento::Propagation::{Nested, Required, RequiresNew};
use pentimento::{Db, Error, LockMode, Result, SerializableMode};

use crate::support::open_with;

fn ready<T>(future: impl Future<Output = Result<T>>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result.unwrap(),
        Poll::Pending => panic!("the call should be ready at once"),
    }
}

fn allocations<T>(mut work: impl FnMut() -> T) -> u64 {
    let mut run = || (0..300).for_each(|_| drop(black_box(work())));
    run();
    allocation_counter::measure(run).count_total
}

/// Makes each call by itself, in a transaction, and in each kind of scope.
macro_rules! compare {
    ($builder:expr; $($verb:ident($($arg:expr),*) $(.$then:ident($($more:expr)?))?;)*) => {$({
        let (db, table) = open_with($builder.manual_maintenance());
        let (db, table, blocking, rows) = (&db, &table, db.blocking(), table.blocking());
        let fill = || rows.put("k", "v").unwrap();
        let check = |how: &str, [of_task, of_thread]: [u64; 2]| {
            assert!(of_task <= of_thread, "{} {how}: {of_task} and {of_thread}", stringify!($verb));
        };
        let (call, blocking_call) = (
            || table.$verb($($arg),*)$(.$then($($more)?))?,
            || rows.$verb($($arg),*)$(.$then($($more)?))?,
        );
        check("alone", [
            allocations(|| (fill(), ready(call()))),
            allocations(|| (fill(), blocking_call().unwrap())),
        ]);
        check("in a transaction", [
            allocations(|| (fill(), ready(async {
                let tx = db.begin().await?;
                tx.$verb(table, $($arg),*)$(.$then($($more)?))?.await?;
                tx.commit().await
            }))),
            allocations(|| -> Result<_> {
                let ((), tx) = (fill(), blocking.begin()?);
                tx.$verb(rows, $($arg),*)$(.$then($($more)?))??;
                tx.commit()
            }),
        ]);
        for how in [Required, Nested, RequiresNew] {
            check("in a scope", [
                allocations(|| (fill(), ready(db.transaction(|_| db.scope(how, |_| call()))))),
                allocations(|| (fill(), blocking.transaction(|_| blocking.scope::<_, Error>(how, |_| blocking_call())))),
            ]);
        }
    })*};
}

#[test]
fn an_uncontended_call_is_ready_at_once_and_allocates_no_more_than_the_blocking_one() {
    for mode in [SerializableMode::Locks, SerializableMode::Detector] {
        compare! {
            Db::builder().serializable(mode);
            get("k");
            get_with("k", <[u8]>::len);
            get_for_update("k");
            put("k", "v");
            delete("k");
            update("k", |old| old);
            len();
            first();
            pop_last();
            delete_range(..);
            lock_range(.., LockMode::Shared);
            iter().try_count();
            range("a"..).visit(|_, _| Continue(()));
        }
    }
}
