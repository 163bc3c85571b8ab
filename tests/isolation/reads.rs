//! What a plain read sees and locks at each level, and read-only transactions.

use pentimento::ErrorKind::ReadOnly;
use pentimento::{Isolation, LockMode};

use crate::attempt::is_locked;
use crate::common::{Mode, for_each, for_each_with, rows, shown};

#[test]
fn each_level_keeps_its_read_rule_beside_a_writer_of_any_level() {
    for writer_level in Mode::ALL {
        for_each(Mode::ALL, "k=old", |s| {
            let (reader, writer) = (s.begin(), s.begin_with(writer_level.options()));
            writer.put("k", "new").ok();
            let mut read = reader.get("k");
            if s.mode.locks_reads() {
                read = read.waits();
            }
            writer.commit().ok();
            let expected = match s.mode {
                Mode::ReadCommitted => ["old", "new"],
                Mode::Snapshot | Mode::Detector => ["old", "old"],
                _ => ["new", "new"],
            };
            assert_eq!([read.ok(), reader.get("k").ok()], expected);
            assert_eq!(is_locked(s, "k"), s.mode.locks_reads());
        });
    }
}

#[test]
fn the_default_level_is_a_setting() {
    let dirty =
        |builder: pentimento::DbBuilder| builder.default_isolation(Isolation::ReadUncommitted);
    for_each_with(&[Mode::Locks], dirty, "", |s| {
        let writer = s.begin();
        writer.put("k", "dirty").ok();
        assert_eq!(shown(s.db.begin().unwrap().get(&s.table, "k").unwrap()), "dirty");
    });
}

#[test]
fn only_serializable_locks_keeps_absent_keys_and_gaps_locked() {
    for_each(Mode::ALL, "b=1", |s| {
        let reader = s.begin();
        assert_eq!(reader.get("x").ok(), "-");
        assert_eq!(reader.scan("a".."d").ok(), "b=1");
        assert_eq!(is_locked(s, "b"), s.mode.locks_reads());
        assert_eq!([is_locked(s, "x"), is_locked(s, "c")], [s.mode == Mode::Locks; 2]);
    });
}

#[test]
fn repeatable_read_keeps_no_lock_on_a_row_that_vanished_while_it_waited() {
    for_each(&[Mode::RepeatableRead], "a=1 b=2 c=3", |s| {
        let [deleter, getter, scanner] = s.sessions();
        deleter.delete("b").ok();
        let (get, scan) = (getter.get("b").waits(), scanner.scan("a".."z").waits());
        deleter.commit().ok();
        assert_eq!([get.ok(), scan.ok()], ["-", "a=1 c=3"]);
        assert!(!is_locked(s, "b"));
    });
}

#[test]
fn a_read_only_transaction_refuses_writes_and_locks_and_goes_on() {
    for_each(Mode::ALL, "k=1", |s| {
        let t = s.begin_with(s.mode.options().read_only());
        t.put("k", "2").fails(ReadOnly);
        t.insert("new", "2").fails(ReadOnly);
        t.delete("k").fails(ReadOnly);
        t.delete("absent").fails(ReadOnly);
        t.get_for_update("k").fails(ReadOnly);
        t.get_for_share("k").fails(ReadOnly);
        t.lock_range("a".."z", LockMode::Shared).fails(ReadOnly);
        assert_eq!(t.scan("a".."z").ok(), "k=1");
        assert!(!is_locked(s, "k"));
        t.commit().ok();
    });
}

#[test]
fn from_repeatable_read_up_a_read_only_transaction_reads_a_snapshot_and_blocks_nobody() {
    for_each(&Mode::ALL[2..], "a=1 b=1", |s| {
        let (reader, writer) = (s.begin_with(s.mode.options().read_only()), s.begin());
        writer.put("a", "2").ok();
        assert_eq!(reader.get("a").ok(), "1");
        assert_eq!(reader.scan("a".."z").ok(), "a=1 b=1");
        writer.delete("b").ok();
        writer.insert("c", "2").ok();
        writer.lock_range("a".."z", LockMode::Exclusive).ok();
        assert_eq!(reader.get("b").ok(), "1");
        writer.commit().ok();
        assert_eq!(reader.scan("a".."z").ok(), "a=1 b=1");
        reader.commit().ok();
    });
}

#[test]
fn below_repeatable_read_a_read_only_transaction_sees_later_commits() {
    for_each(&Mode::ALL[..2], "k=1", |s| {
        let reader = s.begin_with(s.mode.options().read_only());
        assert_eq!(reader.get("k").ok(), "1");
        s.write("k=2");
        assert_eq!(reader.get("k").ok(), "2");
    });
}

#[test]
fn tables_share_transactions_but_not_keys_or_locks() {
    for_each(Mode::ALL, "k=stock", |s| {
        let other = s.db.table("other").unwrap();
        let (t1, t2) = (s.impatient(), s.impatient());
        t1.lock_range(&s.table, .., LockMode::Exclusive).unwrap();
        t2.insert(&other, "k", "other").unwrap();
        t2.commit().unwrap();
        t1.put(&s.table, "k", "undone").unwrap();
        t1.put(&other, "new", "undone").unwrap();
        t1.rollback();
        assert_eq!(s.contents(), "k=stock");
        assert_eq!(rows(s.impatient().iter(&other)).unwrap(), "k=other");
    });
}
