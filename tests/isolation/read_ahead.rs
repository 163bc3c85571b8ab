//! A locking scan takes many rows at once, and must block no more than its caller has reached.

use pentimento::ErrorKind::LockTimeout;
use pentimento::testing::{PausePoint, pause_at};
use pentimento::{LockMode, Scan};

use crate::common::{Mode, Store, fails, for_each, rows, text};

const ROWS: &str = "a=0 c=0 e=0 g=0 i=0 k=0 m=0";

fn next(scan: &mut Scan, is_backward: bool) -> String {
    let (key, value) = if is_backward { scan.next_back() } else { scan.next() }.unwrap().unwrap();
    format!("{}={}", text(&key), text(&value))
}

/// Runs `test` on a thread of its own, where no earlier scan has taught batches to be short.
fn on_a_new_thread(test: impl Fn(&Store) + Sync) {
    for_each(&[Mode::Locks], ROWS, |s| std::thread::scope(|scope| drop(scope.spawn(|| test(s)))));
}

#[test]
fn a_half_read_scan_blocks_only_what_it_has_passed_and_sees_what_is_written_ahead() {
    for (is_backward, passed, ahead, then) in [
        (false, ["a", "b", "c"], "d=1 e=2 g=-", "d=1 e=2 i=0"),
        (true, ["z", "l", "k"], "j=1 i=2 g=-", "j=1 i=2 e=0"),
    ] {
        on_a_new_thread(|s| {
            let tx = s.impatient();
            let mut scan = tx.iter(&s.table);
            (0..2).for_each(|_| drop(next(&mut scan, is_backward)));
            s.write(ahead);
            for key in passed {
                fails(s.impatient().put(&s.table, key, "late"), LockTimeout);
            }
            assert_eq!([(); 3].map(|()| next(&mut scan, is_backward)).join(" "), then);
        });
    }
}

#[test]
fn a_scan_that_was_dropped_gives_back_to_a_range_lock_too() {
    on_a_new_thread(|s| {
        let (tx, other) = (s.impatient(), s.impatient());
        assert_eq!(rows(tx.iter(&s.table).take(3)).unwrap(), "a=0 c=0 e=0");
        other.lock_range(&s.table, "e\0".., LockMode::Exclusive).unwrap();
        fails(other.lock_range(&s.table, "e".., LockMode::Exclusive), LockTimeout);
    });
}

#[test]
fn a_waiter_is_not_said_to_wait_for_rows_that_were_only_read_ahead() {
    on_a_new_thread(|s| {
        let [sharer, writer] = s.sessions();
        sharer.get("g").ok();
        let tx = s.impatient();
        tx.iter(&s.table).next().unwrap().unwrap();
        let put = writer.put("g", "1").waits();
        assert_eq!(s.db.lock_waits()[0].blockers(), [sharer.id]);
        sharer.commit().ok();
        put.ok();
    });
}

#[test]
fn a_write_between_reading_a_batch_and_locking_it_is_seen() {
    for (change, expected) in
        [("c=-", "a=0 e=0 g=0"), ("b=1", "a=0 b=1 c=0"), ("c=1", "a=0 c=1 e=0")]
    {
        on_a_new_thread(|s| {
            let (tx, store) = (s.impatient(), s.clone());
            pause_at(PausePoint::ScanBeforeProtecting, move || {
                store.write(change);
                store.db.collect_garbage();
            });
            assert_eq!(rows(tx.iter(&s.table).take(3)).unwrap(), expected);
        });
    }
}
