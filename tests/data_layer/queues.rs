//! `update`, the pops, and scans that lock their rows.

use std::sync::Mutex;
use std::thread;

use pentimento::ErrorKind::{Encoding, LockTimeout, ReadOnly, WriteConflict};
use pentimento::{Db, Result};

use crate::common::{Call, Mode, Session, fails, for_each, rows};

fn pop_first(session: &Session) -> Call<String> {
    session.run(|w| rows(w.tx().pop_first(&w.table).transpose()))
}

#[test]
fn a_pop_whose_row_vanished_takes_the_row_that_is_first_by_then() {
    for_each(Mode::ALL, "b=1 d=2", |s| {
        let [first, second] = s.sessions();
        assert_eq!(pop_first(&first).ok(), "b=1");
        let waiting = pop_first(&second).waits();
        first.put("c", "3").ok();
        first.commit().ok();
        match s.mode.keeps_snapshot() {
            true => drop(waiting.fails(WriteConflict)),
            false => assert_eq!(waiting.ok(), "c=3"),
        }
    });
}

#[test]
fn a_row_that_does_not_decode_is_not_popped_or_updated() {
    let table = Db::in_memory().table("t").unwrap();
    table.typed::<u8, String>().put(1, "text").unwrap();
    fails(table.typed::<u8, u8>().pop_first(), Encoding);
    fails(table.typed::<u8, u8>().update(1, |_| None), Encoding);
    assert_eq!(table.len().unwrap(), 1);
}

#[test]
fn threads_lose_no_update_and_pop_no_row_twice() {
    for_each(Mode::ALL, "", |s| {
        let (counter, queue) =
            (s.table.typed::<u8, u32>(), s.db.typed_table::<u32, ()>("queue").unwrap());
        (0..200).for_each(|job| queue.put(job, ()).unwrap());
        let popped = Mutex::new(Vec::new());
        let take = |tx: &_| -> Result<_> {
            let _: &pentimento::Transaction = tx;
            let job = queue.pop_first()?;
            counter
                .update(0, |count| Some(count.unwrap_or(0) + u32::from(job.is_some())))
                .map(|_| job)
        };
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    while let Some((job, ())) =
                        s.db.transaction_with(s.mode.options(), take).unwrap()
                    {
                        popped.lock().unwrap().push(job);
                    }
                });
            }
        });
        popped.lock().unwrap().sort_unstable();
        assert_eq!(popped.into_inner().unwrap(), Vec::from_iter(0..200));
        assert_eq!(counter.get(0).unwrap(), Some(200));
    });
}

#[test]
fn skip_locked_never_waits_and_protects_only_the_rows_that_it_returns() {
    for_each(Mode::ALL, "b=1 d=2 f=3 h=4", |s| {
        let [holder, worker, producer] = [(); 3].map(|()| s.impatient());
        holder.delete(&s.table, "b").unwrap();
        holder.get_for_share(&s.table, "d").unwrap();
        assert_eq!(rows(worker.iter(&s.table).for_update().skip_locked().take(1)).unwrap(), "f=3");
        assert_eq!(rows(producer.iter(&s.table).skip_locked().for_share().take(1)).unwrap(), "d=2");
        for key in ["a", "e", "g", "h"] {
            producer.put(&s.table, key, "new").unwrap();
        }
        fails(producer.put(&s.table, "f", "new"), LockTimeout);
        for tx in [holder, producer, worker] {
            tx.commit().unwrap();
        }
    });
}

#[test]
fn for_update_at_serializable_keeps_phantoms_out_and_locks_no_further_than_it_has_got() {
    for_each(&[Mode::Locks], "b=1 d=2 f=3", |s| {
        let [scanner, other] = [(); 2].map(|()| s.impatient());
        assert_eq!(rows(scanner.iter(&s.table).for_update().take(2)).unwrap(), "b=1 d=2");
        fails(other.put(&s.table, "c", "new"), LockTimeout);
        fails(other.get(&s.table, "b"), LockTimeout);
        other.put(&s.table, "e", "new").and_then(|()| other.put(&s.table, "f", "new")).unwrap();
    });
}

#[test]
fn a_scan_can_start_to_lock_half_way() {
    for_each(Mode::ALL, "a=1 b=2 c=3", |s| {
        let mut scan = s.table.iter();
        scan.next().unwrap().unwrap();
        let mut scan = scan.for_update();
        assert_eq!(rows(scan.next()).unwrap(), "b=2");
        fails(s.impatient().put(&s.table, "b", "new"), LockTimeout);
        drop(scan);
        s.write("b=new");
        let reader = s.db.begin_with(s.mode.options().read_only()).unwrap();
        fails(rows(reader.iter(&s.table).skip_locked()), ReadOnly);
    });
}

#[test]
fn a_scan_waits_for_a_pop_that_has_passed_an_absent_key_which_the_scanner_holds() {
    for_each(&[Mode::Locks], "a=1 b=2 c=3", |s| {
        let _keeps_tombstones = s.db.begin_with(Mode::Snapshot.options()).unwrap();
        s.write("a=- b=-");
        // This leaves a known empty span, which the pop locks without looking at its keys.
        assert_eq!(rows(s.impatient().iter(&s.table)).unwrap(), "c=3");
        let [reader, popper] = s.sessions();
        assert_eq!(reader.get("a").ok(), "-");
        assert_eq!(pop_first(&popper).ok(), "c=3");
        let scan = reader.scan("a".."b").waits();
        popper.commit().ok();
        assert_eq!(scan.ok(), "");
    });
}
