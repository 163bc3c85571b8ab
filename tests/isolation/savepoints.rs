//! What a savepoint rollback undoes, frees and keeps.

use pentimento::ErrorKind::InvalidArgument;
use pentimento::{LockMode, Result, Table, Transaction};

use crate::attempt::{is_locked, protected};
use crate::common::{Mode, Store, fails, for_each, rows};

#[test]
fn a_rollback_undoes_later_writes_and_can_be_repeated() {
    for_each(Mode::ALL, "a=0 b=0", |s| {
        let t = s.begin();
        t.put("a", "1").ok();
        t.savepoint(1);
        for _ in 0..2 {
            t.put("a", "2").ok();
            t.delete("b").ok();
            t.insert("c", "2").ok();
            assert_eq!(t.scan("a".."z").ok(), "a=2 c=2");
            t.rollback_to(1);
            assert_eq!(t.scan("a".."z").ok(), "a=1 b=0");
        }
        t.commit().ok();
        assert_eq!(s.contents(), "a=1 b=0");
    });
}

#[test]
fn later_locks_of_every_kind_are_kept_where_reads_lock_and_freed_elsewhere() {
    for_each(Mode::ALL, "early=0 put=0 shared=0", |s| {
        let t = s.begin();
        t.put("early", "1").ok();
        t.savepoint(1);
        t.put("early", "2").ok();
        t.put("put", "2").ok();
        t.insert("inserted", "2").ok();
        t.get_for_share("shared").ok();
        t.delete("absent").ok();
        t.lock_range("x".."z", LockMode::Shared).ok();
        t.rollback_to(1);
        assert!(is_locked(s, "early"));
        for key in ["put", "inserted", "shared", "absent", "y"] {
            assert_eq!(is_locked(s, key), s.mode.locks_reads(), "{key}");
        }
    });
}

#[test]
fn an_undone_upgrade_admits_sharers_but_no_writer() {
    for_each(&[Mode::ReadCommitted, Mode::Snapshot, Mode::Detector], "k=0", |s| {
        let [t, sharer] = s.sessions();
        t.get_for_share("k").ok();
        t.savepoint(1);
        t.put("k", "1").ok();
        let read = sharer.get_for_share("k").waits();
        t.rollback_to(1);
        assert_eq!(read.ok(), "0");
        sharer.commit().ok();
        assert!(is_locked(s, "k"));
    });
}

#[test]
fn a_rollback_past_a_released_savepoint_wakes_a_waiter() {
    for_each(&[Mode::ReadCommitted, Mode::Snapshot, Mode::Detector], "k=0", |s| {
        let [t, waiter] = s.sessions();
        t.savepoint(1);
        t.savepoint(2);
        t.put("k", "1").ok();
        let put = waiter.put("k", "2").waits();
        t.run(|w| w.release(2)).ok();
        let put = put.waits();
        t.rollback_to(1);
        put.ok();
    });
}

#[test]
fn reads_outlive_a_rollback() {
    for_each(Mode::SERIALIZABLE, "", |s| {
        let read = |tx: &Transaction, table: &Table| -> Result<()> {
            let savepoint = tx.savepoint()?;
            tx.get(table, "a")?;
            tx.get_for_update(table, "b")?;
            tx.get_for_share(table, "c")?;
            tx.delete(table, "d")?;
            tx.delete(table, "e")?;
            tx.insert(table, "f", "1")?;
            if let Err(error) = tx.insert(table, "g", "1")
                && error.kind() != pentimento::ErrorKind::DuplicateKey
            {
                return Err(error);
            }
            rows(tx.range(table, "h".."j"))?;
            rows(tx.range_where(table, "k".."m", |_, value| value == b"new"))?;
            tx.rollback_to(&savepoint)
        };
        let keys = protected(s, &["a=0 b=0 c=0 d=0 g=0"], "a b c d e f g i l z", read);
        assert_eq!(keys, "a b c d e f g i l");
    });
}

#[test]
fn a_discarded_savepoint_is_refused_even_when_another_has_taken_its_place() {
    for_each(Mode::ALL, "", |s| {
        let tx = s.impatient();
        let [outer, middle, inner] = [(); 3].map(|()| tx.savepoint().unwrap());
        tx.release(middle).unwrap();
        fails(tx.rollback_to(&inner), InvalidArgument);
        let rolled_past = tx.savepoint().unwrap();
        tx.rollback_to(&outer).unwrap();
        let _successors = [(); 2].map(|()| tx.savepoint().unwrap());
        tx.put(&s.table, "k", "1").unwrap();
        fails(tx.rollback_to(&rolled_past), InvalidArgument);
        fails(tx.release(inner), InvalidArgument);
        tx.commit().unwrap();
        assert_eq!(s.contents(), "k=1");
    });
}

#[test]
fn a_savepoint_of_another_transaction_or_database_is_refused() {
    for_each(Mode::ALL, "", |s| {
        // A twin with the same past, so that its transactions may well get the same numbers.
        let twin = Store::new(s.mode, s.medium);
        twin.write("");
        let [of_ended, _] = [s, &twin].map(|store| store.impatient().savepoint().unwrap());
        let (tx, twin_tx, neighbour) = (s.impatient(), twin.impatient(), s.impatient());
        let _own = tx.savepoint().unwrap();
        tx.put(&s.table, "k", "1").unwrap();
        for foreign in [of_ended, twin_tx.savepoint().unwrap(), neighbour.savepoint().unwrap()] {
            fails(tx.rollback_to(&foreign), InvalidArgument);
            fails(tx.release(foreign), InvalidArgument);
        }
        tx.commit().unwrap();
        assert_eq!(s.contents(), "k=1");
    });
}
