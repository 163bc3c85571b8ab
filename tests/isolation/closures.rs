//! A caller's closure may panic, block or call back in, and threads may share a transaction.

use std::ops::ControlFlow::Continue;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use crate::attempt::is_locked;
use crate::common::{Mode, for_each, shown, text};

#[test]
fn a_panic_in_a_closure_leaves_the_transaction_usable() {
    for_each(Mode::ALL, "k=0", |s| {
        let tx = s.impatient();
        let calls: [&dyn Fn() -> pentimento::Result<()>; 3] = [
            &|| tx.get_with(&s.table, "k", |_| panic!("part of the test")).map(|_: Option<()>| ()),
            &|| tx.iter(&s.table).visit(|_, _| panic!("part of the test")),
            &|| tx.iter(&s.table).visit_rev(|_, _| panic!("part of the test")),
        ];
        assert!(calls.iter().all(|call| catch_unwind(AssertUnwindSafe(call)).is_err()));
        tx.put(&s.table, "k", "1").unwrap();
        tx.commit().unwrap();
        assert_eq!(s.contents(), "k=1");
    });
}

#[test]
fn a_transaction_dropped_by_a_panic_rolls_back() {
    for_each(Mode::ALL, "k=0", |s| {
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let tx = s.impatient();
            tx.put(&s.table, "k", "1").unwrap();
            panic!("part of the test");
        }));
        assert!(outcome.is_err() && !is_locked(s, "k"));
        assert_eq!(s.contents(), "k=0");
    });
}

#[test]
fn a_visitor_may_write_through_its_own_transaction_and_sees_what_lies_ahead() {
    for_each(Mode::ALL, "a=0 c=0 d=0", |s| {
        let (tx, mut seen) = (s.impatient(), Vec::new());
        let visited = tx.iter(&s.table).visit(|key, value| {
            if key == b"a" {
                tx.put(&s.table, "b", "1").unwrap();
                tx.delete(&s.table, "c").unwrap();
                tx.put(&s.table, "d", "1").unwrap();
            }
            tx.put(&s.table, key, "visited").unwrap();
            seen.push(format!("{}={}", text(key), text(value)));
            Continue(())
        });
        visited.unwrap();
        assert_eq!(seen, ["a=0", "b=1", "d=1"]);
    });
}

#[test]
fn lent_bytes_outlast_the_version_that_they_came_from() {
    for length in [3, 100, 100_000] {
        for_each(&[Mode::ReadCommitted], "", |s| {
            let tx = s.impatient();
            let [old, new] = ["o", "n"].map(|letter| letter.repeat(length));
            let replace_then_check = |lent: &[u8]| {
                // Blocks on another thread, which frees the version and reuses its memory.
                thread::scope(|threads| {
                    threads.spawn(|| {
                        for _ in 0..4 {
                            s.write(&format!("k={new}"));
                            s.db.collect_garbage();
                        }
                        assert!(shown(tx.get(&s.table, "k").unwrap()) == new);
                    });
                });
                assert!(lent == old.as_bytes());
            };
            s.write(&format!("k={old}"));
            tx.get_with(&s.table, "k", replace_then_check).unwrap().unwrap();
            s.write(&format!("k={old}"));
            let visited = tx.iter(&s.table).visit(|_, value| {
                replace_then_check(value);
                Continue(())
            });
            visited.unwrap();
        });
    }
}

#[test]
fn threads_that_share_a_transaction_take_turns() {
    for_each(Mode::ALL, "", |s| {
        const KEYS: usize = 200;
        let tx = s.impatient();
        let insert_all =
            || (0..KEYS).filter(|i| tx.insert(&s.table, i.to_be_bytes(), "").is_ok()).count();
        let inserted: usize = thread::scope(|threads| {
            [(); 4].map(|()| threads.spawn(insert_all)).map(|t| t.join().unwrap()).iter().sum()
        });
        thread::spawn(|| tx.commit()).join().unwrap().unwrap();
        assert_eq!([inserted, s.impatient().iter(&s.table).count()], [KEYS; 2]);
    });
}
